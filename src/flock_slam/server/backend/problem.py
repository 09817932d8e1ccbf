"""A visual-inertial adjustment as plain arrays, cut loose from the atlas."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.pnp import MIN_DEPTH_M
from flock_slam.geometry.similarity import stretched
from flock_slam.model.calibration import CalibrationEstimate, DepthBias
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.intrinsics import IntrinsicsCorrection, correction_sigmas
from flock_slam.server.map.run import Run

MAX_IMU_SPAN_S = 2.0
CAUCHY_WIDTH = 1.5  # standard deviations
FAR_OFF = 0.2  # in undistorted coordinates; the camera model may not hold so far from a feature
REST_SPEED_SIGMA = 0.02  # m/s
_REST_SIGMAS = (3e-4, 3e-4)  # rad, m
# The deviation of an odometry step: metres, and a share of its length. The filter sees motion
# between keyframes, so in flight its word steadies the scale of a young map. The last adjustment
# has all the data, and leaves it only what nothing else decides.
_ODOMETRY_IN_FLIGHT = (0.003, 0.15)  # a filter that starts early is some per cent off in scale
# A window at the edge of the map has only its own points for a ruler, and would drift in scale.
_ODOMETRY_EXPLORING = (0.0015, 0.01)
_CAMERA_ONLY_IN_FLIGHT = (0.003, 0.06)
_ODOMETRY_AT_LAST = (0.02, 0.3)
# Where the IMU joins two keyframes. The filter's steps share one error of scale, and a hundred of
# them would pass for a hundred witnesses.
_LOOSER_BESIDE_IMU = 5.0
_LEAST_SPAN_NS = 1_000_000  # of a link, whatever the time offset does
_ODOMETRY_RAD = 0.02
_NO_STEPS = np.empty((0, 7))


@dataclass(frozen=True)
class States:
    """Keyframes' poses (K, 4, 4), velocities (K, 3) and biases (K, 6)."""

    T_map_imu: Array
    velocity: Array
    bias: Array


@dataclass(frozen=True)
class Link:
    """What joins two consecutive keyframes of a run, given by their indices in the problem.

    `steps` are the IMU's; there are none over a long gap. `T_a_b`, with its `sigmas` (radians,
    metres), is the odometry. It is firm at rest, and otherwise loose, for it was made from these
    same measurements.
    """

    a: int
    b: int
    seconds: float
    steps: Array
    noise: ImuNoise
    gyro_spectrum: Array  # (3, 3); these two take the place of the densities in `noise`
    accel_spectrum: Array
    at_rest: bool
    T_a_b: Array
    sigmas: tuple[float, float]
    clipped: bool = False  # then the spectra are raised for this link alone


@dataclass(frozen=True)
class Observations:
    """Indices of keyframe and point (N,), in order of point, with `xy` (N, 2) and `sigma` (N,)."""

    keyframe: Array
    point: Array
    xy: Array
    sigma: Array
    shift: Array  # (N, 2): the part of `xy` that is the server's calibration
    depth: Array  # (N, 2): an inverse depth and one over its sigma, or zeros


@dataclass(frozen=True)
class CameraRun:
    """A run whose camera is to be refined. The arrays go by its keyframes in the problem."""

    calibration: CalibrationEstimate
    rows: Array  # their indices
    stamps_ns: Array
    offsets_s: Array  # from each stamp to the instant of its state
    gyro: Array  # (K, 3), at those instants
    baseline: Array = field(default_factory=lambda: np.zeros(2))  # as in `Run`


@dataclass(frozen=True)
class DepthRun:
    """A run whose depths' bias is to be refined, with its keyframes' indices in the problem."""

    bias: DepthBias
    rows: Array


