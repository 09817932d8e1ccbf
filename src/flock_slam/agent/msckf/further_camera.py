"""A rig's further cameras in the filter: each rides on the first camera's clones.

With a right-invariant error, its pose has the same error as the clone, plus that of its own
extrinsics. Its intrinsics and time offset are left to the server.
"""

import numpy as np

from flock_slam.agent.msckf.calibration import rim_weights
from flock_slam.agent.msckf.pixel_noise import PixelNoise
from flock_slam.agent.msckf.reprojection import DEPTH_TERMS, FURTHER_TERMS
from flock_slam.agent.msckf.state import FIRST_CLONE, FilterState
from flock_slam.frontend.layout import Layout
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import centred
from flock_slam.geometry.lie import exp_so3, inverse, transform
from flock_slam.model.calibration import DEPTH_OFFSET_SIGMAS, DEPTH_SCALE_SIGMA

_EXTRINSICS_SIGMAS = [0.02] * 6  # rad, m: as a data sheet and a ruler give them


def extra_sigmas(layout: Layout) -> list[float]:
    """For `FilterState`: the first camera's `DEPTH_TERMS`, then each other's `FURTHER_TERMS`."""
    sigmas: list[float] = []
    for index, usual in enumerate(() if layout.is_plain else layout.depth_sigmas):
        sigmas += [DEPTH_OFFSET_SIGMAS * usual, DEPTH_SCALE_SIGMA * bool(usual)]
        sigmas += _EXTRINSICS_SIGMAS * bool(index)
    return sigmas


class FurtherCamera:
    """Has the methods of `OnlineCalibration` that updates use."""

    is_first, depth_gain = False, 1.0

    def __init__(self, state: FilterState, layout: Layout, index: int) -> None:
        self._state, self._camera = state, layout.cameras[index].camera
        self._T_first_cam = inverse(layout.cameras[0].T_imu_cam) @ layout.cameras[index].T_imu_cam
        self._first = DEPTH_TERMS + FURTHER_TERMS * (index - 1)  # among the extras
        self.terms = state.first_extra + self._first
        self.pixel_noise = PixelNoise()

    @property
    def T_first_cam(self) -> Array:
        own = self._state.extras[self._first + DEPTH_TERMS :]
        return self._T_first_cam @ transform(exp_so3(own[:3].copy()), own[3:6])

    @property
    def poses(self) -> Array:
        return self._state.clones @ self.T_first_cam

    def views(self, xy: Array, clones: Array) -> Array:
        camera = self._camera
        weights = rim_weights(centred(camera, camera.pixels_of(xy))) / self.pixel_noise.sigma
        return np.hstack([xy, camera.pixel_jacobians(xy).reshape(-1, 4) * weights[:, None]])

    def in_state(self, rows: Array) -> Array:
        state, poses = self._state, self.poses
        first, end = 4 - state.track_columns.start, 4 + 6 * len(poses)
        full = np.zeros((*rows.shape[:2], first + state.first_landmark))
        full[..., :4] = rows[..., :4]
        full[..., first + FIRST_CLONE : first + state.first_extra] = rows[..., 4:end]
        own = full[..., first + self.terms :]
        own[..., : rows.shape[2] - end] = rows[..., end:]
        adjoints, R = np.zeros((len(poses), 6, 6)), poses[:, :3, :3]
        adjoints[:, :3, :3] = adjoints[:, 3:, 3:] = R
        adjoints[:, 3:, :3] = np.cross(poses[:, :3, 3:], R, axis=1)
        own[..., DEPTH_TERMS:FURTHER_TERMS] = rows[..., 4:end] @ adjoints.reshape(-1, 6)
        return full
