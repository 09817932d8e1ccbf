"""How the state moves and what the cameras see of it, with Jacobians by its error."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.lie import hat, transform
from flock_slam.geometry.triangulation import triangulate_anchored
from flock_slam.pair.relative.state import (
    BASELINE,
    HEAD,
    INVERSE_DEPTH,
    LANDMARK,
    RATIO,
    ROTATION,
    SCALE,
    Observations,
    State,
    rays_of,
)

# The odometry's errors: A's and B's shift in the state's unit, then their turns, about A's axes.
SHIFT_A, SHIFT_B, TURN_A, TURN_B = (slice(start, start + 3) for start in (0, 3, 6, 9))
NEAREST_Z = 0.05  # of a ray that was 1 long: a landmark past this is beside or behind the camera
_ANCHOR_WEIGHT = 1e3  # of A's corner over B's: a landmark lies on A's ray
_NO_PRIOR = 1e3  # as the deviation of an inverse depth


def advance(
    state: State, step_a: Array, step_b: Array, steady_a: Array, steady_b: Array
) -> tuple[State, Array, Array]:
    """The state after each camera's `T_before_now`, and its Jacobians by state and by odometry.

    This closes the loop of transforms (Karrer et al. 2018, equations 5 to 10). The Jacobians by
    scale take the shifts `steady_a` and `steady_b` (3,) in place of the steps' own.
    """
    R_now_before, shift_a = step_a[:3, :3].T, step_a[:3, 3]
    scale, stretch, rho = state.scale, 1.0 + state.ratio, state.inverse_depths
    R_now_b = R_now_before @ state.R_a_b
    back_a, forth_b = -R_now_before @ shift_a, R_now_b @ step_b[:3, 3]
    steady_back_a, steady_forth_b = -R_now_before @ steady_a, R_now_b @ steady_b
    baseline = R_now_before @ state.baseline + scale * (stretch * forth_b + back_a)
    points = state.rays @ R_now_before.T + (scale * rho)[:, None] * back_a
    over_z = 1.0 / np.maximum(points[:, 2], NEAREST_Z)
    landmarks = state.landmarks.copy()
    landmarks[:, :2], landmarks[:, INVERSE_DEPTH] = points[:, :2] * over_z[:, None], rho * over_z

    F, G = np.eye(state.size), np.zeros((state.size, 12))
    F[BASELINE, BASELINE] = F[ROTATION, ROTATION] = R_now_before
    F[BASELINE, SCALE] = stretch * steady_forth_b + steady_back_a
    F[BASELINE, ROTATION] = -scale * stretch * hat(forth_b) @ R_now_before
    F[BASELINE, RATIO] = scale * steady_forth_b
    G[BASELINE, SHIFT_A], G[BASELINE, TURN_A] = -np.eye(3), -hat(baseline)
    G[BASELINE, SHIFT_B] = G[ROTATION, TURN_A] = G[ROTATION, TURN_B] = np.eye(3)

    by_point = np.zeros((len(rho), 3, 3))  # of (x, y, inverse depth)
    by_point[:, 0, 0] = by_point[:, 1, 1] = over_z
    by_point[:, :, 2] = -landmarks[:, :3] * over_z[:, None]
    own = by_point @ np.column_stack([R_now_before[:, :2], scale * back_a])
    own[:, INVERSE_DEPTH, INVERSE_DEPTH] += over_z
    rows = entries(len(rho))[:, :3]
    F[rows[:, :, None], rows[:, None, :]] = own
    F[rows, SCALE] = rho[:, None] * (by_point @ steady_back_a)
    G[rows, SHIFT_A] = -rho[:, None, None] * by_point
    G[rows, TURN_A] = -by_point @ _hats(points)
    return State(baseline, scale, R_now_b @ step_b[:3, :3], state.ratio, landmarks), F, G


def in_baselines(state: State) -> tuple[State, Array]:
    """The same state with the baseline as its unit of length, and the Jacobian of that change."""
    length = float(np.linalg.norm(state.baseline))
    bearing, landmarks = state.baseline / length, state.landmarks.copy()
    landmarks[:, INVERSE_DEPTH] *= length
    J, rows = np.eye(state.size), entries(len(landmarks))[:, INVERSE_DEPTH]
    J[BASELINE, BASELINE] = (np.eye(3) - np.outer(bearing, bearing)) / length
    J[SCALE, SCALE], J[SCALE, BASELINE] = 1.0 / length, -state.scale / length**2 * bearing
    J[rows, rows], J[rows, BASELINE] = length, np.outer(state.inverse_depths, bearing)
    return State(bearing, state.scale / length, state.R_a_b, state.ratio, landmarks), J


def observe(state: State) -> tuple[Array, Array]:
    """Each landmark's `xy` in A and then in B, (N, 4), and the Jacobian (N, 4, size)."""
    rho, count = state.inverse_depths, len(state.landmarks)
    xy_b, by_ray, from_b = _in_b(state, state.rays, rho)
    own = np.zeros((count, 4, LANDMARK))
    own[:, 0, 0] = own[:, 1, 1] = own[:, 2, 3] = own[:, 3, 4] = 1.0
    own[:, 2:, :2], own[:, 2:, INVERSE_DEPTH] = by_ray[:, :, :2], -by_ray @ state.baseline
    H = np.zeros((count, 4, state.size))
    H[np.arange(count)[:, None, None], np.arange(4)[:, None], entries(count)[:, None]] = own
    H[:, 2:, BASELINE] = -rho[:, None, None] * by_ray
    H[:, 2:, ROTATION] = by_ray @ _hats(from_b)
    return np.hstack([state.landmarks[:, :2], xy_b + state.landmarks[:, 3:]]), H


