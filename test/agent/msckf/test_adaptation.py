from contextlib import closing
from dataclasses import replace

from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight


def test_a_slow_camera_casts_no_blame_on_the_imu(data):
    recording = open_recording(data / "euroc/MH_03_flight")
    slow = replace(recording, frame_stamps_ns=recording.frame_stamps_ns[::4])
    with closing(AgentDriver(Flight("a", slow), AgentSettings(), mapping=False)) as driver:
        while driver.next_ns is not None:
            driver.step()
    assert len(driver.logs) == 1 and not driver.agent.take_warnings()
