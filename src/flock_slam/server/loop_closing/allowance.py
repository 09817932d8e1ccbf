"""How much place recognition is done in flight, so that its cost stays bounded.

An image costs as much as ten keyframes. A few robots in separate maps get all that they ask for.
What is left out in flight is sought in the last optimisation, if maps are still apart.
"""

from collections import Counter, deque

from flock_slam.server.map.run import Run

_RECENT = 100  # keyframes, whose rigs count as flying
_FEW = 4  # more are a crowd
_FEW_MAPS = 12
_MANY_KEYFRAMES = 2000  # among more, a search costs twice as much
_LONGEST_STRIDE = 6  # from one of a run's keyframes that is sought to the next
# In images described. So many may be in hand, and a keyframe within one map earns so many.
_MOST_CREDIT, _FOR_LOOPS = 60.0, 0.03
# A crowd has less in hand, and all of it earns so many in the time in which each sends a keyframe.
_CROWD_CREDIT, _CROWD_FOR_LOOPS, _CROWD_FOR_MERGES = 6.0, 0.1, 1.0
_PATIENCE = 60  # keyframes of each rig since the last merge, for which a crowd is left to ORB


class Allowance:
    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_RECENT)
        self._unsought = Counter[int]()  # by run: keyframes since one was sought
        self._flying, self._maps, self._waited = 0, 1, 0.0
        self._credit, self._spent = _MOST_CREDIT, 0.0

    @property
    def is_crowd(self) -> bool:
        return self._flying > _FEW

    @property
    def is_free(self) -> bool:
        """Whether images are sought with no limit."""
        return self._maps > 1 and not self.is_crowd

    @property
    def for_merges(self) -> bool:
        """Whether images are sought in other maps at all."""
        return self.is_free or (self._maps > 1 and self._waited > _PATIENCE)

    @property
    def looks_back(self) -> bool:
        """Whether earlier keyframes are sought again. Many maps merge soon enough without."""
        return self.for_merges or 1 < self._maps <= _FEW_MAPS

    def note(self, run: Run, maps: int, keyframes: int) -> bool:
        """Count a run's new keyframe, and say whether its ORB features are to be sought."""
        self._recent.append(run.first.index)
        self._flying = len(set(self._recent))
        self._waited = 0.0 if maps < self._maps else self._waited + 1.0 / self._flying
        self._maps = maps
        if not self.is_crowd:
            self._credit = min(self._credit + _FOR_LOOPS, _MOST_CREDIT)
        else:
            earned = _CROWD_FOR_MERGES if self.for_merges else _CROWD_FOR_LOOPS
            self._credit = min(self._credit + earned / self._flying, _CROWD_CREDIT)
        self._unsought[run.index] += 1
        stride = max(-(-self._flying // _FEW), 2 if keyframes > _MANY_KEYFRAMES else 1)
        if self._unsought[run.index] < min(stride, _LONGEST_STRIDE):
            return False
        self._unsought[run.index] = 0
        return True

    def hasten(self, run: Run) -> None:
        """Have the run's next keyframe sought, since its last one has found something."""
        self._unsought[run.index] = _LONGEST_STRIDE

    def covers(self, effort: float) -> bool:
        """Whether more may be spent on images, after that much `effort` in all."""
        self._credit -= 0.0 if self.is_free else effort - self._spent
        self._spent = effort
        return self.is_free or self._credit > 0.0
