"""Compiles, or loads from the cache, every kernel of the server before the first real keyframe."""

import numpy as np

from flock_slam.frontend.describer import Describer
from flock_slam.geometry.image_warp import WARP_TERMS, warped
from flock_slam.geometry.lie import transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.geometry.rolling_shutter import row_shares, unrolled
from flock_slam.model.messages import DESCRIPTOR_BYTES, PIXEL_STEPS, Keyframe
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S
from flock_slam.model.settings import ServerSettings
from flock_slam.server.loop_closing.sift import guided_matches, mutual_matches
from flock_slam.server.map.imu_log import ImuLog
from flock_slam.server.optimiser import Job, Solution, solve
from flock_slam.server.server import Server

_POINTS = 80
_TRACKED = 60
_STEP_NS = NS_PER_S // 2
_SPEED = 0.5  # m/s
_CAMERA = RadTanCamera(96, 96, 90.0, 90.0, 48.0, 48.0)


def warm_up() -> None:
    """Map a tiny made-up flight under a ceiling of points, twice, so that the two maps merge."""
    server = _merged_maps()
    if isinstance(job := server.next_job(), Job):
        server.finish_job(Solution(job.problem.states))
    unrolled(warped(np.zeros((1, 2)), np.zeros(WARP_TERMS)), np.zeros((1, 3)))
    row_shares(_CAMERA, np.zeros((1, 2)))
    log = ImuLog(ImuNoise())
    log.extend(_keyframe("first", 0).imu)
    log.turn_rates(log.stamps_ns[:1].copy())
    server.feedback(0)
    server.result()
    _match_images()


def warm_up_optimiser() -> None:
    """The kernels that only a worker needs, which it would otherwise compile for its first job."""
    server = _merged_maps()
    server.request_optimisation()
    while job := server.next_job():
        server.finish_job(solve(job))


def _merged_maps() -> Server:
    server = Server(ServerSettings(keyframe_budget=16))
    for agent, count in (("first", 12), ("second", 6)):
        for sequence in range(count):
            server.receive(_keyframe(agent, sequence))
    return server


def _match_images() -> None:
    image = np.random.default_rng(0).integers(0, 256, (96, 96), np.uint8)
    describer = Describer(_CAMERA, 20)
    for up_cam in np.eye(3)[1:]:
        describer.describe(image, np.empty((0, 2)), up_cam)
    cosines, xy = np.zeros((2, 2), np.float32), np.zeros((2, 2))
    mutual_matches(cosines, xy, 1.0)
    guided_matches(cosines, xy, np.zeros((2, 2, 2)), xy, 1.0, 1.0)


def _keyframe(agent: str, sequence: int) -> Keyframe:
    random, stamp_ns = np.random.default_rng(0), (sequence + 1) * _STEP_NS
    points = random.uniform((-1.0, -3.0, 5.0), (4.0, 3.0, 8.0), (_POINTS, 3))
    position = np.array([_SPEED * stamp_ns / NS_PER_S, 0.0, 0.0])
    rays = points - position
    stamps = stamp_ns + np.arange(-9, 1) * (_STEP_NS // 10)
    return Keyframe(
        agent=agent,
        run_id=0,
        sequence=sequence,
        stamp_ns=stamp_ns,
        time_offset_s=0.0,
        camera_model="radtan",
        image_size=np.array([800, 800]),
        intrinsics=np.array([400.0, 400.0, 400.0, 400.0]),
        imu_from_camera=np.eye(4),
        imu_noise=np.full(4, 1e-4),
        odom_from_imu=transform(np.eye(3), position),
        velocity=np.array([_SPEED, 0.0, 0.0]),
        bias=np.zeros(6),
        pose_covariance=np.eye(6),
        at_rest=False,
        track_ids=np.arange(_TRACKED),
        pixel_steps=(rays[:, :2] / rays[:, 2:] + 1.0) * (PIXEL_STEPS / 2),
        levels=np.zeros(_POINTS),
        descriptors=random.integers(0, 256, (_POINTS, DESCRIPTOR_BYTES)),
        point_track_ids=np.empty(0),
        point_positions=np.empty(0),
        updated_sequences=np.empty(0),
        updated_odom_from_imu=np.empty(0),
        imu_stamps_ns=stamps,
        imu_gyro=np.zeros((10, 3)),
        imu_accel=np.tile([0.0, 0.0, GRAVITY_M_S2], (10, 1)),
        frame_stamps_ns=np.array([stamp_ns]),
    )
