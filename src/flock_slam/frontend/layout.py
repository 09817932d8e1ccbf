"""What each camera of a rig is used for, going by where they look."""

from dataclasses import dataclass

import numpy as np

from flock_slam.frontend.describer import focal_of
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.pnp import USUAL_DEPTH_M
from flock_slam.model.rig import MountedCamera

NO_PARTNER = -1
DISPARITY_SIGMA_PX = 0.4  # above a match's jitter, since a track's matches err alike
DEPTH_SIGMA = 0.003  # 1/m. A depth camera's error grows with the square of the depth, as this does
_LEAST_OVERLAP = 0.4  # of a camera's view is its stereo partner's too
_LEAST_BASELINE_M = 0.01  # across the view


@dataclass(frozen=True)
class Layout:
    """The cameras in use. One that is a stereo partner gives another depth; the rest are tracked.

    By camera, `partners` has the index of its partner or `NO_PARTNER`, and `depth_sigmas` the usual
    sigma of its inverse depths in 1/m, or 0 if it gets none.
    """

    cameras: tuple[MountedCamera, ...]
    partners: tuple[int, ...]
    depth_sigmas: tuple[float, ...]

    @staticmethod
    def of(cameras: tuple[MountedCamera, ...], has_depth: bool = False) -> "Layout":
        """A depth camera serves the first camera."""
        partners, sigmas = [NO_PARTNER] * len(cameras), [0.0] * len(cameras)
        for a, own in enumerate(cameras):
            for b in range(a + 1, len(cameras)):
                free = partners[a] == NO_PARTNER and a not in partners and b not in partners
                if free and (baseline_m := _stereo_baseline_m(own, cameras[b])):
                    partners[a] = b
                    sigmas[a] = DISPARITY_SIGMA_PX / (focal_of(own.camera) * baseline_m)
        if has_depth:
            sigmas[0] = max(sigmas[0], DEPTH_SIGMA)
        return Layout(cameras, tuple(partners), tuple(sigmas))

    @property
    def tracked(self) -> list[int]:
        return [index for index in range(len(self.cameras)) if index not in self.partners]

    @property
    def has_depth(self) -> bool:
        return any(self.depth_sigmas)

    @property
    def is_plain(self) -> bool:
        """One camera, and nothing more."""
        return len(self.cameras) == 1 and not self.has_depth


def _stereo_baseline_m(own: MountedCamera, other: MountedCamera) -> float:
    """Across the view of `own`; 0 if the two make no stereo pair."""
    T_other_own, camera = inverse(other.T_imu_cam) @ own.T_imu_cam, own.camera
    baseline_m = float(np.linalg.norm(inverse(T_other_own)[:2, 3]))
    xy = camera.undistort(
        np.mgrid[0 : camera.width : 12j, 0 : camera.height : 12j].reshape(2, -1).T
    )
    xy = xy[np.isfinite(xy[:, 0])]
    far_m = max(USUAL_DEPTH_M, 20.0 * baseline_m)
    points = apply(T_other_own, far_m * np.column_stack([xy, np.ones(len(xy))]))
    points = points[points[:, 2] > 0.0]
    pixels, size = other.camera.project(points), (other.camera.width, other.camera.height)
    back = other.camera.undistort(pixels)  # a distortion may fold far rays into the image
    seen = ((pixels >= 0) & (pixels <= size)).all(axis=1)
    seen &= np.isclose(back, points[:, :2] / points[:, 2:], atol=0.01).all(axis=1)
    is_pair = seen.sum() >= _LEAST_OVERLAP * len(xy) and baseline_m >= _LEAST_BASELINE_M
    return baseline_m * bool(is_pair)
