"""Chooses the keyframes whose images go to the server, and sends those when the link has room."""

from collections import deque

import numpy as np

from flock_slam.frontend.jpeg import USUAL_BYTES, JpegEncoder
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.messages import Keyframe, KeyframeImage
from flock_slam.model.samples import NS_PER_S

_BYTES_PER_S = 21_000
_MOST_CREDIT = 3 * USUAL_BYTES  # what a slow stretch saves up for a fast one
_GAP_S = 0.8
_NEW_VIEW = (0.15, 0.1)  # rad, m: a smaller change from the last image adds nothing
_URGENT_RAD = 0.4  # after such a turn, the gap is not waited out
_MOST_WAITING = 100  # 2 MB
_HEALTHY_BACKLOG = 6  # unacknowledged keyframes; with more, the link is theirs alone
_PACE_NS = NS_PER_S // 4  # between two images of a backlog


class ImageQueue:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._encoder = enabled, JpegEncoder()
        self._waiting: deque[KeyframeImage] = deque()
        # By camera: the last keyframe whose image was taken, and the credit in bytes as of then.
        self._last: dict[int, tuple[Keyframe, float]] = {}
        self._sent_ns: int | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    def offer(self, keyframe: Keyframe, image: Array, camera: int = 0) -> None:
        """Queue the keyframe's image, if one is due."""
        (last, left), credit = self._last.get(camera, (None, 0.0)), float(_MOST_CREDIT)
        if last is not None and last.run_id == keyframe.run_id:
            gap_s = (keyframe.stamp_ns - last.stamp_ns) / NS_PER_S
            credit = min(left + gap_s * _BYTES_PER_S, credit)
            step = inverse(last.odom_from_imu) @ keyframe.odom_from_imu
            turn, shift = angle_of(step), np.linalg.norm(step[:3, 3])
            is_new = turn > _NEW_VIEW[0] or shift > _NEW_VIEW[1]
            if credit < USUAL_BYTES or not is_new or (gap_s < _GAP_S and turn < _URGENT_RAD):
                return
        if not self._enabled:
            return
        jpeg = self._encoder.encode(image)
        self._last[camera] = keyframe, credit - len(jpeg)
        self._waiting.append(
            KeyframeImage(keyframe.agent, keyframe.run_id, keyframe.sequence, jpeg, camera)
        )
        if len(self._waiting) > _MOST_WAITING:  # thin them out, so that every stretch keeps some
            self._waiting = deque(list(self._waiting)[::2])

    def due(self, now_ns: int, unacknowledged_keyframes: int) -> list[KeyframeImage]:
        too_soon = self._sent_ns is not None and 0 <= now_ns - self._sent_ns < _PACE_NS
        if not self._waiting or too_soon or unacknowledged_keyframes > _HEALTHY_BACKLOG:
            return []
        self._sent_ns = now_ns
        return [self._waiting.popleft()]
