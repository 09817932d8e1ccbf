"""All observations of a map as one smart factor: linearised in bulk, with the points eliminated.

The reduced camera system is never formed, since that of a team is nearly dense. It is only applied
to vectors, at a cost in step with the observations (Agarwal et al., Bundle Adjustment in the Large,
2010). A pose's error is GTSAM's: a turn, then a shift, both on the right.
"""

from typing import NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.optim.bundle import invert_root
from flock_slam.server.backend.problem import CAUCHY_WIDTH, FAR_OFF, Problem

POSE_SIZE, BASE_SIZE = 6, 7
_POINT_PRIOR = 10.0  # of its distance; a firmer damping would hold the whole map's scale
_LONGEST_STEP = 0.5  # of a point, as a share of its distance


class Scene(NamedTuple):
    """What observations depend on. `lenses` (K, 2) are further `IntrinsicsCorrection`s."""

    T_map_imu: Array
    lenses: Array
    positions: Array


class Projections:
    """A problem's observations, with their sigmas multiplied by `inflation`."""

    def __init__(self, problem: Problem, inflation: Array) -> None:
        seen, self._T_imu_cam = problem.observations, np.ascontiguousarray(problem.T_imu_cam)
        self.keyframes = seen.keyframe
        self.starts = np.searchsorted(seen.point, np.arange(len(problem.positions) + 1))
        columns = seen.xy, seen.sigma * inflation, seen.depth[:, 0], seen.depth[:, 1] / inflation
        self._measured = np.column_stack(columns)
        self._rows = 3 if seen.depth[:, 1].any() else 2
        self._columns = POSE_SIZE + 2 * bool(problem.lenses)
        self._fixed = problem.fixed

    def cost(self, scene: Scene) -> float:
        """As GTSAM counts it: half the robust sum of squares."""
        return self._evaluated(scene, 0)[0]

    def linearised(self, scene: Scene, columns: Array) -> "ReducedSystem":
        """`columns` (K, 2) are where each keyframe's pose and lens begin, or -1 for no lens."""
        cost, *parts = self._evaluated(scene, len(self.keyframes))
        eyes = scene.T_map_imu[self.keyframes[self.starts[1:] - 1], :3, 3]
        ranges = np.maximum(np.linalg.norm(scene.positions - eyes, axis=1), MIN_DEPTH_M)
        return ReducedSystem(self, cost, parts, ranges, columns)

    def _evaluated(self, scene: Scene, count: int) -> tuple[float, Array, Array, Array]:
        residuals, J, B = (np.zeros((count, self._rows, *n)) for n in ((), (self._columns,), (3,)))
        T_cam_map = inverse(scene.T_map_imu @ self._T_imu_cam)
        given = T_cam_map, self._T_imu_cam, scene.lenses, scene.positions
        seen = self.keyframes, self.starts, self._measured, self._fixed
        return _evaluate(*given, *seen, residuals, J, B), residuals, J, B


class ReducedSystem:
    """The normal equations that observations give the states, with the points at their best."""

    def __init__(
        self, seen: Projections, cost: float, parts: list[Array], ranges: Array, columns: Array
    ) -> None:
        self.cost, self._seen, self._ranges, self._columns = cost, seen, ranges, columns
        self._residuals, self._J, self._B = parts
        self._roots = orthonormalise(self._B, seen.starts, (_POINT_PRIOR * ranges) ** -2.0)

    def neg_gradient(self, size: int) -> Array:
        return self._applied(np.zeros(size), 1.0)[0]

    def times(self, x: Array) -> Array:
        """The Hessian's product with a step of the states."""
        return -self._applied(x, 0.0)[0]

    def point_steps(self, x: Array) -> Array:
        """The steps (P, 3) that go with that of the states."""
        steps = np.einsum("pi,pij->pj", self._applied(x, 1.0)[1], self._roots)
        longest = _LONGEST_STEP * self._ranges
        return steps * (longest / np.maximum(np.linalg.norm(steps, axis=1), longest))[:, None]

    def coarsened(self, submaps: Array, by_base: Array) -> tuple[Array, Array]:
        """The Hessian's block (K, 8, 8) for each keyframe, and its blocks (S, S, 7, 7) for motions
        of the `submaps` (K,), each of which moves a keyframe's pose `by_base` (K, 6, 7)."""
        seen = self._seen
        return _coarsen(self._J, self._B, seen.keyframes, seen.starts, submaps, by_base)

    def _applied(self, x: Array, share: float) -> tuple[Array, Array]:
        seen, parts = self._seen, (self._residuals, self._J, self._B)
        return _apply(*parts, seen.keyframes, seen.starts, self._columns, x, share)


