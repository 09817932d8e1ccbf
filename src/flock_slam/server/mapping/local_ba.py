"""Visual-inertial bundle adjustment of a run's newest keyframes, after every insertion.

It is ours and not GTSAM's because building even a small graph from Python costs ten times as much
as this whole solve.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.optim.bundle import nudge_pose
from flock_slam.optim.imu_factor import STATE_SIZE, ImuFactor
from flock_slam.server.backend.problem import REST_SPEED_SIGMA, Link, Problem, States, links_of
from flock_slam.server.lockstep import Steps, alone
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.points import refitted
from flock_slam.server.map.run import Run
from flock_slam.server.mapping.window_solver import (
    MOTION_ROWS,
    Motions,
    Window,
    gather_window,
    gauss_newton,
    motion_residual,
)

WINDOW = 10  # keyframes; the oldest keeps its pose
_ITERATIONS = 2
_BRISK_M_S = 1.0  # in a gentler flight the filter may be wrong about scale, and is no ruler
_KEPT_ERROR = 4.0  # standard deviations


def adjust_newest(atlas: Atlas, run: Run) -> None:
    """Adjust the run's newest keyframes and their points; all other keyframes stay put."""
    alone(adjusting_newest(atlas, run))


def adjusting_newest(atlas: Atlas, run: Run) -> Steps[None]:
    """`adjust_newest`, in steps."""
    table, window = atlas.keyframes, atlas.living(run)[-WINDOW:]
    if len(window) < 3:
        return
    brisk = np.linalg.norm(table.velocity[window], axis=1).max() > _BRISK_M_S
    exploring = bool(brisk and not table.revisits[window].any())
    motions = yield from _preintegrating(atlas, run, window, exploring)
    views = atlas.with_followers(window)
    slots = np.searchsorted(window, np.where(table.lead[views] < 0, views, table.lead[views]))
    seen, first = atlas.points_of(views[slots > 0]), table.first_feature[views]
    given = seen, views, slots, np.column_stack([first, first + table.feature_count[views]])
    points, observed = yield lambda: gather_window(atlas.graph, atlas.points.spread, *given)
    states = table.T_map_imu[window], table.velocity[window], table.bias[window]
    yield partial(gauss_newton, *states, motions, observed, _ITERATIONS)
    if np.isfinite(states[0].sum() + observed.positions.sum()):
        atlas.set_states(window, *states)
        atlas.set_positions(points[: observed.moving], observed.positions[: observed.moving])
        settled = np.sort(points[observed.moving :])
        yield from refitting(atlas, seen[rows_in(settled, seen) < 0], _KEPT_ERROR)


def refitting(atlas: Atlas, points: Array, max_error: float) -> Steps[None]:
    """`Atlas.refit`, in steps."""
    positions, spreads, fit = yield lambda: refitted(atlas.graph, points, max_error)
    atlas.place(points[fit], positions[fit], spreads[fit])
    atlas.refit(points[~fit], max_error)


def _preintegrating(atlas: Atlas, run: Run, window: Array, exploring: bool) -> Steps[Motions]:
    """Each link's IMU is integrated when it is new, and again when the samples after it are in."""
    instants, count = atlas.keyframes.instants_ns(window).tolist(), len(window) - 1
    keys = [(*instants[k : k + 2], k + 1 < count) for k in range(count)]
    spectrum, kept = run.preintegrated
    kept = {key: kept[key] for key in keys if key in kept and spectrum is run.accel_spectrum}
    old, biases = {k for k in range(count) if keys[k] in kept}, atlas.keyframes.bias[window]
    links = links_of(atlas, window, np.arange(len(window)), True, exploring, old)
    new = [k for k in range(count) if k not in old]
    kept |= yield lambda: {keys[k]: _imu_factor(links[k], biases[k]) for k in new}
    run.preintegrated = run.accel_spectrum, kept
    return _motions_of(links, [kept[key] for key in keys])


def _imu_factor(link: Link, bias: Array) -> ImuFactor:
    spectra = link.gyro_spectrum, link.accel_spectrum
    return ImuFactor.of(link.steps, bias, link.noise, spectra, link.seconds)


def _motions_of(links: Sequence[Link], factors: Sequence[ImuFactor]) -> Motions:
    *measured, roots = (np.array(x) for x in zip(*(vars(x).values() for x in factors), strict=True))
    whiten, rest = (
        np.zeros((len(links), MOTION_ROWS, MOTION_ROWS)),
        np.arange(STATE_SIZE, MOTION_ROWS),
    )
    weights = [(1 / x.sigmas[0], 1 / x.sigmas[1], x.at_rest / REST_SPEED_SIGMA) for x in links]
    whiten[:, :STATE_SIZE, :STATE_SIZE], whiten[:, rest, rest] = (
        roots,
        np.repeat(weights, 3, axis=1),
    )
    return Motions._make([*measured, np.array([link.T_a_b for link in links]), whiten])


def solve_window(problem: Problem, free: Array, iterations: int) -> tuple[States, Array]:
    """The same adjustment of a `Problem`'s keyframes `free`, which its links join in order."""
    states, seen = States(*(x.copy() for x in vars(problem.states).values())), problem.observations
    slots, (leads, followers) = np.full(len(problem.keyframe_ids), -1), problem.ties.T
    slots[free] = np.arange(len(free))
    slots[followers] = slots[leads]
    factors = [_imu_factor(link, states.bias[link.a]) for link in problem.links]
    scene = states.T_map_imu @ problem.T_imu_cam, slots, problem.positions.copy()
    measured = seen.keyframe, seen.point, seen.xy, seen.sigma**2, seen.depth.astype(float)
    own, window = [x[free] for x in vars(states).values()], Window(*scene, len(scene[2]), *measured)
    gauss_newton(own[0], own[1], own[2], _motions_of(problem.links, factors), window, iterations)
    states.T_map_imu[free], states.velocity[free], states.bias[free] = own
    states.T_map_imu[followers] = states.T_map_imu[leads]
    return states, window.positions


def nudge(states: States, k: int, error: Array) -> None:
    nudge_pose(states.T_map_imu[k], error)
    states.velocity[k] += error[6:9]
    states.bias[k] += error[9:]


class MotionFactor:
    """All that a `Link` says: IMU (9 rows), bias walk (6), odometry (6) and rest (3)."""

    def __init__(self, link: Link, bias: Array) -> None:
        self._both, self._motions = [link.a, link.b], _motions_of([link], [_imu_factor(link, bias)])

    def linearise(self, states: States) -> tuple[Array, Array]:
        """The whitened residual (24,), and its Jacobian (24, 30) by both states."""
        residual, J = self._evaluate(states)
        return self._motions.whiten[0] @ residual, self._motions.whiten[0] @ J

    def residual(self, states: States) -> Array:
        """The residual in its own units."""
        return self._evaluate(states)[0]

    def _evaluate(self, states: States) -> tuple[Array, Array]:
        poses, velocities, biases = (each[self._both] for each in vars(states).values())
        return motion_residual(self._motions, 0, poses, velocities, biases)