@dataclass(frozen=True)
class Problem:
    keyframe_ids: Array  # increasing
    states: States
    T_imu_cam: Array  # (K, 4, 4)
    links: tuple[Link, ...]
    positions: Array
    observations: Observations
    inertial: Array  # (K,): whether each keyframe's run has an IMU
    sizes: Array  # (K,), as in the atlas
    lenses: dict[
        int, tuple[IntrinsicsCorrection, IntrinsicsCorrection]
    ]  # by first keyframe of a run with no IMU: value, sigmas
    fixed: int = 0  # so many of the first keyframes must not move: those of a saved map
    cameras: tuple[CameraRun, ...] = ()
    depths: tuple[DepthRun, ...] = ()
    # Pairs (N, 2) of keyframes with one state: a rig's first camera's, and a further camera's.
    ties: Array = field(default_factory=lambda: np.empty((0, 2), np.int64))
    runs: Array = field(default_factory=lambda: np.empty(0, np.int64))  # (K,)
    metric: Array = field(default_factory=lambda: np.empty(0, bool))  # (K,): of its odometry

    def points_cam(self) -> Array:
        """Each observation's point (N, 3), in its camera."""
        seen = self.observations
        T_cam_map = inverse(self.states.T_map_imu @ self.T_imu_cam)[seen.keyframe, :3]
        turned = np.einsum("nij,nj->ni", T_cam_map[..., :3], self.positions[seen.point])
        return np.asarray(turned + T_cam_map[..., 3])

    def errors(self) -> Array:
        """Observed less expected (N, 2); `FAR_OFF` for a point behind its camera."""
        points = self.points_cam()
        errors = self.observations.xy - points[:, :2] / np.maximum(points[:, 2:], MIN_DEPTH_M)
        return np.where(points[:, 2:] > MIN_DEPTH_M, errors, FAR_OFF)

    def depth_errors(self) -> Array:
        """Measured less expected inverse depths (N,), in sigmas; 0 where none is measured."""
        measured, weights = self.observations.depth.T
        return np.asarray(
            weights * (measured - 1 / np.maximum(self.points_cam()[:, 2], MIN_DEPTH_M))
        )

    def firsts(self) -> Array:
        """For each keyframe, the first of those that links join it to."""
        firsts = np.arange(len(self.keyframe_ids))
        for link in self.links:
            firsts[link.b] = firsts[link.a]
        return firsts

    def chains(self) -> list[list[Link]]:
        """The links, run by run."""
        chains: list[list[Link]] = []
        for link in self.links:
            if not chains or chains[-1][-1].b != link.a:
                chains.append([])
            chains[-1].append(link)
        return chains


def problem_of(
    atlas: Atlas,
    chains: list[Array],
    features: Array,
    points: Array,
    in_flight: bool = True,
    others: Sequence[int] = (),
) -> Problem:
    """The problem over `chains`, each of consecutive living keyframes of one run.

    Each of `features` is an observation of the same entry of `points`, which never decrease, and
    brings its keyframe along. So do `others`.
    """
    table, observers = atlas.keyframes, atlas.features.keyframe[features]
    is_first, included = np.diff(points, prepend=-1) > 0, np.zeros(len(table), bool)
    included[np.concatenate([*chains, observers, np.array(others, np.int64)])] = True
    ids, rows = np.flatnonzero(included), np.cumsum(included) - 1
    links = [link for chain in chains for link in links_of(atlas, chain, rows[chain], in_flight)]
    runs = {int(np.searchsorted(ids, chain[0])): atlas.run_of(chain[0]) for chain in chains}
    ties = np.column_stack([rows_in(ids, table.lead[ids]), np.arange(len(ids))])
    return Problem(
        ids,
        States(table.T_map_imu[ids], table.velocity[ids], table.bias[ids]),
        np.stack([run.T_imu_cam for run in atlas.runs])[table.run[ids]],
        tuple(links),
        atlas.points.position[points[is_first]],
        Observations(
            rows[observers],
            np.cumsum(is_first) - 1,
            atlas.features.xy.take(features, 0),
            atlas.features.sigma[features],
            atlas.features.shift.take(features, 0),
            atlas.features.depth.take(features, 0),
        ),
        atlas.inertial(ids),
        table.size[ids],
        {
            k: (run.lens, correction_sigmas(run.reach))
            for k, run in runs.items()
            if _refines_intrinsics(run, in_flight)
        },
        ties=ties[ties[:, 0] >= 0],
        runs=table.run[ids],
        metric=atlas.metric_odometry(ids),
    )


def _refines_intrinsics(run: Run, in_flight: bool) -> bool:
    """Of a camera with no IMU. A stereo pair's disparities would have to follow, and a depth
    camera's bias must settle first, or the focal length takes its place."""
    if run.rig.has_imu or run.baseline.any():
        return False
    return not (run.metric_odometry and in_flight)


