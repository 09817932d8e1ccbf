"""What a track says about the camera poses that saw it.

A landmark is (x, y, inverse depth) in the frame of its anchor camera. A pose's error is six
numbers in the world frame, rotation first: the true pose is exp(error) times the estimate. With
that choice no Jacobian can tell one global position or heading from another, wherever it is
evaluated, so the filter stays consistent without first-estimate Jacobians.

A track's history is `seen` (C,) and `views` (C, 6) over C cameras: x, y, and the 2x2 matrix that
whitens an error in them.
"""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel

_MIN_INVERSE_DEPTH = 1e-3  # 1/m; anything farther is as good as infinitely far
# Without parallax a point is taken to be far, so that it says much of rotation and little of
# translation. This is the spread of that belief, in 1/m.
_INVERSE_DEPTH_SIGMA = 1.0
_MIN_FORWARD = 0.05  # depth in a camera, as a share of depth in the anchor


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

    False if the landmark is not in front of the camera.
    """
    transfer(T_world_anchor, T_world_cam, landmark, out)
    if not out[2, 0] > _MIN_FORWARD:
        return False
    scale = 1.0 / out[2, 0]
    x, y = out[0, 0] * scale, out[1, 0] * scale
    for j in range(10):
        dx = (out[0, j] - x * out[2, j]) * scale if j else view[0] - x
        dy = (out[1, j] - y * out[2, j]) * scale if j else view[1] - y
        out[0, j], out[1, j] = view[2] * dx + view[3] * dy, view[4] * dx + view[5] * dy
    return True


@fast_kernel
def _eliminate(rows: Array, count: int) -> None:
    """Householder reflections that make columns 1:4 of the first `count` rows triangular."""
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
def _triangulate(poses: Array, views: Array, seen: Array, anchor: int, landmark: Array) -> bool:
    """Gauss-Newton from infinity along the anchor's ray."""
    landmark[0], landmark[1], landmark[2] = views[anchor, 0], views[anchor, 1], 0.0
    out, n = np.empty((3, 10)), np.empty((3, 4))
    for _ in range(6):
        n[:] = 0.0  # the normal equations: right side, then matrix
        n[2, 0], n[2, 3] = -landmark[2] / _INVERSE_DEPTH_SIGMA**2, 1.0 / _INVERSE_DEPTH_SIGMA**2
        for c in range(len(seen)):
            if seen[c]:
                if not observe(poses[anchor], poses[c], landmark, views[c], out):
                    return False
                for i in range(3):
                    for j in range(4):
                        n[i, j] += out[0, i + 1] * out[0, j] + out[1, i + 1] * out[1, j]
        for k in range(2):
            for i in range(k + 1, 3):
                share = n[i, k + 1] / n[k, k + 1]
                for j in range(4):
                    n[i, j] -= share * n[k, j]
        d_rho = max(n[2, 0] / n[2, 3], _MIN_INVERSE_DEPTH - landmark[2])
        dy = (n[1, 0] - n[1, 3] * d_rho) / n[1, 2]
        landmark[0] += (n[0, 0] - n[0, 2] * dy - n[0, 3] * d_rho) / n[0, 1]
        landmark[1] += dy
        landmark[2] += d_rho
        if d_rho * d_rho * n[2, 3] < 1e-2:
            break
    return True


@fast_kernel
def linearise_track(
    poses: Array, views: Array, seen: Array, anchor: int, landmark: Array, rows: Array
) -> int:
    """Triangulate a track into `landmark`, write its equations to `rows`, and count them.

    `rows` is (2C + 1, 4 + 6C): residual, Jacobian by the landmark, Jacobian by the poses. Only
    the first three rows involve the landmark; the rest are the constraint of Mourikis and
    Roumeliotis, A Multi-State Constraint Kalman Filter (2007). A track that fits no point gives 0.
    """
    if not _triangulate(poses, views, seen, anchor, landmark):
        return 0
    out, count = np.empty((3, 10)), 1
    rows[:] = 0.0
    # The belief that points are far must not reach the poses: it would stretch their scale.
    # This row only keeps the landmark's Jacobian at full rank when there is no parallax.
    rows[0, 3] = 1e-3
    for c in range(len(seen)):
        if seen[c]:
            if not observe(poses[anchor], poses[c], landmark, views[c], out):
                return 0
            for i in range(2):
                for j in range(4):
                    rows[count, j] = out[i, j]
                for j in range(6):
                    rows[count, 4 + 6 * anchor + j] += out[i, 4 + j]
                    rows[count, 4 + 6 * c + j] -= out[i, 4 + j]
                count += 1
    _eliminate(rows, count)
    return count


@fast_kernel
def linearise_tracks(
    poses: Array, views: Array, seen: Array, anchors: Array
) -> tuple[Array, Array, Array]:
    """`linearise_track` for N tracks: landmarks (N, 3), rows (N, 2C + 1, 4 + 6C), counts (N,)."""
    landmarks, counts = np.zeros((len(seen), 3)), np.zeros(len(seen), np.int64)
    rows = np.zeros((len(seen), 2 * len(poses) + 1, 4 + 6 * len(poses)))
    for i in range(len(seen)):
        counts[i] = linearise_track(poses, views[i], seen[i], anchors[i], landmarks[i], rows[i])
    return landmarks, rows, counts
