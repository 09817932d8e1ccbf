"""A mesher's sub-volumes, made and queued for the server. It needs no ROS."""

import secrets
from collections import deque
from dataclasses import replace

import numpy as np

from flock_slam.dense.measurement import Measurement
from flock_slam.dense.pieces import pieces_of
from flock_slam.dense.subvolumes import SubVolume, SubVolumes
from flock_slam.geometry.arrays import Array
from flock_slam.model.depth import DenseSettings
from flock_slam.model.mesh_messages import PieceReceipt, SubVolumePiece
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.wire import size_of

_POSE_GAP_NS = NS_PER_S // 25
_MARGIN_NS = 6 * NS_PER_S // 5  # of odometry around the depth, so that it spans a keyframe
_HELD_POSES = 500
_DEPTH_GAP_NS = NS_PER_S // 11
_PAUSE_NS = 2 * NS_PER_S  # with no depth, after which a sub-volume ends
_MOST_BYTES = 64 * 2**20
_IN_FLIGHT = 4
_RESEND_S = 5.0
_HEALTHY_BACKLOG = 3  # of the agent's unacknowledged keyframes; with more, the link is theirs


class PieceQueue:
    """Sends in order, a few at a time, at no more than `bytes_per_s`, until each has a receipt.

    Past `most_bytes`, every other sub-volume that waits is `dropped`: its neighbours overlap it.
    """

    def __init__(self, bytes_per_s: float, most_bytes: int = _MOST_BYTES) -> None:
        self.bytes = self.dropped = self.delivered = 0
        self._bytes_per_s, self._most_bytes = bytes_per_s, most_bytes
        self._pieces: dict[int, SubVolumePiece] = {}
        self._sent_s: dict[int, float] = {}
        self._free_s = 0.0

    def __len__(self) -> int:
        return len(self._pieces)

    def put(self, pieces: list[SubVolumePiece]) -> None:
        self._pieces |= {each.sequence: each for each in pieces}
        self.bytes += sum(map(size_of, pieces))
        while self.bytes > self._most_bytes:
            numbers = sorted({each.sub_volume for each in self._pieces.values()})
            going = set(numbers[1::2] or numbers)
            self.dropped += len(going)
            for each in [x for x in self._pieces.values() if x.sub_volume in going]:
                self._remove(each.sequence)

    def due(self, now_s: float, backlog: int) -> SubVolumePiece | None:
        """The piece to send now, if any. `backlog` counts the agent's unacknowledged keyframes."""
        if backlog > _HEALTHY_BACKLOG or now_s < self._free_s:
            return None
        for (sequence, piece), _ in zip(self._pieces.items(), range(_IN_FLIGHT), strict=False):
            if now_s - self._sent_s.get(sequence, -np.inf) >= _RESEND_S:
                self._sent_s[sequence] = now_s
                self._free_s = now_s + size_of(piece) / self._bytes_per_s
                return piece
        return None

    def acknowledge(self, sequence: int) -> None:
        if sequence in self._pieces:
            self.delivered += 1
            self._remove(sequence)

    def _remove(self, sequence: int) -> None:
        self.bytes -= size_of(self._pieces.pop(sequence))
        self._sent_s.pop(sequence, None)


class Sharing:
    """Fuses depth into sub-volumes. Each takes the odometry around it along, by which the server
    places it. Poses are the body's, and `T_base_imu` says where the IMU is on that."""

    def __init__(
        self, agent: str, settings: DenseSettings, T_base_imu: Array, bytes_per_s: float
    ) -> None:
        self.queue, self._run_id = PieceQueue(bytes_per_s), secrets.randbits(63)
        self._agent, self._settings, self._T_base_imu = agent, settings, T_base_imu
        self._parts, self._sequence = SubVolumes(settings), 0
        self._poses: deque[tuple[int, Array]] = deque(maxlen=_HELD_POSES)
        self._fused_ns: int | None = None

    def add_pose(self, stamp_ns: int, T_odom_base: Array) -> None:
        if not self._poses or stamp_ns - self._poses[-1][0] >= _POSE_GAP_NS:
            self._poses.append((stamp_ns, T_odom_base @ self._T_base_imu))
            if self._fused_ns is not None and stamp_ns - self._fused_ns > _PAUSE_NS:
                self.finish()

    def integrate(self, measurement: Measurement, T_odom_depth: Array) -> None:
        stamp_ns = measurement.stamp_ns
        if self._fused_ns is None or stamp_ns - self._fused_ns >= _DEPTH_GAP_NS:
            self._fused_ns = stamp_ns
            self._parts.integrate(measurement, T_odom_depth)
            self._queue(self._parts.add_keyframe(stamp_ns, T_odom_depth))

    def finish(self) -> None:
        self._queue(self._parts.finish())
        self._parts, self._fused_ns = SubVolumes(self._settings), None

    def start_over(self) -> None:
        """The poses that follow are in another frame."""
        self.finish()
        self._poses.clear()

    def receive(self, receipt: PieceReceipt) -> None:
        if (receipt.agent, receipt.run_id) == (self._agent, self._run_id):
            self.queue.acknowledge(receipt.sequence)

    def _queue(self, part: SubVolume | None) -> None:
        if part is None:
            return
        first_ns, last_ns = part.keyframes.stamps_ns[[0, -1]].tolist()
        near = [x for x in self._poses if first_ns - _MARGIN_NS <= x[0] <= last_ns + _MARGIN_NS]
        if not near:
            self.queue.dropped += 1
            return
        part = replace(part, keyframes=Trajectory(*map(np.array, zip(*near, strict=True))))
        voxel_m = self._settings.voxel_m
        pieces = pieces_of(part, voxel_m, self._agent, self._run_id, self._sequence)
        self._sequence += len(pieces)
        self.queue.put(pieces)
