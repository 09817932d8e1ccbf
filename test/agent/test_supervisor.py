from dataclasses import replace

import numpy as np
import pytest

from flock_slam.agent.agent import Agent
from flock_slam.agent.msckf import coasting
from flock_slam.agent.msckf.state import FilterState
from flock_slam.model.messages import Keyframe
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import true_positions


@pytest.fixture(scope="module")
def clip(data):
    flight = open_recording(data / "euroc/MH_01_flight", duration_s=6)
    return flight, list(flight.frames())


def flown(clip, count, dark=(), with_imu=True, mapping=False):
    """The agent, and its status and output at each frame."""
    agent, log = Agent("uav", clip[0].rig, AgentSettings(), mapping=mapping), []
    if with_imu:
        agent.add_imu(clip[0].imu)
    for index, frame in enumerate(clip[1][:count]):
        output = agent.process(replace(frame, image=frame.image * (index not in dark)))
        log.append((agent.status, output))
    return agent, log


def test_the_states_tell_of_a_restart_and_the_pose_carries_on(clip, monkeypatch):
    monkeypatch.setattr(coasting, "_MAX_POSITION_SIGMA", 0.05)
    agent, log = flown(clip, 120, dark=range(45, 75))
    states = list(dict.fromkeys((status.state, status.restarts) for status, _ in log))
    assert states == [
        ("starting", 0),
        ("tracking", 0),
        ("coasting", 0),
        ("lost", 1),
        ("tracking", 1),
    ]
    outputs = [output for _, output in log if output]
    assert all((output is None) or output.status == status for status, output in log)
    last = [each.odometry for each in outputs if each.run_id == 0][-1]
    first = next(each.odometry for each in outputs if each.run_id == 1)
    true = true_positions(clip[0].truth, np.array([last.stamp_ns, first.stamp_ns]))[1]
    moved_m = np.linalg.norm((first.T_odom_imu - last.T_odom_imu)[:3, 3])
    sigma_m = np.sqrt(first.pose_covariance[:3, :3].trace())
    assert abs(moved_m - np.linalg.norm(true[1] - true[0])) < sigma_m and 0.5 < sigma_m < 5.0
    assert np.abs(first.T_odom_imu - last.T_odom_imu).max() < 1.0
    assert "carries on from the last pose" in "".join(agent.take_warnings())


@pytest.mark.parametrize(
    ("options", "lack"), [({"dark": range(120)}, "corners"), ({"with_imu": False}, "IMU samples")]
)
def test_after_five_seconds_with_no_start_it_says_what_it_lacks(clip, options, lack):
    assert not any("lacks" in each for each in flown(clip, 95, **options)[0].take_warnings())
    agent, log = flown(clip, 110, **options)
    assert log[-1][0].state == "starting" and log[-1][0].lacking.startswith(lack)
    assert sum(f"it lacks {lack}" in each for each in agent.take_warnings()) == 1


def test_an_update_that_fails_numerically_is_counted_and_does_no_harm(clip, monkeypatch):
    update, calls = FilterState.update, []

    def spoilt(self, HP, S, residual, *more):
        calls.append(None)
        update(
            self,
            HP,
            S * (-1.0 if len(calls) == 20 else 1.0),
            residual * (np.nan if len(calls) == 25 else 1.0),
            *more,
        )

    monkeypatch.setattr(FilterState, "update", spoilt)
    agent, log = flown(clip, 60)
    assert (log[-1][1].status.failed_updates, log[-1][1].status.restarts) == (2, 0)
    assert sum("failed numerically" in each for each in agent.take_warnings()) == 1


def test_keyframes_cover_the_frames_before_the_start_as_far_as_they_were_tracked(clip):
    agent, log = flown(clip, 60, dark=range(10), mapping=True)
    agent.finish()
    keyframes = [each for each in agent.outgoing(0) if isinstance(each, Keyframe)]
    assert log[20][1] is None and keyframes[0].stamp_ns == clip[1][10].stamp_ns
    assert np.concatenate([each.frame_stamps_ns for each in keyframes])[-50:].tolist() == [
        frame.stamp_ns for frame in clip[1][10:60]
    ]
    true = true_positions(clip[0].truth, np.array([each.stamp_ns for each in keyframes]))[1]
    ours = np.array([each.odom_from_imu[:3, 3] for each in keyframes])
    steps_m = [np.linalg.norm(np.diff(path, axis=0), axis=1) for path in (ours, true)]
    assert steps_m[0] == pytest.approx(steps_m[1], abs=0.03)
