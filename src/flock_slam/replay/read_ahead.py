"""Decodes a recording's next image on another core, while the agent works on this one."""

import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from flock_slam.model.samples import Frame


class ReadAhead:
    """One thread both runs and closes `frames`, as a bag's database demands."""

    def __init__(self, frames: Generator[Frame, None, None]) -> None:
        self._frames, self._thread = frames, ThreadPoolExecutor(1, "reader")
        self._coming = self._thread.submit(self._read)

    def take(self) -> tuple[Frame | None, float]:
        """The next frame, or None past the last, and the CPU seconds that it cost."""
        taken = self._coming.result()
        self._coming = self._thread.submit(self._read)
        return taken

    def close(self) -> None:
        with suppress(RuntimeError):  # it is closed already
            self._thread.submit(self._frames.close)
        self._thread.shutdown()

    def _read(self) -> tuple[Frame | None, float]:
        began_s = time.thread_time()
        return next(self._frames, None), time.thread_time() - began_s
