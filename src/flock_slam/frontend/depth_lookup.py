"""The depths of a camera's tracks, from a depth image that need not be registered to it."""

import numpy as np

from flock_slam.frontend.layout import DEPTH_SIGMA
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.depth import DepthCamera, DepthFrame

_AROUND = np.mgrid[-2:3:2, -2:3:2].reshape(2, -1)  # pixels, to see whether a corner is at an edge
_LEAST_MEASURED = 5  # of those nine
_MOST_SPREAD = 0.1  # among them, as a share of the depth
_DEPTH_SHARE = 0.005  # a corner's depth is known no better than this
_ROUNDS = 3  # of looking where the last depth found would put the point
_MOST_MISS_RAD = 0.005  # between a track and the point that is found for it
_NEAREST_M, _FARTHEST_M = 0.05, 1e3


def depths_of(xy: Array, T_cam_depth: Array, sensor: DepthCamera, frame: DepthFrame) -> Array:
    """`Tracks.depths` for undistorted `xy` (N, 2). `T_cam_depth` is between the two exposures."""
    T_depth_cam, camera = inverse(T_cam_depth), sensor.camera
    turned = xy @ T_depth_cam[:3, :2].T + T_depth_cam[:3, 2]
    usual = frame.depth_m[::16, ::16]
    usual = usual[(usual > _NEAREST_M) & (usual < _FARTHEST_M)]
    if not (len(usual) and len(xy)):
        return np.zeros((len(xy), 2))
    inverse_depths = np.full(len(xy), 1.0 / np.median(usual))
    for _ in range(_ROUNDS if T_cam_depth[:3, 3].any() else 1):
        rays = turned + inverse_depths[:, None] * T_depth_cam[:3, 3]
        rays /= np.maximum(rays[:, 2:], 1e-3)
        pixels = np.nan_to_num(camera.pixels_of(rays[:, :2]), nan=-9.0).clip(-9.0, 1e6)
        depths_m, spreads_m, noise_m = _look_up(frame, pixels)
        if sensor.correction is not None:
            lengths = np.linalg.norm(rays, axis=1)
            depths_m += sensor.correction.change_m(depths_m * lengths, *rays.T[:2]) / lengths
        points = apply(T_cam_depth, rays * depths_m[:, None])
        found = points[:, 2] > _NEAREST_M
        inverse_depths[found] = 1.0 / points[found, 2]
    found &= np.hypot(*(points[:, :2] * inverse_depths[:, None] - xy).T) < _MOST_MISS_RAD
    found &= spreads_m < _MOST_SPREAD * depths_m
    own = DEPTH_SIGMA if noise_m is None else noise_m * inverse_depths**2
    shares = np.hypot(_DEPTH_SHARE, 0.5 * spreads_m / depths_m)
    weights = 1.0 / np.hypot(own, shares * inverse_depths)
    return np.where(
        (found & (weights > 0))[:, None], np.column_stack([inverse_depths, weights]), 0.0
    )


def _look_up(frame: DepthFrame, pixels: Array) -> tuple[Array, Array, Array | None]:
    """The median depth around each pixel, or NaN; the range of those depths; the stated noise."""
    (height, width), (x, y) = frame.depth_m.shape, np.rint(pixels).astype(np.int64).T
    columns = (x[:, None] + _AROUND[0]).clip(0, width - 1)
    rows = (y[:, None] + _AROUND[1]).clip(0, height - 1)
    near = frame.depth_m[rows, columns].astype(float)
    measured = (near > _NEAREST_M) & (near < _FARTHEST_M)
    measured &= ((x >= 0) & (x < width) & (y >= 0) & (y < height))[:, None]
    near, counts = np.sort(np.where(measured, near, np.nan), axis=1), measured.sum(axis=1)
    each = np.arange(len(near))
    depths_m = np.where(counts >= _LEAST_MEASURED, near[each, counts // 2], np.nan)
    noise_m = None if frame.noise_m is None else frame.noise_m[rows, columns].max(axis=1)
    return depths_m, near[each, counts - 1] - near[:, 0], noise_m
