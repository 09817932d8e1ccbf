"""Matches keyframes again, where a loop or a merge may have brought them near new points."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.pnp import MAX_ERROR
from flock_slam.server.lockstep import Runner, together
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.mapping.association import rematching

_SPREADING = 8  # points found in a keyframe, with which those around it are searched too
_ALONG, _COVISIBLE = 2, 3  # that many on each side in its run, and in any run
_SLICE = 32  # keyframes


class Rematcher:
    """The search begins at a closure, and spreads only as far as it finds anything."""

    def __init__(self, atlas: Atlas, runner: Runner) -> None:
        self._atlas, self._runner = atlas, runner
        self._waiting: deque[int] = deque()
        self._reached: set[int] = set()
        self.pinned = 0  # keyframes with lower ids are left as they are

    def begin_at(self, keyframes: Iterable[int]) -> None:
        self._reached = set(self._waiting)
        for keyframe in keyframes:
            self._queue_around(keyframe, self._atlas.covisibility(keyframe))

    def work_off(self, count: int) -> None:
        taken = [self._waiting.popleft() for _ in range(min(count, len(self._waiting)))]
        results = self._search(np.array(taken, np.int64))
        fruitful = [k for k, found in results if isinstance(found, int) and found >= _SPREADING]
        rows = self._runner([partial(self._atlas.covisibility, k) for k in fruitful])
        for keyframe, shared in zip(fruitful, rows, strict=True):
            self._queue_around(keyframe, shared)

    def everywhere(self, map_id: int) -> Iterator[None]:
        """Search all of a map, a slice at each step."""
        keyframes = self._atlas.keyframes_in(map_id)[::-1]
        # Neighbours that are searched side by side would not see what the other has fused.
        for part in range(count := -(-len(keyframes) // _SLICE)):
            self._search(keyframes[part::count])
            yield
        self._waiting = deque(k for k in self._waiting if self._atlas.run_of(k).map_id != map_id)

    def _search(self, keyframes: Array) -> list[tuple[int, object]]:
        ids = keyframes[
            self._atlas.keyframes.alive[keyframes] & (keyframes >= self.pinned)
        ].tolist()
        found = together([rematching(self._atlas, k, MAX_ERROR) for k in ids], self._runner)
        return list(zip(ids, found, strict=True))

    def _queue_around(self, keyframe: int, shared: Array) -> None:
        own = self._atlas.living(self._atlas.run_of(keyframe))
        at = int(np.searchsorted(own, keyframe))
        shared[own] = 0
        near = [*own[max(at - _ALONG, 0) : at + _ALONG + 1], *strongest(shared, _COVISIBLE, 1)]
        new = [int(each) for each in near if each not in self._reached]
        self._reached.update(new)
        self._waiting += new
