"""A server together with the map that it began from, and the file that it keeps up to date."""

import fcntl
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from flock_slam.model.errors import MessageError, SettingsError, StoreError
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, Uplink
from flock_slam.model.range_messages import RangeReport
from flock_slam.model.ranges import Radios
from flock_slam.model.results import MapResult, StageTimer, untimed
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import decode, encode
from flock_slam.server.lockstep import Runner, in_turn
from flock_slam.server.loop_closing.place_recognition import Index
from flock_slam.server.server import Server
from flock_slam.store.journal import Entry, JournalWriter
from flock_slam.store.map_file import (
    Contents,
    append_to_journal,
    damaged,
    read_map_file,
    write_map_file,
)

# The file is made anew when its journal has grown by this share of the map. That bounds both the
# bytes written for each keyframe and the share of the map that a restart must work out again.
_JOURNAL_SHARE = 0.1
_SHORTEST_JOURNAL = 50
_NO_POSES = Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))


class MapStore:
    """`start` is a map to continue from, or only to localise in; it is never written.

    With a `file`, every keyframe is on disk there before it is acknowledged, and whatever that
    file already holds is taken up again. In the `background`, another thread writes it, and
    feedback must be had from `feedback`, which acknowledges only what that has written.
    """

    def __init__(
        self,
        settings: ServerSettings,
        start: Path | None = None,
        localize_only: bool = False,
        file: Path | None = None,
        timer: StageTimer = untimed,
        index: Index | None = None,
        radios: Radios | None = None,
        runner: Runner = in_turn,
        background: bool = False,
    ) -> None:
        check_start(start, localize_only, file)
        self.server = Server(settings, timer, index, radios, runner)
        self.inherited_runs = 0  # the first so many of a result's trajectories are `start`'s
        self.resumed = False
        self._start = start
        self.is_failing = False  # the last attempt to commit a keyframe did
        self._file = file
        self._origin: int | None = None
        self._frozen: tuple[Contents, MapResult] | None = None
        self._saved = self._journalled = 0  # keyframes
        self._writer: JournalWriter | None = None
        self._lock = None if file is None else _lock(file)
        try:
            self._begin(start, localize_only)
        except BaseException:
            self.close()
            raise
        self._writer = JournalWriter(file) if background and file is not None else None

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
        if self._lock is not None:
            os.close(self._lock)
        self._lock = self._writer = None

    def checkpoint(self) -> None:
        """Make the file anew from the maps as they stand, with an empty journal."""
        self._begin_checkpoint()
        if self._writer is not None:
            self._writer.flush()

    def tend(self) -> None:
        """Call between keyframes: a `checkpoint` if one is due."""
        due = self._journalled >= max(_SHORTEST_JOURNAL, _JOURNAL_SHARE * self._saved)
        if self._writer is not None and self._file is not None:
            self.is_failing = self._writer.failure is not None
            due |= bool(self._journalled) and not self._file.exists()
        if due:
            self._begin_checkpoint()
        if self._writer is not None:
            self._writer.check()

    def feedback(self, now_ns: int) -> list[Feedback]:
        """The server's."""
        messages = self.server.feedback(now_ns)
        unwritten = self._writer.first_unwritten() if self._writer and messages else {}
        firsts = (unwritten.get((each.agent, each.run_id)) for each in messages)
        return [
            each if first is None else replace(each, acknowledged=first)
            for each, first in zip(messages, firsts, strict=True)
        ]

    def _begin_checkpoint(self) -> None:
        if self._file is not None:
            self._journalled = 0  # after a failure too: to try at every keyframe would stall
            contents = self._contents()
            if self._writer is None:
                write_map_file(self._file, contents)
            else:
                self._writer.put(contents)
            self._saved = len(contents.arrays["keyframes.run"])

    def write(self, path: Path) -> None:
        """Write the maps as they stand to a map file of their own."""
        check_start(self._start, False, path)
        if self._file is not None and _same(path, self._file):
            return self.checkpoint()
        lock = None if self._file and _same(path.parent, self._file.parent) else _lock(path)
        try:
            write_map_file(path, self._contents())
        finally:
            if lock is not None:
                os.close(lock)

    def result(self, frames: bool = True) -> MapResult:
        """The server's; but one that only localises shows nothing of its own except poses."""
        result = self.server.result(frames)
        if self._frozen is None:
            return result
        saved = self._frozen[1]
        visitors = tuple(
            replace(each, keyframes=_NO_POSES, culled=_NO_POSES)
            for each in result.trajectories[self.inherited_runs :]
        )
        return replace(saved, trajectories=saved.trajectories + visitors)

    def _begin(self, start: Path | None, localize_only: bool) -> None:
        source, contents = start, None if start is None else read_map_file(start)
        self._origin = None if contents is None else contents.digest
        if contents is not None:  # what came over thin links left no map to continue in
            arrays = {k: v for k, v in contents.arrays.items() if not k.startswith("trail")}
            contents = replace(contents, arrays=arrays)
        if self._file is not None and self._file.exists():
            own = read_map_file(self._file)
            _check_resumable(self._file, own, start, self._origin, localize_only)
            runs = sum(len(own.arrays.get(name, ())) for name in ("runs.map", "ranges.metres"))
            if not localize_only and (runs or own.journal):
                source, contents, self._origin, self.resumed = self._file, own, own.origin, True
        if source is not None and contents is not None:
            self._load(source, contents, localize_only)
            runs = len(self.server.result(frames=False).trajectories)
            self.inherited_runs = contents.inherited_runs if self.resumed else runs
            if localize_only and not runs:
                raise StoreError(f"the map {source} is empty, so nothing can localise in it")
        if localize_only:
            self._frozen = self._contents(), self.server.result()
        elif self._file is not None:
            self.server.commit = self.server.commit_image = self._commit
        if self.resumed:
            with suppress(StoreError):  # a full disk must not keep it from starting
                self.checkpoint()
        else:
            self.checkpoint()

    def _load(self, path: Path, contents: Contents, fixed: bool) -> None:
        try:
            self.server.restore(contents.arrays)
        except StoreError as error:
            raise damaged(path, str(error)) from None
        for data in contents.journal:
            try:
                self.server.receive(
                    cast(Uplink, decode(data, Keyframe, KeyframeImage, RangeReport))
                )
            except MessageError as error:
                raise StoreError(
                    f"the map {path} was not closed, and its last keyframes cannot be read "
                    f"({error}); start and stop the server that wrote it once more"
                ) from None
        if fixed:
            self.server.pin()

    def _commit(self, message: Uplink) -> None:
        assert self._file is not None
        self.is_failing = True
        if self._writer is None:
            if not self._file.exists():  # deleted or moved while the server runs
                self.checkpoint()
            append_to_journal(self._file, encode(message))
        elif self._writer.failure is not None:
            self._journalled += not self._file.exists()  # so that `tend` makes it anew
            raise self._writer.failure
        elif isinstance(message, Keyframe):
            self._writer.put(
                Entry(encode(message), (message.agent, message.run_id), message.sequence)
            )
        else:
            self._writer.put(Entry(encode(message)))
            if isinstance(message, RangeReport):  # which is acknowledged at once
                self._writer.flush()
        self._journalled, self.is_failing = self._journalled + 1, False

    def _contents(self) -> Contents:
        if self._frozen is not None:
            return self._frozen[0]
        return Contents(self.server.save(), [], self.inherited_runs, self._origin)


