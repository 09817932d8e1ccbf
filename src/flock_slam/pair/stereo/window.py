"""One UAV's sliding window: both UAVs' keyframes, and its own points, IMU and ranges."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.model.ranges import Ranges
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import ImuSamples
from flock_slam.optim.imu_factor import ImuFactor
from flock_slam.pair.stereo.inertial import Chain, Prior, noise_between
from flock_slam.pair.stereo.observations import errors_of, in_cameras, triangulate

# Each UAV makes a keyframe of its first frame in each slot of the shared clock.
SLOT_NS = 250_000_000
SLOTS = 16  # in the window
KEPT_ERROR = 4.0  # standard deviations
_STALE_GYRO_BIAS = 0.005  # rad/s; a link is integrated again when the bias has moved this far
_COLUMNS = ("keys", "stamps_ns", "poses", "velocities", "biases")
_ROWS = ("track_ids", "descriptors", "placed", "points", "covariances")


def key_of(stamps_ns: Array | int, sides: Array | int) -> Array:
    """Keyframes are known by their slot and their UAV's side, which is 0 for the leader."""
    return np.asarray(2 * (stamps_ns // SLOT_NS) + sides)


class Window:
    """A column for each keyframe, by increasing key, and a row for each of this UAV's tracks.

    `poses` are `T_map_imu`. Velocities and biases mean something only in this UAV's own columns.
    `xy` and `weights` are the tables of `observations`.
    """

    def __init__(self, side: int, T_imu_cam: Array, antenna: Array, noise: ImuNoise) -> None:
        self.side, self.noise = side, noise
        self.T_imu_cams, self.antennas = np.array([T_imu_cam] * 2), np.array([antenna] * 2, float)
        self.keys, self.stamps_ns = np.empty(0, np.int64), np.empty(0, np.int64)
        self.poses = np.empty((0, 4, 4))
        self.velocities, self.biases = np.empty((0, 3)), np.empty((0, 6))
        self.track_ids, self.descriptors = np.empty(0, np.int64), np.empty((0, 4), np.uint64)
        self.placed = np.empty(0, bool)
        self.points, self.covariances = np.empty((0, 3)), np.empty((0, 3, 3))
        self.xy, self.weights = np.empty((0, 0, 2)), np.empty((0, 0))
        self.links: list[ImuFactor] = []
        self.prior = Prior.vague(np.eye(3), np.zeros(3))
        self.ranges = Ranges.join([])
        self._linked: dict[int, ImuFactor] = {}

    @property
    def own(self) -> Array:
        return np.flatnonzero(self.keys % 2 == self.side)

    @property
    def peers(self) -> Array:
        return np.flatnonzero(self.keys % 2 != self.side)

    @property
    def cameras(self) -> Array:
        return self.poses @ self.T_imu_cams[self.keys % 2]

    @property
    def chain(self) -> Chain:
        own = self.own
        return Chain(
            self.poses[own], self.velocities[own], self.biases[own], self.links, self.prior
        )

    @property
    def in_stereo(self) -> Array:
        """Which rows are points that the peer has seen too."""
        return self.placed & self.weights[:, self.peers].any(axis=1)

    def column_of(self, key: Array | int) -> int:
        """-1 if there is none."""
        return int(rows_in(self.keys, np.array([key]))[0])

    def depth_m(self) -> float:
        """The median depth of the points in the newest of its own keyframes that sees any."""
        for column in self.own[::-1]:
            if (seen := self.placed & (self.weights[:, column] > 0)).any():
                return float(
                    np.median(in_cameras(self.cameras[[column]], self.points[seen])[..., 2])
                )
        return 1.0

    def add_column(self, side: int, stamp_ns: int, pose: Array) -> int:
        """The column of that keyframe, which is made with `pose` if there is none."""
        key = key_of(stamp_ns, side)
        if (at := self.column_of(key)) < 0:
            at = int(np.searchsorted(self.keys, key))
            values: tuple[Array | float, ...] = (key, stamp_ns, pose, 0.0, 0.0)
            for name, value in zip(_COLUMNS, values, strict=True):
                setattr(self, name, np.insert(getattr(self, name), at, value, axis=0))
            self.xy = np.insert(self.xy, at, 0.0, axis=1)
            self.weights = np.insert(self.weights, at, 0.0, axis=1)
        return at

    def add_tracks(
        self, column: int, ids: Array, xy: Array, weights: Array, descriptors: Array
    ) -> None:
        """Enter what one of its own keyframes sees. New ids are higher than all before."""
        count = int((ids > self.track_ids.max(initial=-1)).sum())
        for name in (*_ROWS, "xy", "weights"):
            table = getattr(self, name)
            setattr(
                self,
                name,
                np.concatenate([table, np.zeros_like(table, shape=(count, *table.shape[1:]))]),
            )
        self.track_ids[len(self.track_ids) - count :] = ids[len(ids) - count :]
        rows = rows_in(self.track_ids, ids)
        rows, known = rows[rows >= 0], rows >= 0
        self.xy[rows, column], self.weights[rows, column] = xy[known], weights[known]
        self.descriptors[rows] = descriptors[known]

    def keep_columns(self, kept: Array) -> None:
        """Drop the other columns, and the tracks that only they saw."""
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[kept])
        self.xy, self.weights = self.xy[:, kept], self.weights[:, kept]
        rows = self.weights[:, self.own].any(axis=1)
        for name in (*_ROWS, "xy", "weights"):
            setattr(self, name, np.ascontiguousarray(getattr(self, name)[rows]))

    def slide(self, slots: int, remember: bool) -> None:
        """Keep the newest `slots`. With `remember`, what leaves is folded into the prior."""
        first_key = 2 * (self.keys[self.own[-1]] // 2 - slots + 1)
        while self.keys[self.own[0]] < first_key:
            if remember:
                self.prior = self.chain.prior_on_second(self.depth_m())
            self.links = self.links[1:]
            self.keep_columns(self.keys // 2 >= self.keys[self.own[1]] // 2)

    def link(self, imu: ImuSamples) -> None:
        """Bring the links up to date with the keyframes and their biases."""
        own, linked = self.own, {}
        for a, b in zip(own[:-1], own[1:], strict=True):
            link, bias = self._linked.get(end_ns := int(self.stamps_ns[b])), self.biases[a]
            if link is None or np.abs(link.bias - bias)[:3].max() > _STALE_GYRO_BIAS:
                span_ns = int(self.stamps_ns[a]), end_ns
                link = ImuFactor.of(
                    imu.steps(*span_ns), bias, noise_between(imu, *span_ns, self.noise)
                )
            linked[end_ns] = link
        self._linked, self.links = linked, list(linked.values())

    def place(self, rows: Array, least_angle_rad: float) -> Array:
        """Triangulate `rows` from all their observations; return which of them fit no one point."""
        cameras, xy, weights = self.cameras, self.xy[rows], self.weights[rows]
        points, covariances, angles = triangulate(cameras, xy, weights)
        wide = angles > least_angle_rad
        good = wide & (errors_of(cameras, points, xy, weights).max(axis=1) < KEPT_ERROR)
        self.placed[rows[good]] = True
        self.points[rows[good]], self.covariances[rows[good]] = points[good], covariances[good]
        return wide & ~good

    def prune(self) -> None:
        """Forget the peer's outlying observations, and unplace points whose own are outliers."""
        rows, peers = np.flatnonzero(self.placed), self.peers
        wrong = errors_of(self.cameras, self.points[rows], self.xy[rows], self.weights[rows])
        wrong = wrong > KEPT_ERROR
        misplaced = wrong[:, self.own].sum(axis=1) > 0
        self.weights[np.ix_(rows, peers)] *= ~(wrong[:, peers] | misplaced[:, None])
        self.placed[rows[misplaced]] = False

    def move(self, T_new_old: Array) -> None:
        """Restate the poses and points in another frame."""
        R = T_new_old[:3, :3]
        self.poses, self.velocities = T_new_old @ self.poses, self.velocities @ R.T
        self.points, self.covariances = (
            self.points @ R.T + T_new_old[:3, 3],
            R @ self.covariances @ R.T,
        )
