import json
import os
import re
import signal
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest

pytest.importorskip("flock_slam_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray
from flock_slam_msgs.srv import SaveMap
from ros.messages import sample
from std_srvs.srv import Trigger

from flock_slam.frontend.jpeg import decode_jpeg
from flock_slam.model.messages import Keyframe, Status
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.ros.common.link import ros_type, to_ros

DIRECT = build_opener(ProxyHandler({}))


def ask(url, name):
    return json.load(DIRECT.open(f"{url}{name}.json"))


def test_a_lonely_server_says_what_it_awaits_and_drops_malformed_messages(bench):
    out = bench.folder / "out"
    bench.listen(DiagnosticArray, "/diagnostics")
    bench.node.create_publisher(ros_type(Keyframe), "/other_team/keyframes", 1)
    server = bench.start("server", "--out", out)
    bench.until(lambda: "waiting for /flock/keyframes" in server.log)
    hint = "similar topics: /other_team/keyframes"  # discovery may take 3 s
    bench.until(lambda: any(hint in message for message, _ in bench.findings("server: link")))
    assert not bench.call(SaveMap, "/flock/save_map").success

    keyframes = bench.node.create_publisher(ros_type(Keyframe), "/flock/keyframes", 10)
    statuses = bench.node.create_publisher(ros_type(Status), "/flock/status", 10)
    bench.until(lambda: keyframes.get_subscription_count() and statuses.get_subscription_count())
    faults = {"protocol_version": 9, "levels": [0], "time_offset_s": float("inf"), "agent": "a/b"}
    for field, value in faults.items():
        message = to_ros(sample(Keyframe, 5))
        setattr(message, field, value)
        keyframes.publish(message)
    statuses.publish(ros_type(Status)())
    bench.until(lambda: bench.latest("server: link", "malformed_messages") == len(faults) + 1)
    assert "dropped a malformed" in server.log and "has joined" not in server.log

    statuses.publish(to_ros(sample(Status, 0)))
    bench.until(lambda: "uav1 has joined" in server.log)
    bench.finish(server, stop=signal.SIGTERM)
    assert "no map to write" in server.log and not any(out.iterdir())


def test_optimise_works_after_the_worker_dies_and_one_ctrl_c_loses_nothing(
    bench, hall, euroc_files, flock_slam
):
    out = bench.folder / "out"
    bench.listen(DiagnosticArray, "/diagnostics")
    server = bench.start("server", "--out", out, "--web", 0)
    agent = bench.start("agent", *euroc_files, "--ros-args", "-p", "image_queue:=1000")
    bench.until(lambda: " reads " in server.log)
    bench.finish(bench.start("play", hall[0], "--duration", 5, "--rate", 2))
    bench.until(lambda: bench.latest("agent0: load", "processed_images") == 100)
    bench.until(lambda: bench.latest("agent0: link", "unacknowledged_keyframes") == 0)

    url = re.search(r"the live page is at (http://127.0.0.1:\d+/)", server.log)[1]
    bench.until(lambda: ask(url, "team")["uavs"][0]["tracking"][1] == "no data")
    (line,) = ask(url, "team")["uavs"]
    assert (line["name"], line["map"], line["link"][1]) == ("agent0", 0, "connected")
    assert line["trail"] and line["stamp_s"] > 1e9
    assert ask(url, "map")[0]["agents"][0]["name"] == "agent0"
    assert decode_jpeg(DIRECT.open(f"{url}view/agent0.jpg").read()).size > 100_000
    taken = flock_slam("server", "--web", url.split(":")[2][:-1], check=False)
    assert taken.returncode == 1 and "already in use; give --web another port" in taken.stderr

    pid = server.child.pid
    for worker in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        os.kill(int(worker), signal.SIGKILL)
    assert bench.call(Trigger, "/flock/optimise").success
    bench.until(lambda: "died, and was replaced" in server.log)
    assert "an optimisation failed" not in server.log

    refused = bench.call(SaveMap, "/flock/save_map", directory="/dev/null/map")
    assert not refused.success and "cannot write" in refused.message
    bench.finish(agent, server, stop=signal.SIGINT)
    assert "did not reach" not in agent.log
    assert json.loads((out / "summary.json").read_text())["maps"] == 1
    last_ns = open_recording(hall[0], duration_s=5).frame_stamps_ns[-1]
    assert read_tum(out / "agent0" / "final.tum").stamps_ns[-1] == last_ns
    report = (out / "report.html").read_text()
    assert "<title>flock_slam: agent0</title>" in report and "data:image/jpeg" in report
    assert "has not ended in order" not in report
