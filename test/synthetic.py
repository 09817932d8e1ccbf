"""Flights with no images: exact motion, a noisy IMU, and points that are simply projected."""

from dataclasses import astuple

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.alignment import align_points
from flock_slam.geometry.lie import apply, inverse, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.messages import PIXEL_STEPS, Keyframe
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import GRAVITY_M_S2, ImuSamples
from flock_slam.server.optimiser import solve

CAMERA = RadTanCamera(640, 480, 400.0, 400.0, 320.0, 240.0, (-0.1, 0.02, 0.0, 0.0))
T_IMU_CAM = transform(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.array([0.1, 0.02, 0.0]))
NOISE = ImuNoise().in_flight()
RIG = Rig((MountedCamera(CAMERA, T_IMU_CAM),), NOISE)
EPOCH_NS = 1_700_000_000_000_000_000


def ns(seconds):
    return EPOCH_NS + round(seconds * 1e9)


class Room:
    """Points on the wall of a round room, each with a descriptor of its own."""

    def __init__(self, seed=0, count=900):
        random = np.random.default_rng(seed)
        bearing, radius = random.uniform(0, 2 * np.pi, count), random.uniform(6, 8, count)
        height = random.uniform(-2.5, 2.5, count)
        self.points = np.stack([radius * np.cos(bearing), radius * np.sin(bearing), height], 1)
        self.descriptors = random.integers(0, 256, (count, 32), np.uint8)

    def seen_from(self, T_world_imu):
        """The indices of the points in view, and their pixels."""
        points = apply(inverse(T_world_imu @ T_IMU_CAM), self.points)
        ahead = np.flatnonzero(points[:, 2] > np.hypot(points[:, 0], points[:, 1]) * 0.8)
        pixels = CAMERA.project(points[ahead])
        inside = ((pixels > 10) & (pixels < (630, 470))).all(axis=1)
        return ahead[inside], pixels[inside]


