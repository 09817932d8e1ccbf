"""CPU time by stage."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """A `StageTimer` of this thread's CPU. Time in a nested stage counts for that stage alone."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open: list[str] = []
        self._since_s = 0.0

    @property
    def total_s(self) -> float:
        return sum(self.seconds.values())

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        self._settle()
        self._open.append(stage)
        try:
            yield
        finally:
            self._settle()
            self._open.pop()

    def _settle(self) -> None:
        now_s = time.thread_time()
        if self._open:
            self.seconds[self._open[-1]] += now_s - self._since_s
        self._since_s = now_s
