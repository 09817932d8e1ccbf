"""How much place recognition a large team gets in flight, so that its cost stays bounded.

What is left out in flight is sought in the last optimisation, if maps are still apart.
"""

from collections import Counter, deque

from flock_slam.server.map.run import Run

_RECENT = 100  # keyframes, whose rigs count as flying
_FEW = 4  # so many get all that they ask for
_LONGEST_STRIDE = 6  # from one of a run's keyframes that is sought to the next
_IMAGES = 0.3  # that a crowd may have sought, in the time in which each sends a keyframe


class Allowance:
    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_RECENT)
        self._unsought = Counter[int]()  # by run: keyframes since one was sought
        self._flying, self._images = 0, 0.0

    @property
    def is_crowded(self) -> bool:
        return self._flying > _FEW

    def note(self, run: Run) -> bool:
        """Count a run's new keyframe, and say whether it is to be sought."""
        self._recent.append(run.first.index)
        self._flying = len(set(self._recent))
        self._images = min(self._images + _IMAGES / self._flying, 2.0)
        self._unsought[run.index] += 1
        if self._unsought[run.index] < min(-(-self._flying // _FEW), _LONGEST_STRIDE):
            return False
        self._unsought[run.index] = 0
        return True

    def take(self) -> bool:
        """Whether one more image may be sought now."""
        allowed = self._images >= 1.0
        self._images -= allowed
        return allowed or not self.is_crowded
