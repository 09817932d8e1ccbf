import pytest

from flock_slam.agent.agent import Agent
from flock_slam.model.samples import Frame
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording


@pytest.mark.parametrize("ahead_ms", [30, 0, -30])
def test_a_live_agent_finds_a_camera_clock_that_is_off_and_says_so_once(data, ahead_ms):
    recording = open_recording(data / "euroc/MH_03_flight", duration_s=3.5)
    agent, given_ns = Agent("uav", recording.rig, AgentSettings()), 0
    for frame in recording.frames():
        stamp_ns = frame.stamp_ns + ahead_ms * 10**6
        wanted_ns = agent.imu_wanted_ns(stamp_ns) + 5 * 10**6
        agent.add_imu(recording.imu.between(given_ns, wanted_ns))
        given_ns, output = wanted_ns, agent.process(Frame(stamp_ns, frame.image))
    assert output and 1000 * agent.time_offset_s == pytest.approx(-ahead_ms, abs=2)
    assert ["time offset" in each for each in agent.take_warnings()] == [True] * bool(ahead_ms)
