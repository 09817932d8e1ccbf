"""Writes a map file in a thread of its own, so that the server never waits for the disk."""

import threading
from dataclasses import dataclass
from pathlib import Path

from flock_slam.model.errors import StoreError
from flock_slam.store.map_file import Contents, append_all_to_journal, write_map_file

_RETRY_S = 0.5


@dataclass(frozen=True, eq=False)
class Entry:
    """A message as it travelled. If it is a keyframe, `run` is its agent and run id."""

    data: bytes
    run: tuple[str, int] | None = None
    sequence: int = 0


class JournalWriter:
    """All entries that have gathered go in one transaction. Those that fail are tried again."""

    def __init__(self, path: Path) -> None:
        self._path, self._changed = path, threading.Condition()
        self._waiting: list[Entry | Contents] = []
        self._attempts, self._closing = 0, False
        self._complaint: StoreError | None = None
        self.failure: StoreError | None = None  # of the last attempt to append
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    def put(self, item: Entry | Contents) -> None:
        """`Contents` make the file anew, and must hold all entries that were put before."""
        with self._changed:
            earlier = (x for x in self._waiting if isinstance(item, Entry) or isinstance(x, Entry))
            self._waiting = [*earlier, item]
            self._changed.notify_all()

    def first_unwritten(self) -> dict[tuple[str, int], int]:
        """By run, the sequence number of the first keyframe that is not yet on disk."""
        entries = (each for each in reversed(self._waiting) if isinstance(each, Entry))
        return {each.run: each.sequence for each in entries if each.run is not None}

    def check(self) -> None:
        """Raise, once, why the file could not be made anew."""
        complaint, self._complaint = self._complaint, None
        if complaint is not None:
            raise complaint

    def flush(self) -> None:
        """Return when all is on disk; `StoreError` if it cannot be."""
        with self._changed:
            tried = self._attempts + 2  # the one under way may not have had all
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._waiting or self._attempts >= tried)
            if self._waiting and self.failure is not None:
                raise self.failure
        self.check()

    def close(self) -> None:
        """After one more attempt at what is left."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                if self.failure is not None and not self._closing:
                    self._changed.wait(_RETRY_S)
                self._changed.wait_for(lambda: self._waiting or self._closing)
                items, closing = self._waiting, self._closing
            done = set(map(id, self._written(items)))
            with self._changed:
                self._waiting = [each for each in self._waiting if id(each) not in done]
                self._attempts += 1
                self._changed.notify_all()

    def _written(self, items: list[Entry | Contents]) -> list[Entry | Contents]:
        """Those of `items` that need no further attempt."""
        entries, done = [each for each in items if isinstance(each, Entry)], []
        for at, contents in enumerate(items):
            if isinstance(contents, Contents):
                try:
                    write_map_file(self._path, contents)
                    entries, done = entries[at:], items[: at + 1]
                except StoreError as error:  # there may still be room for the journal
                    self._complaint, done = error, [contents]
        try:
            if entries:
                append_all_to_journal(self._path, [each.data for each in entries])
        except StoreError as error:
            self.failure = error
            return done
        self.failure = None
        return items