@fast_kernel
def _evaluate(
    T_cam_map: Array,
    T_imu_cam: Array,
    lenses: Array,
    positions: Array,
    keyframes: Array,
    starts: Array,
    measured: Array,
    fixed: int,
    residuals: Array,
    J: Array,
    B: Array,
) -> float:
    """The cost. Unless they are empty, it writes whitened residuals, and the Jacobians of what is
    expected by pose and lens (`J`) and by point (`B`)."""
    total, width = 0.0, CAUCHY_WIDTH**2
    for point in range(len(positions)):
        X = positions[point]
        for i in range(starts[point], starts[point + 1]):
            k, sigma, weight = keyframes[i], measured[i, 2], measured[i, 4]
            T, E = T_cam_map[k], T_imu_cam[k]
            a = T[0, 0] * X[0] + T[0, 1] * X[1] + T[0, 2] * X[2] + T[0, 3]
            b = T[1, 0] * X[0] + T[1, 1] * X[1] + T[1, 2] * X[2] + T[1, 3]
            c = T[2, 0] * X[0] + T[2, 1] * X[1] + T[2, 2] * X[2] + T[2, 3]
            rho = 1.0 / max(c, MIN_DEPTH_M)
            x, y = a * rho, b * rho
            square, focal, radial = x * x + y * y, 1.0 + lenses[k, 0], lenses[k, 1]
            gain = 1.0 + radial * square
            dx, dy = measured[i, 0] - focal * gain * x, measured[i, 1] - focal * gain * y
            usable = c > MIN_DEPTH_M and dx * dx + dy * dy < FAR_OFF**2
            miss = (dx * dx + dy * dy if usable else FAR_OFF**2) / sigma**2
            deep = (measured[i, 3] - rho) * weight
            total += np.log1p(miss / width) + (np.log1p(deep**2 / width) if weight else 0.0)
            if not (len(J) and usable):
                continue
            p = E[0, 0] * a + E[0, 1] * b + E[0, 2] * c + E[0, 3]  # the point, in the IMU's frame
            q = E[1, 0] * a + E[1, 1] * b + E[1, 2] * c + E[1, 3]
            r = E[2, 0] * a + E[2, 1] * b + E[2, 2] * c + E[2, 3]
            for row in range(J.shape[1]):
                if row < 2:
                    own, root = (y if row else x), 1.0 / (sigma * np.sqrt(1.0 + miss / width))
                    residuals[i, row] = root * (dy if row else dx)
                    u = root * focal * rho * (gain * (row == 0) + 2.0 * radial * own * x)
                    v = root * focal * rho * (gain * (row == 1) + 2.0 * radial * own * y)
                    w = -(u * x + v * y)
                    if J.shape[2] > POSE_SIZE:
                        J[i, row, 6], J[i, row, 7] = root * gain * own, root * focal * square * own
                else:
                    root = 1.0 / np.sqrt(1.0 + deep**2 / width)
                    residuals[i, row], u, v, w = root * deep, 0.0, 0.0, -root * weight * rho * rho
                for j in range(3):
                    B[i, row, j] = u * T[0, j] + v * T[1, j] + w * T[2, j]
                    J[i, row, 3 + j] = -(u * E[j, 0] + v * E[j, 1] + w * E[j, 2]) * (k >= fixed)
                u, v, w = J[i, row, 3], J[i, row, 4], J[i, row, 5]
                J[i, row, 0], J[i, row, 1], J[i, row, 2] = (
                    w * q - v * r,
                    u * r - w * p,
                    v * p - u * q,
                )
    return 0.5 * width * total


@fast_kernel
def orthonormalise(B: Array, starts: Array, information: Array) -> Array:
    """Multiply each point's rows of `B` by the inverse root of its Hessian; return those roots."""
    roots = np.zeros((len(information), 3, 3))
    for point in range(len(roots)):
        L = roots[point]
        L[0, 0] = L[1, 1] = L[2, 2] = information[point]
        for i in range(starts[point], starts[point + 1]):
            for row in range(B.shape[1]):
                for a in range(3):
                    for b in range(a + 1):
                        L[a, b] += B[i, row, a] * B[i, row, b]
        invert_root(L)
        for i in range(starts[point], starts[point + 1]):
            for row in range(B.shape[1]):
                u, v, w = B[i, row, 0], B[i, row, 1], B[i, row, 2]
                for a in range(3):
                    B[i, row, a] = L[a, 0] * u + L[a, 1] * v + L[a, 2] * w
    return roots


