"""Synthetic flights with a rear camera, with depths or with no IMU, as tracks and as keyframes."""

from dataclasses import replace

import numpy as np
from synthetic import CAMERA, EPOCH_NS, T_IMU_CAM, Room

from flock_slam.geometry.lie import apply, exp_so3, inverse, transform
from flock_slam.geometry.similarity import stretched
from flock_slam.model.calibration import DepthBias
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import Trajectory
from flock_slam.model.views import View, rig_keyframe
from flock_slam.report.scores import ate

DEPTH_SIGMA, UNBIASED = 0.003, DepthBias()
ROOM = Room()
FRONT = MountedCamera(CAMERA, T_IMU_CAM)
REAR = MountedCamera(CAMERA, T_IMU_CAM @ transform(exp_so3(np.array([0, np.pi, 0])), [0, 0, -0.2]))


class Behind(Room):
    """The same room, as the rear camera sees it."""

    def seen_from(self, T_world_imu):
        return super().seen_from(T_world_imu @ REAR.T_imu_cam @ inverse(T_IMU_CAM))


def depths_of(flight, t, points, bias=UNBIASED):
    true = 1.0 / apply(inverse(flight.pose(t) @ T_IMU_CAM), points)[:, 2]
    measured = bias.added(true) + flight.random.normal(size=len(true)) * DEPTH_SIGMA
    return np.column_stack([measured, np.full(len(true), 1.0 / DEPTH_SIGMA)])


def with_rear(flight, name, times, given=REAR, seed=0, count=900):
    """Keyframes of both cameras. The rear one is said to be as `given`."""
    front = flight.keyframes(Room(seed, count), name, times)
    rear = flight.keyframes(Behind(seed, count), name, times)
    for ahead, behind in zip(front, rear, strict=True):
        yield rig_keyframe([View.of(0, ahead), View.of(1, behind)], (FRONT, given), (0, 0), True)


def with_depths(flight, room, name, times, bias=UNBIASED, has_imu=True, yaw_drift=0.0):
    rows = {each.tobytes(): row for row, each in enumerate(room.descriptors)}
    for t, each in zip(times, flight.keyframes(room, name, times, yaw_drift), strict=True):
        points = room.points[[rows[descriptor.tobytes()] for descriptor in each.descriptors]]
        each = each if has_imu else _without_imu(flight, each, t)
        view = View.of(0, each, depths_of(flight, t, points, bias))
        yield rig_keyframe([view], each.rig.cameras, (0,), True)


def _without_imu(flight, keyframe, t):
    """In a tilted frame, which is in metres."""
    frames = flight.pose((keyframe.frame_stamps_ns - EPOCH_NS) / 1e9) @ T_IMU_CAM
    tilted = transform(exp_so3(np.array([0.7, -0.4, 1.0])), np.ones(3))
    return replace(
        keyframe,
        has_imu=False,
        imu_from_camera=np.eye(4),
        odom_from_imu=tilted @ keyframe.odom_from_imu @ T_IMU_CAM,
        keyframe_from_frames=inverse(flight.pose(t) @ T_IMU_CAM) @ frames,
        velocity=np.zeros(3),
        bias=np.zeros(6),
        imu_stamps_ns=[],
        imu_gyro=[],
        imu_accel=[],
    )


def camera_pose(flight, stamps_ns):
    return flight.pose((np.asarray(stamps_ns) - EPOCH_NS) / 1e9) @ T_IMU_CAM


def without_imu(flight, name, seconds, scale, radial=0.0):
    """Keyframes in a tilted frame and another unit, through a lens with `radial` left in it."""
    keyframes = list(flight.keyframes(ROOM, name, np.arange(0, seconds, 0.3)))
    T_odom_world = transform(exp_so3(np.array([0.7, -0.4, 1.0])), np.ones(3))
    for each in keyframes:
        T_world_cam = camera_pose(flight, each.stamp_ns)
        camera, frames = each.rig.cameras[0].camera, camera_pose(flight, each.frame_stamps_ns)
        xy = camera.undistort(each.pixels)
        pixels = camera.pixels_of(xy * (1 + radial * (xy**2).sum(axis=1, keepdims=True)))
        yield replace(
            each,
            has_imu=False,
            imu_from_camera=np.eye(4),
            odom_from_imu=stretched(T_odom_world @ T_world_cam, scale),
            keyframe_from_frames=stretched(inverse(T_world_cam) @ frames, scale),
            pixel_steps=np.round(each.pixel_steps * pixels / each.pixels),
            velocity=np.zeros(3),
            bias=np.zeros(6),
            imu_stamps_ns=[],
            imu_gyro=[],
            imu_accel=[],
        )


def score(result, **flights):
    pairs = []
    for run in result.trajectories:
        poses = camera_pose(flights[run.agent], run.frames.stamps_ns)
        poses = poses @ inverse(T_IMU_CAM) if run.has_imu else poses
        pairs.append((run.frames, Trajectory(run.frames.stamps_ns, poses)))
    return ate(pairs)