def triangulate(
    R_a_b: Array, baseline: Array, seen: Observations, usual: float = 0.0, spread_px: float = 0.0
) -> tuple[Array, Array]:
    """Inverse depths in A (N,), none below zero, and by how many pixels each then misses in B.

    Where a parallax is small beside `spread_px`, its inverse depth leans to the `usual` one.
    """
    cameras = np.array([np.eye(4), transform(R_a_b, baseline)])
    pixel_sizes = np.maximum(seen.pixel_sizes[:, 0], seen.pixel_sizes[:, 2]).astype(float)
    prior = (float(usual), float(usual / spread_px) if usual and spread_px else _NO_PRIOR, 0.0)
    return _triangulate(cameras, np.ascontiguousarray(seen.xy, float), pixel_sizes, prior)


@fast_kernel
def _triangulate(
    cameras: Array, xy: Array, pixel_sizes: Array, prior: tuple[float, float, float]
) -> tuple[Array, Array]:
    rho, misses = np.full(len(xy), prior[0]), np.full(len(xy), np.inf)
    views, both, landmark, in_b = np.zeros((2, 6)), np.ones(2, np.bool_), np.empty(3), np.empty(3)
    for i in range(len(xy)):
        for k in range(2):
            views[k, 0], views[k, 1] = xy[i, 2 * k], xy[i, 2 * k + 1]
            views[k, 2] = views[k, 5] = (1.0 if k else _ANCHOR_WEIGHT) / pixel_sizes[i]
        if not triangulate_anchored(cameras, views, both, 0, prior, landmark):
            continue
        B, rho[i] = cameras[1], landmark[2]
        for j in range(3):
            in_b[j] = B[2, j] * (1.0 - rho[i] * B[2, 3])
            for k in range(2):
                in_b[j] += B[k, j] * (xy[i, k] - rho[i] * B[k, 3])
        if in_b[2] > NEAREST_Z:
            gap = np.hypot(in_b[0] / in_b[2] - xy[i, 2], in_b[1] / in_b[2] - xy[i, 3])
            misses[i] = gap / pixel_sizes[i]
    return rho, misses


def epipolar_misses(state: State, seen: Observations, inverse_depths: Array) -> tuple[Array, Array]:
    """How far each match is off its epipolar line in B, and the Jacobian (N, HEAD) of the line.

    This is `observe` with each landmark eliminated. The unit is the pixel, of both images together.
    """
    xy_b, by_ray, from_b = _in_b(state, rays_of(seen.xy[:, :2]), inverse_depths)
    along = by_ray @ state.baseline + 1e-12  # with no baseline, any direction serves
    normals = along[:, ::-1] * (1.0, -1.0) / np.hypot(along[:, :1], along[:, 1:])
    across = (normals[:, :, None] * by_ray).sum(axis=1)
    H = np.zeros((len(seen), HEAD))
    H[:, BASELINE] = -inverse_depths[:, None] * across
    H[:, ROTATION] = (across[:, None] @ _hats(from_b))[:, 0]
    sizes = seen.pixel_sizes
    pixel = np.sqrt(0.5 * ((across[:, :2] ** 2).sum(axis=1) * sizes[:, 0] ** 2 + sizes[:, 2] ** 2))
    return (normals * (seen.xy[:, 2:] - xy_b)).sum(axis=1) / pixel, H / pixel[:, None]


def _in_b(state: State, rays: Array, inverse_depths: Array) -> tuple[Array, Array, Array]:
    """Points' `xy` in B; its Jacobian (N, 2, 3) by their rays from B along A's axes; those rays."""
    from_b, R_b_a = rays - inverse_depths[:, None] * state.baseline, state.R_a_b.T
    points = from_b @ state.R_a_b
    over_z = 1.0 / np.maximum(points[:, 2], NEAREST_Z)
    xy_b = points[:, :2] * over_z[:, None]
    return xy_b, (R_b_a[:2] - xy_b[:, :, None] * R_b_a[2]) * over_z[:, None, None], from_b


@fast_kernel
def sparse_times(sparse: Array, dense: Array) -> Array:
    """`sparse @ dense`, where most of `sparse` is zero."""
    out = np.zeros((sparse.shape[0], dense.shape[1]))
    for i in range(sparse.shape[0]):
        for k in range(sparse.shape[1]):
            factor = sparse[i, k]
            if factor != 0.0:
                for j in range(dense.shape[1]):
                    out[i, j] += factor * dense[k, j]
    return out


def sandwich(sparse: Array, symmetric: Array) -> Array:
    """`sparse @ symmetric @ sparse.T`."""
    return sparse_times(sparse, np.ascontiguousarray(sparse_times(sparse, symmetric).T))


def entries(count: int) -> Array:
    """Where each landmark's entries (N, 5) are in the error."""
    return np.arange(HEAD, HEAD + LANDMARK * count).reshape(count, LANDMARK)


def _hats(vectors: Array) -> Array:
    hats = np.zeros((len(vectors), 3, 3))
    hats[:, 2, 1], hats[:, 0, 2], hats[:, 1, 0] = vectors.T
    return hats - hats.transpose(0, 2, 1)
