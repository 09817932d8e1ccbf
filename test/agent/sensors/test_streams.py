"""An agent on five seconds of a real flight whose stamps or pictures are spoilt."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import RIG, Circling, Room, ns

from flock_slam.agent.agent import Agent
from flock_slam.agent.sensors.streams import Streams
from flock_slam.model.messages import Keyframe
from flock_slam.model.samples import GRAVITY_M_S2, Frame, ImuSamples
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording

MS = 1_000_000


@pytest.fixture(scope="module")
def clip(data):
    recording = open_recording(data / "euroc/MH_03_flight", start_s=8, duration_s=5)
    return recording.rig, list(recording.frames()), recording.imu


def fly(rig, frames, imu):
    """The poses by given stamp, the keyframes, and the warnings."""
    agent, poses, given = Agent("a", rig, AgentSettings()), {}, 0
    for frame in frames:
        while given < len(imu) and (
            not given or imu.stamps_ns[given - 1] < agent.imu_wanted_ns(frame.stamp_ns)
        ):
            agent.add_imu(imu[given : given + 1])
            given += 1
        if output := agent.process(frame):
            assert output.odometry.stamp_ns == frame.stamp_ns
            poses[frame.stamp_ns] = output.odometry.T_odom_imu
    agent.finish()
    keyframes = []
    while agent.unacknowledged:  # only a few are in flight at once
        keyframes += [each for each in agent.outgoing(0) if isinstance(each, Keyframe)]
        agent._outboxes[0].acknowledge(len(keyframes))
    assert agent.run_id == 0
    assert set(poses) <= set(np.concatenate([each.frame_stamps_ns for each in keyframes]))
    return poses, keyframes, agent.take_warnings()


def restamped(frames, shifts_ns):
    return [Frame(f.stamp_ns + int(ns), f.image) for f, ns in zip(frames, shifts_ns, strict=True)]


def tick_errors_ms(keyframes, frames):
    """Of the keyframes' instants from the nearest true one."""
    true_ns = np.array([each.stamp_ns for each in frames])
    return np.array([min(k.stamp_ns - true_ns, key=abs) for k in keyframes]) / MS


def test_clean_stamps_pass_unchanged_though_frames_are_lost(clip):
    rig, frames, imu = clip
    kept = [each for each in frames if each.stamp_ns // MS % 7]
    _, keyframes, warnings = fly(rig, kept, imu)
    assert len(kept) < len(frames) and not warnings and not tick_errors_ms(keyframes, frames).any()
    assert np.isin(np.concatenate([k.imu_stamps_ns for k in keyframes]), imu.stamps_ns).all()


def test_images_stamped_on_arrival_return_to_their_ticks(clip):
    rig, frames, imu = clip
    late = restamped(frames, np.random.default_rng(1).integers(24 * MS, size=len(frames)))
    _, keyframes, warnings = fly(rig, late[:70] + late[72:], imu)
    assert tick_errors_ms(keyframes[-6:], frames).std() < 1.5
    assert sum("image stamps scatter" in each for each in warnings) == 1


def test_a_camera_that_is_truly_irregular_keeps_its_stamps():
    flight, room, streams = Circling(5), Room(), Streams(RIG)
    streams.imu.add(flight.imu)
    source = type("Source", (), {"time_offset_s": 0.0})
    times = np.arange(90) / 20 + np.random.default_rng(0).uniform(0, 0.03, 90)
    stamps_ns = []
    for index, t in enumerate(times):
        frame = streams.admit(Frame(ns(t), np.full((1, 1), index, np.uint8)), source)
        stamps_ns.append(streams.timed(frame, flight.tracks(room, t, 0.1)).stamp_ns)
    assert stamps_ns[5:] == [ns(t) for t in times[5:]] and not streams.notices.take()


@pytest.mark.parametrize(
    ("camera_ms", "imu_ms", "said"),
    [(0, 40, "IMU's clock stepped by +40"), (30, 0, "stamp jumped by +30"), (30, 30, None)],
)
def test_a_step_of_one_clock_is_taken_out_and_one_of_both_stays(clip, camera_ms, imu_ms, said):
    rig, frames, imu = clip
    at_ns = frames[55].stamp_ns - 22 * MS
    stepped = restamped(frames, [camera_ms * MS * (each.stamp_ns > at_ns) for each in frames])
    imu = replace(imu, stamps_ns=imu.stamps_ns + imu_ms * MS * (imu.stamps_ns > at_ns))
    _, keyframes, warnings = fly(rig, stepped, imu)
    assert np.abs(tick_errors_ms(keyframes, frames if said else stepped)).max() < 0.01
    longest_ns = np.diff(np.concatenate([each.imu_stamps_ns for each in keyframes])).max()
    assert longest_ns / MS == pytest.approx(5 if said else 35, abs=0.1)
    assert [said in each for each in warnings] == [True] if said else not warnings


def test_lost_imu_samples_are_no_step(clip):
    rig, frames, imu = clip
    at = np.searchsorted(imu.stamps_ns, frames[55].stamp_ns)
    _, keyframes, warnings = fly(rig, frames, imu[np.r_[:at, at + 8 : len(imu)]])
    assert not warnings and np.isin(keyframes[-1].imu_stamps_ns, imu.stamps_ns).all()


def test_repeated_pictures_are_left_out_and_still_get_a_pose(clip):
    rig, frames, imu = clip
    twice = [Frame(each.stamp_ns, frames[i // 2 * 2].image) for i, each in enumerate(frames)]
    (poses, _, warnings), (halved, _, _) = fly(rig, twice, imu), fly(rig, frames[::2], imu)
    assert len(warnings) == 1 and "same picture" in warnings[0]
    assert {each.stamp_ns for each in frames[60:]} <= set(poses)
    ends = [
        np.linalg.norm((p[frames[98].stamp_ns] - p[frames[60].stamp_ns])[:3, 3])
        for p in (poses, halved)
    ]
    assert ends[0] == pytest.approx(ends[1], rel=0.05)


def test_a_noiseless_camera_at_rest_is_not_frozen(clip):
    rig, frames, imu = clip
    force = np.tile([GRAVITY_M_S2, 0.0, 0.0], (len(imu), 1))
    still = [Frame(each.stamp_ns, frames[0].image) for each in frames[:50]]
    poses, keyframes, warnings = fly(rig, still, ImuSamples(imu.stamps_ns, 0 * force, force))
    assert len(poses) > 35 and keyframes[-1].at_rest and not warnings
