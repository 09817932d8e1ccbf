"""What a track says about the camera poses that saw it.

A landmark is (x, y, inverse depth) in the frame of its anchor camera. A pose's error is six
numbers in the world frame, rotation first: the true pose is exp(error) times the estimate. With
that choice no Jacobian can tell one global position or heading from another, wherever it is
evaluated, so the filter stays consistent without first-estimate Jacobians.

A track's history is `seen` (C,) and `views` (C, 6) over C cameras: x, y, and the 2x2 matrix that
whitens an error in them. Views of `VIEW_SIZE` also say how they depend on the calibration.
Where depth is measured, `depths` (C, 2) are inverse depths and one over their sigmas, or zeros.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.image_warp import WARP_TERMS, warp_basis
from flock_slam.geometry.triangulation import MIN_FORWARD, triangulate_anchored

GAIN = 6  # whitens a shift of the image warp
_X, _TURN_RATE, _VELOCITY, _CURVATURE = 7, 11, 14, 17
POSITION = slice(_X, _X + 2)  # as the warp takes it
ROW = 9  # from -0.5 at the top of the image to 0.5 at the bottom
ROW_TIME = 10  # seconds from the camera's pose to the exposure of that row
TWIST = slice(_TURN_RATE, _VELOCITY + 3)  # the camera's turn rate and velocity, in its own frame
CURVATURE = slice(_CURVATURE, _CURVATURE + 6)  # xx, xy, yy: of the whitened column, then the row
WEIGHT_SLOPE = slice(CURVATURE.stop, CURVATURE.stop + 2)  # of the whitening's logarithm, by x and y
VIEW_SIZE = WEIGHT_SLOPE.stop
IMAGE_TERMS = 1 + WARP_TERMS  # the readout time, then the warp's
DEPTH_TERMS = 2  # a measured inverse depth's offset, and the error of its scale
FURTHER_TERMS = DEPTH_TERMS + 6  # those, then a further camera's extrinsics

_MIN_INVERSE_DEPTH = 1e-3  # 1/m; anything farther is as good as infinitely far
# Without parallax a point is taken to be far, so that it says much of rotation and little of
# translation. This is the spread of that belief, in 1/m.
_INVERSE_DEPTH_SIGMA = 1.0
_DEPTH_PRIOR = (0.0, _INVERSE_DEPTH_SIGMA, _MIN_INVERSE_DEPTH)


@fast_kernel
def transfer(T_world_anchor: Array, T_world_cam: Array, landmark: Array, out: Array) -> None:
    """Write `out` (3, 10): the landmark in the camera, times its inverse depth, and Jacobians.

    Column 0 is that vector, 1:4 its derivative by the landmark and 4:10 by the anchor's error.
    Its derivative by the camera's error is minus the latter.
    """
    A, C, rho = T_world_anchor, T_world_cam, landmark[2]
    X = A[0, 0] * landmark[0] + A[0, 1] * landmark[1] + A[0, 2] + rho * A[0, 3]
    Y = A[1, 0] * landmark[0] + A[1, 1] * landmark[1] + A[1, 2] + rho * A[1, 3]
    Z = A[2, 0] * landmark[0] + A[2, 1] * landmark[1] + A[2, 2] + rho * A[2, 3]
    for i in range(3):
        a, b, c = C[0, i], C[1, i], C[2, i]
        out[i, 0] = a * (X - rho * C[0, 3]) + b * (Y - rho * C[1, 3]) + c * (Z - rho * C[2, 3])
        out[i, 1] = a * A[0, 0] + b * A[1, 0] + c * A[2, 0]
        out[i, 2] = a * A[0, 1] + b * A[1, 1] + c * A[2, 1]
        out[i, 3] = a * (A[0, 3] - C[0, 3]) + b * (A[1, 3] - C[1, 3]) + c * (A[2, 3] - C[2, 3])
        out[i, 4], out[i, 5], out[i, 6] = c * Y - b * Z, a * Z - c * X, b * X - a * Y
        out[i, 7], out[i, 8], out[i, 9] = rho * a, rho * b, rho * c


@fast_kernel
def observe(
    T_world_anchor: Array, T_world_cam: Array, landmark: Array, view: Array, out: Array
) -> bool:
    """As `transfer`, but rows 0 and 1 become the whitened residual and the image's Jacobians.

    If `out` has `IMAGE_TERMS` more columns, they get the Jacobian by those.
    False if the landmark is not in front of the camera.
    """
    transfer(T_world_anchor, T_world_cam, landmark, out)
    calibrating, columns = out.shape[1] > 10 and len(view) == VIEW_SIZE, 10
    if len(view) == VIEW_SIZE:
        _roll_shutter(view, landmark[2], out)
        columns += calibrating
    if not out[2, 0] > MIN_FORWARD:
        return False
    scale, weight = 1.0 / out[2, 0], 1.0
    x, y = out[0, 0] * scale, out[1, 0] * scale
    ex, ey, a, b, c, d = view[0] - x, view[1] - y, view[2], view[3], view[4], view[5]
    if len(view) == VIEW_SIZE:
        # Jacobians are taken where the landmark is expected. Where it was measured, they would
        # hold the noise, and that would bias the focal length by a per cent or more.
        k = _CURVATURE
        weight = max(1.0 - view[k + 6] * ex - view[k + 7] * ey, 0.5)
        a, b = a - view[k] * ex - view[k + 1] * ey, b - view[k + 1] * ex - view[k + 2] * ey
        c, d = c - view[k + 3] * ex - view[k + 4] * ey, d - view[k + 4] * ex - view[k + 5] * ey
    out[0, 0] = 0.5 * weight * ((a + view[2]) * ex + (b + view[3]) * ey)
    out[1, 0] = 0.5 * weight * ((c + view[4]) * ex + (d + view[5]) * ey)
    for j in range(1, columns):
        dx, dy = (out[0, j] - x * out[2, j]) * scale, (out[1, j] - y * out[2, j]) * scale
        out[0, j], out[1, j] = weight * (a * dx + b * dy), weight * (c * dx + d * dy)
    if calibrating:
        gain, at = weight * view[GAIN], _X
        warp_basis(view[at] - out[0, 0] / gain, view[at + 1] - out[1, 0] / gain, out[:, 11:])
        for j in range(11, 10 + IMAGE_TERMS):
            out[0, j], out[1, j] = -gain * out[0, j], -gain * out[1, j]
    return True


@fast_kernel
def observe_depth(
    T_world_anchor: Array, T_world_cam: Array, landmark: Array, depth: Array, out: Array
) -> bool:
    """As `observe`, but only row 0 is written: of the inverse depth, and by `DEPTH_TERMS` too."""
    transfer(T_world_anchor, T_world_cam, landmark, out)
    if not out[2, 0] > MIN_FORWARD:
        return False
    weight, expected = depth[1], landmark[2] / out[2, 0]
    out[0, 0] = weight * (depth[0] - expected)
    for j in range(1, 10):
        out[0, j] = weight * ((j == 3) - expected * out[2, j]) / out[2, 0]
    out[0, 10], out[0, 11] = weight, weight * expected
    return True


@fast_kernel
def by_extrinsics(T_world_anchor: Array, T_world_cam: Array, J: Array) -> None:
    """Fill the last six columns of `J`, for an error on the right of both poses."""
    first = J.shape[1] - 6
    for i in range(len(J)):
        J[i, first:] = 0.0
        for T, sign in ((T_world_anchor, 1.0), (T_world_cam, -1.0)):
            for k in range(3):
                a, b = (k + 1) % 3, (k + 2) % 3
                turning = J[i, 4 + k] + J[i, 7 + a] * T[b, 3] - J[i, 7 + b] * T[a, 3]
                for j in range(3):
                    J[i, first + j] += sign * turning * T[k, j]
                    J[i, first + 3 + j] += sign * J[i, 7 + k] * T[k, j]


@fast_kernel
def _roll_shutter(view: Array, inverse_depth: float, out: Array) -> None:
    """Carry `transfer`'s vector to the instant of its row; column 10 is by the readout time.

    Only the camera's travel is left to do here: its turn has been taken out of the view.
    """
    w, v, seconds = _TURN_RATE, _VELOCITY, view[ROW_TIME]
    point = (out[0, 0], out[1, 0], out[2, 0])
    for i in range(3):
        a, b = (i + 1) % 3, (i + 2) % 3
        turning = point[a] * view[w + b] - point[b] * view[w + a]
        out[i, 0] -= seconds * view[v + i] * inverse_depth
        out[i, 3] -= seconds * view[v + i]
        if out.shape[1] > 10:
            out[i, 10] = view[ROW] * (turning - view[v + i] * inverse_depth)


@fast_kernel
def _project_onto_null_space(rows: Array, count: int) -> None:
    """Householder reflections that make columns 1:4 of the first `count` rows triangular.

    The rows past the third then lie in the left null space of the landmark's Jacobian.
    """
    v, along = np.empty(count), np.empty(rows.shape[1])
    for k in range(3):
        norm = 0.0
        for i in range(k, count):
            v[i] = rows[i, k + 1]
            norm += v[i] * v[i]
        norm = np.sqrt(norm) if v[k] >= 0 else -np.sqrt(norm)
        v[k] += norm
        weight = 1.0 / (norm * v[k] + 1e-300)
        along[:] = 0.0
        for i in range(k, count):
            for j in range(len(along)):
                along[j] += v[i] * rows[i, j]
        for i in range(k, count):
            share = weight * v[i]
            for j in range(len(along)):
                rows[i, j] -= share * along[j]


@fast_kernel
def _depth_prior(
    poses: Array, views: Array, depths: Array, seen: Array, anchor: int
) -> tuple[float, float, float]:
    """The best measured inverse depth, as the anchor would have it; or else the usual belief."""
    best, prior = 0.0, _DEPTH_PRIOR
    for c in range(len(depths)):
        if seen[c] and depths[c, 1] > best:
            A, C, rho, forward = poses[anchor], poses[c], depths[c, 0], 0.0
            for i in range(3):
                ray = C[i, 0] * views[c, 0] + C[i, 1] * views[c, 1] + C[i, 2]
                forward += A[i, 2] * (ray + rho * (C[i, 3] - A[i, 3]))
            if forward > MIN_FORWARD:
                best = depths[c, 1]
                prior = (rho / forward, 1.0 / (best * forward**2), _MIN_INVERSE_DEPTH)
    return prior


@fast_kernel
def linearise_track(
    poses: Array,
    views: Array,
    depths: Array,
    seen: Array,
    anchor: int,
    landmark: Array,
    rows: Array,
) -> int:
    """Triangulate a track into `landmark`, write its equations to `rows`, and count them.

    `rows` have the residual, then Jacobians by the landmark, by the image terms if the views have
    them, by the poses, and by `DEPTH_TERMS` unless `depths` is empty. Only the first three rows
    involve the landmark; the rest are the MSCKF's constraint. A track that fits no point gives 0.
    """
    prior = _depth_prior(poses, views, depths, seen, anchor)
    if not triangulate_anchored(poses, views, seen, anchor, prior, landmark):
        return 0
    first = 4 + (IMAGE_TERMS if views.shape[1] == VIEW_SIZE else 0)
    out, ranged, count = np.empty((3, 6 + first)), np.empty((3, 10 + DEPTH_TERMS)), 1
    # The belief that points are far must not reach the poses: it would stretch their scale.
    # This row only keeps the landmark's Jacobian at full rank when there is no parallax.
    rows[0, 3] = 1e-3
    for c in range(len(seen)):
        if not seen[c]:
            continue
        if not observe(poses[anchor], poses[c], landmark, views[c], out):
            return 0
        for i in range(2):
            _spread(out[i], rows[count], first + 6 * anchor, first + 6 * c, 4)
            count += 1
        if len(depths) and depths[c, 1] > 0.0:
            if not observe_depth(poses[anchor], poses[c], landmark, depths[c], ranged):
                return 0
            last = rows.shape[1] - DEPTH_TERMS
            _spread(ranged[0], rows[count], first + 6 * anchor, first + 6 * c, last)
            count += 1
    _project_onto_null_space(rows, count)
    return count


@fast_kernel
def _spread(J: Array, row: Array, anchor: int, camera: int, terms: int) -> None:
    """Write a row of `observe` into one of a track's equations, whose columns begin at those."""
    for j in range(4):
        row[j] = J[j]
    for j in range(6):
        row[anchor + j] += J[4 + j]
        row[camera + j] -= J[4 + j]
    for j in range(len(J) - 10):
        row[terms + j] = J[10 + j]


@fast_kernel
def _linearise_all(
    poses: Array, views: Array, depths: Array, seen: Array, anchors: Array, rows: Array
) -> tuple[Array, Array]:
    landmarks, counts = np.zeros((len(seen), 3)), np.zeros(len(seen), np.int64)
    for i in range(len(seen)):
        own = views[i], depths[i], seen[i], anchors[i]
        counts[i] = linearise_track(poses, own[0], own[1], own[2], own[3], landmarks[i], rows[i])
    return landmarks, counts


def linearise_tracks(
    poses: Array, views: Array, seen: Array, anchors: Array, depths: Array | None = None
) -> tuple[Array, Array, Array]:
    """`linearise_track` for N tracks: landmarks (N, 3), their rows, and counts (N,)."""
    ranged = depths is not None
    terms = IMAGE_TERMS * (views.shape[2] == VIEW_SIZE) + DEPTH_TERMS * ranged
    rows = np.zeros((len(seen), (2 + ranged) * len(poses) + 1, 4 + terms + 6 * len(poses)))
    depths = np.empty((len(seen), 0, 2)) if depths is None else depths
    landmarks, counts = _linearise_all(poses, views, depths, seen, anchors, rows)
    return landmarks, rows, counts
