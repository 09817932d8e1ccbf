from contextlib import closing

import numpy as np
from synthetic import CAMERA, T_IMU_CAM, Circling, Room, ns

from flock_slam.agent.agent import Agent
from flock_slam.agent.visual.odometry import VisualOdometry
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.lie import apply, exp_so3, inverse, transform
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import ate


def follow(poses, tracks):
    """The error of the odometry of frames at 10 Hz, and how many had a pose."""
    source, found, stamps = VisualOdometry(CAMERA), {}, [ns(k / 10) for k in range(len(poses))]
    for stamp_ns, each in zip(stamps, tracks, strict=True):
        source.update(ImuSamples.join([]), stamp_ns, each, False)
        if source.motion:
            found[stamp_ns] = source.motion.T_odom_imu
    if not found:
        return None, 0
    path = Trajectory(np.array(list(found)), np.stack(list(found.values())))
    return ate([(path, Trajectory(np.array(stamps), poses))]).ate_scaled_m, len(found)


def views_of(points, poses):
    random = np.random.default_rng(0)
    for pose in poses:
        pixels = CAMERA.project(apply(inverse(pose), points))
        ids = np.flatnonzero(((pixels > 10) & (pixels < (630, 470))).all(axis=1))
        yield Tracks.at(CAMERA, ids, pixels[ids] + random.normal(0, 0.3, (len(ids), 2)), ids)


def test_a_flight_round_a_room_keeps_its_shape_though_a_tenth_of_the_tracks_are_wrong():
    flight, room, times = Circling(6), Room(), np.arange(60) / 10

    def spoilt(t):
        tracks = flight.tracks(room, t, 0.3)
        slip = (tracks.ids % 10 == 0)[:, None] * flight.random.normal(0, 8, (len(tracks), 2))
        return Tracks.at(CAMERA, tracks.ids, tracks.pixels + slip, tracks.ages)

    error_m, count = follow(flight.pose(times) @ T_IMU_CAM, map(spoilt, times))
    assert count > 45 and error_m < 0.03


def test_it_starts_over_flat_ground():
    ground = np.random.default_rng(1).uniform((-4, -3, 5), (7, 4, 5), (500, 3))
    t = np.arange(40) / 10
    turns = np.stack([exp_so3(np.array([0.02, 0.0, 0.1]) * each) for each in t])
    poses = transform(turns, np.stack([0.8 * t, 0.1 * t**2, 0.2 * t], axis=1))
    error_m, count = follow(poses, views_of(ground, poses))
    assert count > 20 and error_m < 0.02


def test_turning_on_the_spot_gives_no_start():
    points = np.random.default_rng(1).uniform((-5, -3, 5), (5, 3, 12), (300, 3))
    turns = np.stack([exp_so3(np.array([0.0, 0.01, 0.005]) * k) for k in range(20)])
    poses = transform(turns, np.zeros(3))
    assert follow(poses, views_of(points, poses)) == (None, 0)


def fly(recording, change):
    agent, outputs = Agent("a", recording.rig, AgentSettings()), {}
    with closing(recording.frames()) as frames:
        for index, frame in enumerate(frames):
            if output := agent.process(Frame(frame.stamp_ns, change(index, frame.image))):
                outputs[frame.stamp_ns] = output
    return agent, outputs


def test_after_black_frames_it_finds_its_points_again_and_keeps_frame_and_scale(data):
    recording = open_recording(data / "euroc/MH_01_flight", (), 10, 5, use_imu=False)
    agent, outputs = fly(recording, lambda index, image: image * (not 50 <= index < 60))
    assert agent.run_id == 0 and set(recording.frame_stamps_ns[62:]) <= set(outputs)
    poses = np.stack([each.odometry.T_odom_imu for each in outputs.values()])
    assert ate([(Trajectory(np.array(list(outputs)), poses), recording.truth)]).ate_scaled_m < 0.01


def test_in_a_scene_that_it_never_saw_it_says_so_and_starts_again(data):
    recording = open_recording(data / "kitti/sequences/00", duration_s=3)
    agent, outputs = fly(recording, lambda index, image: image[::-1].copy() if index > 8 else image)
    assert [each.run_id for each in outputs.values()][-3:] == [1, 1, 1]
    assert "lost sight" in agent.take_warnings()[0]
