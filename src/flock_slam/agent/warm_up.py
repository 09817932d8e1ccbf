"""Compiles, or loads from the cache, every kernel of the agent before the first real frame."""

import cv2
import numpy as np

from flock_slam.agent.agent import Agent
from flock_slam.agent.msckf.calibration import rim_weights
from flock_slam.agent.msckf.initialiser import start_in_motion
from flock_slam.agent.sensors.cadence import delays_ns
from flock_slam.agent.sensors.tick_fit import TickFit
from flock_slam.frontend.describer import Describer
from flock_slam.frontend.epipolar_search import search_along
from flock_slam.geometry.lie import quaternion_of, transform
from flock_slam.geometry.matching import match_nearby
from flock_slam.geometry.pnp import refine_pose
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.geometry.rolling_shutter import row_shares
from flock_slam.model.plausibility import are_poses
from flock_slam.model.rig import CAMERA_MODELS, MountedCamera, Rig
from flock_slam.model.samples import GRAVITY_M_S2, Frame, ImuSamples
from flock_slam.model.settings import AgentSettings

_FRAME_NS = 100_000_000
_REST_FRAMES = 8
_FRAMES = 22


def warm_up() -> None:
    """Fly a tiny made-up flight: at rest, then accelerating sideways over a flat floor."""
    camera = RadTanCamera(160, 120, 120.0, 120.0, 80.0, 60.0)
    T_imu_cam = transform(np.diag([1.0, -1.0, -1.0]), np.zeros(3))
    rig = Rig((MountedCamera(camera, T_imu_cam),))
    agent = Agent("warm-up", rig, AgentSettings(corners=40, window=5))
    stamps = np.arange(0, _FRAMES * _FRAME_NS, _FRAME_NS // 10)
    accel = np.tile([0.0, 0.0, GRAVITY_M_S2], (len(stamps), 1))
    accel[stamps > _REST_FRAMES * _FRAME_NS, 0] = 1.0
    imu = ImuSamples(stamps, np.zeros_like(accel), accel)
    agent.add_imu(imu)
    floor = cv2.GaussianBlur(
        np.random.default_rng(0).integers(0, 256, (120, 320), np.uint8), (0, 0), 1.5
    )
    views = []
    for index in range(_FRAMES):
        flown_m = 0.5 * (0.1 * max(index - _REST_FRAMES, 0)) ** 2
        shift = np.array([[1.0, 0.0, -flown_m * camera.fx / 2.0], [0.0, 1.0, 0.0]])
        frame = Frame(
            index * _FRAME_NS, cv2.warpAffine(floor, shift, (camera.width, camera.height))
        )
        agent.process(frame)
        views.append((frame.stamp_ns, agent.tracks))
    start_in_motion(imu, views[-10:], rig.cameras[0], rig.imu_noise.spectra, 1.0)
    Describer(camera, 50).describe(frame.image, agent.tracks.pixels, np.array([0.0, 1.0, 0.0]))
    search_along(floor, floor, np.zeros((0, 2)), np.zeros((0, 2, 2)), np.zeros((0, 1, 2)))
    xy, descriptors = np.zeros((1, 2)), np.zeros((1, 4), np.uint64)
    match_nearby(xy, descriptors, xy, descriptors, np.ones(1))
    refine_pose(np.eye(4), np.ones((1, 3)), xy, np.ones(1), (1.0, 1.0))
    quaternion_of(np.eye(3))
    are_poses(T_imu_cam)
    rim_weights(xy)
    row_shares(camera, xy)
    delays_ns(stamps, 0, 1.0, 1)
    TickFit().add(0)
    for model in CAMERA_MODELS.values():
        lens = model(1, 1, 1.0, 1.0, 0.0, 0.0)
        lens.undistort(lens.pixels_of(xy))