@fast_kernel
def _apply(
    residuals: Array,
    J: Array,
    B: Array,
    keyframes: Array,
    starts: Array,
    columns: Array,
    x: Array,
    share: float,
) -> tuple[Array, Array]:
    """J' (I - B B') e, and B' e for each point, where e is `share` of the residuals less J x."""
    y, taken = np.zeros(len(x)), np.empty((len(starts) - 1, 3))
    left, with_lens = np.empty((0, 3)), J.shape[2] > POSE_SIZE
    for point in range(len(taken)):
        first, u, v, w = starts[point], 0.0, 0.0, 0.0
        if starts[point + 1] - first > len(left):
            left = np.empty((starts[point + 1] - first, 3))
        for i in range(first, starts[point + 1]):
            at, lens = np.uint64(columns[keyframes[i], 0]), columns[keyframes[i], 1]
            for row in range(J.shape[1]):
                e = share * residuals[i, row]
                for j in range(POSE_SIZE):
                    e -= J[i, row, j] * x[at + np.uint64(j)]
                if with_lens and lens >= 0:
                    e -= J[i, row, 6] * x[lens] + J[i, row, 7] * x[lens + 1]
                left[i - first, row] = e
                u, v, w = u + B[i, row, 0] * e, v + B[i, row, 1] * e, w + B[i, row, 2] * e
        taken[point, 0], taken[point, 1], taken[point, 2] = u, v, w
        for i in range(first, starts[point + 1]):
            at, lens = np.uint64(columns[keyframes[i], 0]), columns[keyframes[i], 1]
            for row in range(J.shape[1]):
                e = left[i - first, row] - B[i, row, 0] * u - B[i, row, 1] * v - B[i, row, 2] * w
                for j in range(POSE_SIZE):
                    y[at + np.uint64(j)] += J[i, row, j] * e
                if with_lens and lens >= 0:
                    y[lens] += J[i, row, 6] * e
                    y[lens + 1] += J[i, row, 7] * e
    return y, taken


@fast_kernel
def _coarsen(
    J: Array, B: Array, keyframes: Array, starts: Array, submaps: Array, by_base: Array
) -> tuple[Array, Array]:
    """Of the submaps' blocks, only those on and below the diagonal are filled."""
    count, size = submaps.max() + 1, J.shape[2]
    own, coarse = np.zeros((len(submaps), 8, 8)), np.zeros((count, count, BASE_SIZE, BASE_SIZE))
    slots, seers = np.full(count, -1), np.empty(count, np.int64)
    W, G, coupling = np.empty((count, 3, BASE_SIZE)), np.empty(BASE_SIZE), np.empty((3, size))
    for point in range(len(starts) - 1):
        n = 0
        for i in range(starts[point], starts[point + 1]):
            k, submap = keyframes[i], submaps[keyframes[i]]
            if slots[submap] < 0:
                slots[submap], seers[n], n = n, submap, n + 1
                W[n - 1] = 0.0
            coupling[:] = 0.0
            for row in range(J.shape[1]):
                for a in range(BASE_SIZE):
                    G[a] = 0.0
                    for j in range(POSE_SIZE):
                        G[a] += J[i, row, j] * by_base[k, j, a]
                for a in range(BASE_SIZE):
                    for b in range(BASE_SIZE):
                        coarse[submap, submap, a, b] += G[a] * G[b]
                    for j in range(3):
                        W[slots[submap], j, a] += B[i, row, j] * G[a]
                for a in range(size):
                    for b in range(size):
                        own[k, a, b] += J[i, row, a] * J[i, row, b]
                    for j in range(3):
                        coupling[j, a] += B[i, row, j] * J[i, row, a]
            for j in range(3):
                for a in range(size):
                    for b in range(size):
                        own[k, a, b] -= coupling[j, a] * coupling[j, b]
        for m in range(n):
            for o in range(n):
                if seers[o] <= seers[m]:
                    block = coarse[seers[m], seers[o]]
                    for a in range(BASE_SIZE):
                        u, v, w = W[m, 0, a], W[m, 1, a], W[m, 2, a]
                        for b in range(BASE_SIZE):
                            block[a, b] -= u * W[o, 0, b] + v * W[o, 1, b] + w * W[o, 2, b]
            slots[seers[m]] = -1
    return own, coarse
