import json
import os
import signal
from pathlib import Path

import pytest

pytest.importorskip("flock_slam_msgs.msg")

from diagnostic_msgs.msg import DiagnosticArray
from flock_slam_msgs.srv import SaveMap
from ros.messages import sample
from std_srvs.srv import Trigger

from flock_slam.model.messages import Keyframe, Status
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.ros.common.link import ros_type, to_ros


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
    bench, hall, euroc_files
):
    out = bench.folder / "out"
    bench.listen(DiagnosticArray, "/diagnostics")
    server = bench.start("server", "--out", out)
    agent = bench.start("agent", *euroc_files, "--ros-args", "-p", "image_queue:=1000")
    bench.until(lambda: " reads " in server.log)
    bench.finish(bench.start("play", hall[0], "--duration", 5, "--rate", 2))
    bench.until(lambda: bench.latest("agent0: load", "processed_images") == 100)
    bench.until(lambda: bench.latest("agent0: link", "unacknowledged_keyframes") == 0)

    pid = server.child.pid
    os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text()), signal.SIGKILL)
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