def with_cameras(atlas: Atlas, problem: Problem, runs: Sequence[Run]) -> Problem:
    """The problem, with what can be refined of those `runs`.

    That is the camera of an inertial run, and the bias of any depths.
    """
    table, ids, seen = atlas.keyframes, problem.keyframe_ids, problem.observations
    ranged, cameras, depths = (
        set(problem.runs[seen.keyframe[seen.depth[:, 1] > 0]].tolist()),
        [],
        [],
    )
    for run in runs:
        if len(rows := np.flatnonzero(problem.runs == run.index)) <= 2:
            continue
        if run.index in ranged:
            depths.append(DepthRun(run.depth_bias, rows))
        if len(run.imu):
            own = ids[rows]
            gyro = run.imu.turn_rates(table.instants_ns(own))
            times = table.stamp_ns[own], table.offset_s[own]
            cameras.append(CameraRun(run.calibration, rows, *times, gyro, run.baseline))
    return replace(problem, cameras=tuple(cameras), depths=tuple(depths))


def rests_between(atlas: Atlas, first: int, last: int) -> bool:
    """Whether a run stood still all the way from one of its keyframes to a later one."""
    between = slice(first + 1, last + 1)
    table = atlas.keyframes
    return bool(table.at_rest[between][table.run[between] == table.run[last]].all())


def links_of(
    atlas: Atlas,
    chain: Array,
    rows: Array,
    in_flight: bool,
    exploring: bool = False,
    integrated: Container[int] = (),
) -> list[Link]:
    """Between consecutive living keyframes of one run, which are those `rows` of a problem.

    The links whose indices are in `integrated` get none of the IMU's steps.
    """
    table, run, lasts = atlas.keyframes, atlas.run_of(chain[0]), chain[1:]
    instants_ns, span = table.instants_ns(chain), slice(chain[0], chain[-1] + 1)
    ends_ns = np.maximum(instants_ns[1:], instants_ns[:-1] + _LEAST_SPAN_NS)
    seconds, sizes = (ends_ns - instants_ns[:-1]) / NS_PER_S, table.size[lasts]
    moves = np.cumsum((table.run[span] == run.index) & ~table.at_rest[span])[chain - chain[0]]
    steps = inverse(table.T_chain_imu[chain[:-1]]) @ table.T_chain_imu[lasts]
    steps, at_rest = stretched(steps, table.odom_scale[lasts]), moves[1:] == moves[:-1]
    inertial = _ODOMETRY_EXPLORING if exploring else _ODOMETRY_IN_FLIGHT
    steadying = inertial if run.rig.has_imu else _CAMERA_ONLY_IN_FLIGHT
    spans, (base_m, share) = np.maximum(seconds, 1.0), steadying if in_flight else _ODOMETRY_AT_LAST
    loose_m = base_m * spans * sizes + share * np.sqrt(np.square(steps[:, :3, 3]).sum(axis=1))
    joins = (seconds <= MAX_IMU_SPAN_S) & (len(run.imu) > 0)
    if not in_flight:
        loose_m[joins] *= _LOOSER_BESIDE_IMU
    sigmas_rad = np.where(at_rest, _REST_SIGMAS[0], _ODOMETRY_RAD * spans).tolist()
    sigmas_m = np.where(at_rest, _REST_SIGMAS[1] * sizes, loose_m).tolist()
    links, imu = [], run.imu
    columns = rows[:-1], rows[1:], instants_ns[:-1], ends_ns, seconds, at_rest, joins
    for k, each in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        a, b, start_ns, end_ns, span_s, rests, joined = each
        samples, gyro, accel, clipped = _NO_STEPS, imu.gyro_spectrum, run.accel_spectrum, False
        if joined and k not in integrated:
            samples, clipping = imu.steps(start_ns, end_ns), imu.clipping(start_ns, end_ns)
            if clipped := bool(np.count_nonzero(clipping)):
                gyro, accel = gyro + np.diag(clipping[:3]), accel + np.diag(clipping[3:])
        odometry = rests, steps[k], (sigmas_rad[k], sigmas_m[k])
        links.append(Link(a, b, span_s, samples, imu.noise, gyro, accel, *odometry, clipped))
    return links