class Circling:
    """Flies round the room's centre, looking outwards, bobbing and rocking."""

    def __init__(self, seconds, seed=0, phase=0.0, rate=0.4, radius=2.0, accel_shape=(1, 1, 1)):
        self.phase, self.rate, self.radius = phase, rate, radius
        self.random = random = np.random.default_rng(seed)
        t, h, dt = np.arange(-0.2, seconds + 0.2, 0.005), 1e-3, 0.005
        before, now, after = self.pose(t - h), self.pose(t), self.pose(t + h)
        turn = np.swapaxes(before[:, :3, :3], 1, 2) @ after[:, :3, :3]
        force = (before - 2 * now + after)[:, :3, 3] / h**2 + (0, 0, GRAVITY_M_S2)
        self.exact = ImuSamples(
            EPOCH_NS + np.round(t * 1e9).astype(np.int64),
            Rotation.from_matrix(turn).as_rotvec() / (2 * h),
            np.einsum("nji,nj->ni", now[:, :3, :3], force),
        )
        walks = np.repeat([NOISE.gyro_walk, NOISE.accel_walk], 3) * np.sqrt(dt)
        self.biases = random.normal(size=6) * np.repeat([0.01, 0.05], 3)
        self.biases = self.biases + np.cumsum(random.normal(size=(len(t), 6)) * walks, axis=0)
        white = np.append([NOISE.gyro_density] * 3, NOISE.accel_density * np.array(accel_shape))
        errors = self.biases + random.normal(size=(len(t), 6)) * white / np.sqrt(dt)
        exact = self.exact
        self.imu = ImuSamples(
            exact.stamps_ns, exact.gyro + errors[:, :3], exact.accel + errors[:, 3:]
        )

    def pose(self, t):
        angle, radius = self.phase + self.rate * t, self.radius + 0.25 * np.sin(1.7 * t)
        position = np.stack(
            [radius * np.cos(angle), radius * np.sin(angle), 0.3 * np.sin(2.1 * t)], -1
        )
        angles = np.stack(
            [angle + 0.15 * np.sin(1.3 * t), 0.1 * np.sin(1.9 * t), 0.1 * np.cos(t)], -1
        )
        return transform(Rotation.from_euler("ZYX", angles).as_matrix(), position)

    def velocity(self, t):
        return (self.pose(t + 1e-4) - self.pose(t - 1e-4))[:3, 3] / 2e-4

    def bias(self, t):
        return self.biases[np.searchsorted(self.imu.stamps_ns, ns(t))].copy()

    def tracks(self, room, t, sigma_px):
        ids, pixels = room.seen_from(self.pose(t))
        pixels = pixels + self.random.normal(size=pixels.shape) * sigma_px
        return Tracks.at(CAMERA, ids, pixels, np.full(len(ids), 5))

    def keyframes(self, room, name, times, yaw_drift=0.0, T_imu_cam=T_IMU_CAM):
        """As an agent would send them. `room` may be a function of time."""
        T_odom_world, last_ns, ids, next_id = (
            inverse(self.pose(times[0])),
            ns(times[0] - 0.1),
            {},
            0,
        )
        yaw = np.arctan2(T_odom_world[1, 0], T_odom_world[0, 0])
        level = Rotation.from_euler("z", yaw).as_matrix()
        T_odom_imu = transform(level @ self.pose(times[0])[:3, :3], np.zeros(3))
        for sequence, t in enumerate(times):
            if sequence:
                dt = t - times[sequence - 1]
                drift = transform(Rotation.from_euler("z", yaw_drift * dt).as_matrix(), np.zeros(3))
                T_odom_imu = T_odom_imu @ inverse(self.pose(t - dt)) @ self.pose(t) @ drift
            here = room(t) if callable(room) else room
            tracks = self.tracks(here, t, 0.3)
            # A point that comes into view again is a new track.
            ids = {i: ids.get(i, next_id + k) for k, i in enumerate(tracks.ids.tolist())}
            next_id += len(ids)
            order = np.argsort(list(ids.values()))
            imu, last_ns = self.imu.between(last_ns, ns(t)), ns(t)
            yield Keyframe(
                agent=name,
                run_id=0,
                sequence=sequence,
                stamp_ns=ns(t),
                time_offset_s=0.0,
                camera_model=CAMERA.model,
                image_size=(CAMERA.width, CAMERA.height),
                intrinsics=(CAMERA.fx, CAMERA.fy, CAMERA.cx, CAMERA.cy, *CAMERA.distortion),
                imu_from_camera=T_imu_cam,
                imu_noise=astuple(NOISE),
                odom_from_imu=T_odom_imu,
                velocity=T_odom_imu[:3, :3] @ self.pose(t)[:3, :3].T @ self.velocity(t),
                bias=self.bias(t),
                pose_covariance=np.eye(6) * 1e-4,
                at_rest=False,
                track_ids=np.array(list(ids.values()))[order],
                pixel_steps=np.round(tracks.pixels[order] * PIXEL_STEPS / CAMERA.width),
                levels=np.zeros(len(order)),
                descriptors=here.descriptors[tracks.ids[order]],
                point_track_ids=[],
                point_positions=[],
                updated_sequences=[],
                updated_odom_from_imu=[],
                imu_stamps_ns=imu.stamps_ns,
                imu_gyro=imu.gyro,
                imu_accel=imu.accel,
                frame_stamps_ns=[ns(t - 0.1), ns(t)] if sequence else [ns(t)],
            )


def work_off(server):
    while job := server.next_job():
        server.finish_job(solve(job))


def serve(server, *streams, optimise=True):
    """Feed the streams in order of time, and end with the thorough optimisation."""
    for keyframe in sorted((k for stream in streams for k in stream), key=lambda k: k.stamp_ns):
        server.receive(keyframe)
        if optimise:
            work_off(server)
    if optimise:
        server.request_optimisation()
        work_off(server)
    return server.result()


def team_error(result, **flights):
    """ATE of every frame of the named agents, under one alignment."""
    paths = [(each.frames, flights[each.agent]) for each in result.trajectories]
    ours = np.concatenate([path.positions for path, _ in paths])
    true = np.concatenate([f.pose((p.stamps_ns - EPOCH_NS) / 1e9)[:, :3, 3] for p, f in paths])
    return np.sqrt(((apply(align_points(true, ours)[0], ours) - true) ** 2).sum(axis=1).mean())


def numeric_jacobian(function, size, step=1e-6):
    return np.stack([(function(d) - function(-d)) / (2 * step) for d in step * np.eye(size)], -1)
