"""The first views and points: from depths, or from two frames and a check by those between."""

from collections.abc import Sequence

import numpy as np

from flock_slam.agent.visual.shutter import RollingShutter
from flock_slam.agent.visual.window import MAX_ERROR, Window, robust_cost
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3, log_so3, transform
from flock_slam.geometry.pnp import USUAL_DEPTH_M
from flock_slam.geometry.two_view import parallax, relative_poses

MIN_SHARED = 40  # tracks, from the first frame to the last
# The odometry frame has x where the camera first looked, and z up in that image.
_R_ODOM_FIRST = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_MIN_PARALLAX_RAD = 0.01  # median, once the best pure turn is taken out
_AMPLE_PARALLAX_RAD = 0.04  # more would not tell two readings of a flat scene apart
_TOLERANCE = 0.003  # in undistorted coordinates
_VIEWS = 5
_WIDTHS = (100.0, 30.0, 10.0, 5.0, 3.0, *[1.5] * 7)
_MIN_INLIER_SHARE = 0.8
_SAME_COSINE = 0.97  # between the directions of travel of two readings
_CLEAR_RATIO = 1.3  # of their costs


def start_from_depths(tracks: Tracks, T_first_cam: Array, shutter: RollingShutter) -> Window | None:
    """A metric window of this one frame, if enough of its tracks have depths."""
    if tracks.depths is None or 2 * np.count_nonzero(tracks.depths[:, 1]) < MIN_SHARED:
        return None
    window, measured = Window(T_first_cam, True, shutter), tracks.depths[tracks.depths[:, 1] > 0]
    window.typical_inverse_depth = float(np.median(measured[:, 0] + 1.0 / measured[:, 1]))
    window.add(transform(_R_ODOM_FIRST, np.zeros(3)), tracks)
    window.settle(window.adjust())
    return window


def start(frames: Sequence[Tracks], T_first_cam: Array | None = None) -> Window | None:
    """A window whose newest view is the last of `frames`; None if they do not yet decide one."""
    rows = frames[0].rows_of(frames[-1].ids)
    before, now = frames[0].xy[rows[rows >= 0]], frames[-1].xy[rows >= 0]
    if len(frames) < 3 or len(now) < MIN_SHARED:
        return None
    if (angle := parallax(before, now, _TOLERANCE)) < _MIN_PARALLAX_RAD:
        return None
    shares = np.linspace(0.0, 1.0, min(_VIEWS, len(frames)))
    chosen = [frames[round(share * (len(frames) - 1))] for share in shares]
    tried = []
    for T_first_last in relative_poses(before, now, _TOLERANCE, _TOLERANCE):
        window, turn, way = (
            Window(T_first_cam),
            log_so3(T_first_last[:3, :3].copy()),
            T_first_last[:3, 3],
        )
        for share, tracks in zip(shares, chosen, strict=True):
            shift = share * way * 3.0 * angle * USUAL_DEPTH_M
            window.add(
                transform(_R_ODOM_FIRST @ exp_so3(share * turn), _R_ODOM_FIRST @ shift), tracks
            )
        errors = window.adjust(_WIDTHS)
        travel = window.views[-1].T_odom_cam[:3, 3]
        tried.append((robust_cost(errors), travel / np.linalg.norm(travel), window, errors))
    if not tried:
        return None
    cost, way, window, errors = min(tried, key=lambda each: each[0])
    rivals = [other[0] for other in tried if other[1] @ way < _SAME_COSINE]
    clear = min(rivals, default=np.inf) > _CLEAR_RATIO * cost or angle > _AMPLE_PARALLAX_RAD
    if not clear or np.mean(errors[~np.isnan(errors)] < MAX_ERROR) < _MIN_INLIER_SHARE:
        return None
    window.settle(errors)
    window.rescale(USUAL_DEPTH_M * window.typical_inverse_depth)
    return window if 2 * np.count_nonzero(window.known(frames[-1].ids)[0]) >= MIN_SHARED else None
