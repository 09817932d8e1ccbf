"""Keeps one UAV's window: fills it, solves it with the peer, and starts or parts as it must."""

from copy import deepcopy
from zlib import crc32

import numpy as np

from flock_slam.agent.msckf.state import Motion
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.pair.stereo.association import guess_depths, match_across, place_by_motion
from flock_slam.pair.stereo.consensus import Penalty, solve_round
from flock_slam.pair.stereo.messages import StereoConsensus, StereoKeyframe, StereoMessage
from flock_slam.pair.stereo.start import MIN_POINTS, START_SLOTS, adopt_map, found_map, locate_peer
from flock_slam.pair.stereo.tracking import PoseFilter
from flock_slam.pair.stereo.views import View
from flock_slam.pair.stereo.window import SLOT_NS, SLOTS, Window, key_of

PATIENCE_NS = NS_PER_S  # without a round from the peer, before it counts as lost
_WAITING_SLOTS = START_SLOTS + 2  # kept before a start, so that the peer's late keyframes fit in


class Mapper:
    """`filter` is None, and `map_id` 0, until there is a map. `penalty` is None unless paired.

    Two UAVs with one `map_id` work in one frame. One that goes on alone draws a new id. Of two with
    different ids, the leader locates the follower, which adopts its map; one with none adopts any.
    """

    def __init__(self, name: str, window: Window) -> None:
        self.window, self.map_id, self._name = window, 0, name
        self.filter: PoseFilter | None = None
        self.penalty: Penalty | None = None
        self.lacking = "keyframes from both UAVs"  # for a start
        self.starts = 0  # how often the pose has begun afresh
        self._views: dict[int, View] = {}  # the peer's, by key
        self._unmatched: set[int] = set()
        self._round: StereoConsensus | None = None  # the peer's newest, if not yet used
        self._round_ns = self._heard_ns = 0
        self._T_map_last: Array | None = None

    def receive(self, message: StereoMessage) -> None:
        peer = 1 - self.window.side
        self.window.T_imu_cams[peer], self.window.antennas[peer] = (
            message.imu_from_camera,
            message.antenna,
        )
        if isinstance(message, StereoKeyframe):
            key = int(key_of(message.stamp_ns, peer))
            self._views[key] = View.of(message)
            self._unmatched.add(key)
        elif message.stamp_ns > self._round_ns:
            self._round, self._round_ns = message, message.stamp_ns

    def add_keyframe(
        self, stamp_ns: int, tracks: Tracks, sigma: float, descriptors: Array, imu: ImuSamples
    ) -> Array:
        """Enter this UAV's keyframe; return the ids of the tracks that fit no fixed point."""
        window, motion = self.window, self.filter.motion if self.filter else None
        column = window.add_column(
            window.side, stamp_ns, motion.T_odom_imu if motion else np.eye(4)
        )
        window.add_tracks(
            column, tracks.ids, tracks.xy, np.full(len(tracks), sigma**-2.0), descriptors
        )
        oldest = key_of(stamp_ns - SLOTS * SLOT_NS, 0)
        self._views = {key: view for key, view in self._views.items() if key > oldest}
        self._unmatched &= self._views.keys()
        if motion is None:
            window.slide(_WAITING_SLOTS, remember=False)
            return np.empty(0, np.int64)
        window.velocities[column], window.biases[column] = motion.v, motion.bias
        window.link(imu)
        window.slide(SLOTS, remember=True)
        window.prune()
        outliers = place_by_motion(window)
        guess_depths(window)
        return outliers

    def seek_peer(self, imu: ImuSamples) -> None:
        """Found a map with the peer, or find the peer in this one, if that falls to this UAV."""
        window = self.window
        if self.penalty is not None or not self._views:
            return
        peer_has_map, leads = bool(self._views[max(self._views)].keyframe.map_id), window.side == 0
        if self.filter is not None:
            if leads or not peer_has_map:
                locate_peer(window, self._views)
        elif leads and not peer_has_map:
            trial = deepcopy(window)
            try:
                lacking = found_map(trial, self._views, imu, self._T_map_last)
            except np.linalg.LinAlgError:
                lacking = "a textured scene that both cameras see"
            self.lacking = lacking or self.lacking
            if lacking is None:
                self._begin(trial, self._new_id())

    def listen(self, now_ns: int, imu: ImuSamples) -> None:
        """Take up the peer's newest round, and its map if that is to be the common one."""
        message, self._round = self._round, None
        if message is None:
            return
        if message.map_id == self.map_id:
            self.penalty, self._heard_ns = Penalty(message, self.window), now_ns
        elif self.filter is None or self.window.side == 1:
            trial, penalty = deepcopy(self.window), Penalty(message, self.window)
            try:
                adopted = adopt_map(trial, penalty, self._views, imu)
            except np.linalg.LinAlgError:
                adopted = False
            if adopted:
                self._begin(trial, message.map_id)
                self.penalty, self._heard_ns = penalty, now_ns

    def reason_to_part(self, now_ns: int) -> str | None:
        if self.penalty is None:
            return None
        if now_ns - self._heard_ns > PATIENCE_NS:
            return f"it has been silent for {PATIENCE_NS / NS_PER_S:g} s"
        if self.window.in_stereo.sum() < MIN_POINTS // 2:
            return "the two cameras no longer see the same points"
        return None

    def part(self) -> None:
        """Go on alone."""
        self.window.keep_columns(self.window.own)
        self.penalty, self.map_id, self._views = None, self._new_id(), {}

    def give_up(self) -> None:
        """Drop the map, and wait for a new start."""
        assert self.filter is not None
        self._T_map_last = self.filter.motion.T_odom_imu
        self.window.keep_columns(np.empty(0, np.int64))
        self.filter, self.penalty, self.map_id = None, None, 0

    def solve(self, imu: ImuSamples) -> Array:
        """One round, which the filter follows; return its duals."""
        assert self.filter is not None
        if self.penalty is not None:
            self._enter_peer(self.penalty)
        window = self.window
        window.link(imu)
        newest = window.own[-1]
        T_old, velocity = window.poses[newest].copy(), window.velocities[newest].copy()
        duals = solve_round(window, self.penalty)
        faster = window.velocities[newest] - velocity
        T_new_old = window.poses[newest] @ inverse(T_old)
        self.filter.follow(T_new_old, faster, window.biases[newest], window.depth_m())
        return duals

    @property
    def motion(self) -> Motion | None:
        return self.filter.motion if self.filter else None

    def _enter_peer(self, penalty: Penalty) -> None:
        """Give columns to the peer's keyframes, even to those whose own message was lost."""
        window, peer = self.window, 1 - self.window.side
        first, last = window.keys[window.own[[0, -1]]] // 2
        for key, stamp_ns, pose in zip(
            penalty.keys, penalty.message.stamps_ns, penalty.poses, strict=True
        ):
            if key % 2 == peer and first <= key // 2 <= last:
                window.add_column(peer, int(stamp_ns), pose)
        for key in sorted(self._unmatched & self._views.keys()):
            keyframe = self._views[key].keyframe
            posed = keyframe.map_id == self.map_id or window.column_of(key) >= 0
            if posed and first <= key // 2 <= last:
                column = window.add_column(peer, keyframe.stamp_ns, keyframe.map_from_imu)
                match_across(window, column, self._views[key].features)
                self._unmatched.remove(key)

    def _begin(self, window: Window, map_id: int) -> None:
        k = window.own[-1]
        self.window, self.map_id, self.starts = window, map_id, self.starts + 1
        self.filter = PoseFilter(
            int(window.stamps_ns[k]), window.poses[k], window.velocities[k], window.biases[k]
        )

    def _new_id(self) -> int:
        return crc32(f"{self._name} {self.window.stamps_ns[-1]} {self.map_id}".encode()) or 1
