"""Real flights that see one place from far apart, as a user would run them."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from synthetic import work_off

from flock_slam.model.errors import MessageError
from flock_slam.model.link import decode_uplink
from flock_slam.model.messages import Keyframe, KeyframeImage
from flock_slam.model.settings import AgentSettings, ServerSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.report.scores import ate
from flock_slam.server.server import Server
from flock_slam.store.map_store import MapStore


def flown(data, name, start_s):
    """What an agent sends over a link that is never behind."""
    recording = open_recording(data / "euroc" / name, start_s=start_s, duration_s=8.0)
    with closing(AgentDriver(Flight(name, recording), AgentSettings())) as driver:
        sent = []
        while (now_ns := driver.next_ns) is not None:
            driver.step()
            for message in map(decode_uplink, driver.send(now_ns, images=True)):
                sent += [message] * isinstance(message, Keyframe | KeyframeImage)
                if isinstance(message, Keyframe):
                    driver.agent._outboxes[0].acknowledge(message.sequence + 1)
    return sent, recording.truth


@pytest.fixture(scope="module")
def flights(data):
    return flown(data, "MH_01_flight", 6.0), flown(data, "MH_05_short", 0.0)


def concluded(server, *streams):
    for message in (each for stream in streams for each in stream):
        server.receive(message)
        work_off(server)
    server.request_optimisation()
    work_off(server)
    return server.result()


def test_views_40_degrees_apart_merge_by_the_images_of_a_saved_map(flights, tmp_path):
    with closing(MapStore(ServerSettings(), file=tmp_path / "map.flock")) as killed:
        for message in flights[0][0]:  # these stay in the journal
            killed.server.receive(message)
    MapStore(ServerSettings(), start=tmp_path / "map.flock").write(tmp_path / "closed.flock")
    server = MapStore(ServerSettings(), start=tmp_path / "closed.flock").server
    images = [each for each in flights[0][0] if isinstance(each, KeyframeImage)]
    assert server.save()["jpegs.byte"].tobytes() == b"".join(x.jpeg.tobytes() for x in images)

    result = concluded(server, flights[1][0])
    paths = [
        (run.frames, truth) for run, (_, truth) in zip(result.trajectories, flights, strict=True)
    ]
    assert result.map_ids == [0] and not result.near_misses and ate(paths).ate_m < 0.08
    again = Server(ServerSettings())
    again.restore(server.save())
    assert np.array_equal(again.save()["features.point"], server.save()["features.point"])


def test_an_image_may_overtake_its_keyframe_or_come_twice_but_must_be_whole(flights):
    image = next(each for each in flights[1][0] if isinstance(each, KeyframeImage))
    keyframes = [each for each in flights[1][0] if isinstance(each, Keyframe)]
    server = Server(ServerSettings())
    with pytest.raises(MessageError, match="no whole JPEG"):
        server.receive(replace(image, jpeg=image.jpeg[:5000]))
    for message in (image, *keyframes[: image.sequence + 1], image):
        server.receive(message)
    assert server.save()["images.size"].tolist() == [len(image.jpeg)]


def test_without_images_the_user_is_told_the_nearest_miss(flock_slam, data, tmp_path):
    (config := tmp_path / "private.yaml").write_text("agent: {send_images: false}")
    flights = [f"{name}={data / 'euroc' / name}" for name in ("MH_05_short", "V1_01_still")]
    done = flock_slam("run", *flights, "--config", config, "--out", out := tmp_path / "out")
    (miss,) = json.loads((out / "summary.json").read_text())["near_misses"]
    assert {miss["agent"], miss["other_agent"]} == {"MH_05_short", "V1_01_still"}
    assert miss["lack"] in done.stderr and "stay apart" in (out / "report.html").read_text()
    assert not len(MapStore(ServerSettings(), start=out / "map.flock").server.save()["jpegs.byte"])