def check_start(start: Path | None, localize_only: bool, file: Path | None) -> None:
    """Refuse a `start` that cannot serve when the maps go to `file`."""
    if localize_only and start is None:
        raise SettingsError("--localize-only needs a map to localise in; give --map FILE")
    if start is not None and file is not None and _same(start, file):
        raise SettingsError(
            f"--map {start} is never altered, but the result would replace it; give another --out"
        )


def _check_resumable(
    file: Path, own: Contents, start: Path | None, origin: int | None, localize_only: bool
) -> None:
    added = bool(own.journal) or len(own.arrays.get("runs.map", ())) > own.inherited_runs
    empty = not added and not own.inherited_runs
    if start is not None and not empty and (own.origin != origin or (localize_only and added)):
        raise SettingsError(
            f"{file} holds another map than {start}; leave out --map to continue that one, or "
            "give another --out"
        )


def _same(a: Path, b: Path) -> bool:
    return os.path.realpath(a) == os.path.realpath(b)


def _lock(file: Path) -> int:
    """The folder is what is locked, since the file in it is replaced now and then."""
    handle = os.open(file.parent, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise StoreError(
            f"another server is writing {file}; stop it, or give another --out"
        ) from None
    except OSError:
        pass  # some network file systems have no locks
    return handle
