"""`map.flock`: an SQLite file of named arrays, and a journal of the keyframes since they were made.

The arrays are replaced only by renaming a whole new file into place, and each keyframe is one
transaction. So a crash or a full disk leaves the file as it was after some whole keyframe.
"""

import json
import os
import shutil
import sqlite3
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flock_slam import __version__
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import StoreError

FORMAT_VERSION = 2
_APPLICATION_ID = b"FLOK"
_MAGIC = b"SQLite format 3\0"
_HEADER_BYTES = 100
_PART_BYTES = 2**24  # SQLite holds no blob of more than 1 GB
_SCHEMA = f"""
PRAGMA application_id = {int.from_bytes(_APPLICATION_ID, "big")};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE about (json TEXT NOT NULL, crc32 INTEGER NOT NULL);
CREATE TABLE arrays (name TEXT NOT NULL, part INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE journal (id INTEGER PRIMARY KEY, message BLOB NOT NULL, crc32 INTEGER NOT NULL);
"""


@dataclass(frozen=True)
class Contents:
    """The first `inherited_runs` came from the map whose `digest` is `origin`, if there was one.

    The `journal` holds keyframes as they travelled, each with its own protocol version. It is
    empty unless the server that wrote the file is still running or was killed.
    """

    arrays: Mapping[str, Array]
    journal: list[bytes] = field(default_factory=list)
    inherited_runs: int = 0
    origin: int | None = None

    @property
    def digest(self) -> int:
        """Tells one map from another, whatever its file is called."""
        crc = 0
        for data in [*(self.arrays[name].tobytes() for name in sorted(self.arrays)), *self.journal]:
            crc = zlib.crc32(data, crc)
        return crc


def write_map_file(path: Path, contents: Contents) -> None:
    """Put a new file at `path`, whole and on disk, or leave what was there."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with _writing(path):
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as database:
                database.executescript("PRAGMA journal_mode = MEMORY;" + _SCHEMA)
                _insert(database, contents)
                database.commit()
            _settle(path)
            os.replace(partial, path)
            _sync_folder(path.parent)
    finally:
        with suppress(OSError):
            partial.unlink()


def append_to_journal(path: Path, message: bytes) -> None:
    """Return only when `message` is on disk."""
    append_all_to_journal(path, [message])


def append_all_to_journal(path: Path, messages: Sequence[bytes]) -> None:
    """In one transaction."""
    with _writing(path), closing(_connect(path, "rw")) as database:
        database.execute("PRAGMA synchronous = EXTRA")
        with database:
            _insert_messages(database, messages)


def read_map_file(path: Path) -> Contents:
    """The contents of a file, which is not altered; `StoreError` says why it cannot be used."""
    path = Path(path)
    try:
        with ExitStack() as stack:
            _check_header(path)
            try:
                return _read(path, "ro")
            except sqlite3.OperationalError:
                if not _rollback_file(path).exists():
                    raise
            # Its writer was killed in a transaction. To undo that is to write, so do it in a copy.
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
            shutil.copyfile(_rollback_file(path), _rollback_file(copy))
            shutil.copyfile(path, copy)
            return _read(copy, "rw")
    except OSError as error:
        raise StoreError(f"the map {path} cannot be read: {error.strerror}") from None
    except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
        if "locked" in str(error):
            raise StoreError(f"the map {path} is being written; try again") from None
        raise damaged(path, str(error)) from None


def damaged(path: Path, why: str) -> StoreError:
    why = " ".join(why.split())[:120]
    return StoreError(f"the map {path} is cut short or damaged ({why}); use another copy of it")


def _check_header(path: Path) -> None:
    if path.is_dir():
        raise StoreError(f"{path} is a folder; give the map file in it, {path / 'map.flock'}")
    if path.exists() and not path.is_file():
        raise StoreError(f"{path} is not a file; give the map.flock of a run")
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES and _MAGIC.startswith(header[: len(_MAGIC)]):
        raise damaged(path, f"it has only {len(header)} bytes")
    if not header.startswith(_MAGIC) or header[68:72] != _APPLICATION_ID:
        raise StoreError(f"{path} is not a flock_slam map; give the map.flock of a run")
    if (version := int.from_bytes(header[60:64], "big")) > FORMAT_VERSION:
        raise StoreError(
            f"the map {path} has format version {version}, and flock_slam {__version__} reads up "
            f"to {FORMAT_VERSION}; upgrade flock_slam"
        )


def _insert(database: sqlite3.Connection, contents: Contents) -> None:
    listing = {}
    for name, array in contents.arrays.items():
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        listing[name] = {"dtype": array.dtype.str, "shape": array.shape, "crc32": zlib.crc32(data)}
        for part, at in enumerate(range(0, len(data), _PART_BYTES)):
            row = name, part, data[at : at + _PART_BYTES]
            database.execute("INSERT INTO arrays VALUES (?, ?, ?)", row)
    about = {
        "written_by": f"flock_slam {__version__}",
        "inherited_runs": contents.inherited_runs,
        "origin": contents.origin,
        "arrays": listing,
    }
    text = json.dumps(about)
    database.execute("INSERT INTO about VALUES (?, ?)", (text, zlib.crc32(text.encode())))
    _insert_messages(database, contents.journal)


def _insert_messages(database: sqlite3.Connection, messages: Sequence[bytes]) -> None:
    rows = ((message, zlib.crc32(message)) for message in messages)
    database.executemany("INSERT INTO journal (message, crc32) VALUES (?, ?)", rows)


def _read(path: Path, mode: str) -> Contents:
    with closing(_connect(path, mode)) as database:
        database.execute("BEGIN")  # one state of a file that a server is still adding to
        tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        if not {("about",), ("arrays",), ("journal",)} <= set(tables):
            raise ValueError("a table is missing")
        (pages,), (page_bytes,) = (
            database.execute(f"PRAGMA page_{what}").fetchone() for what in ("count", "size")
        )
        if path.stat().st_size < pages * page_bytes:
            raise ValueError(f"it has {path.stat().st_size:,} of {pages * page_bytes:,} bytes")
        text, crc = database.execute("SELECT CAST(json AS BLOB), crc32 FROM about").fetchone()
        about, arrays = json.loads(_intact(text, crc, "its index")), {}
        for name, entry in about["arrays"].items():
            parts = database.execute(
                "SELECT data FROM arrays WHERE name = ? ORDER BY part", (name,)
            ).fetchall()
            data = _intact(b"".join(part for (part,) in parts), entry["crc32"], name)
            arrays[name] = np.frombuffer(data, entry["dtype"]).reshape(entry["shape"]).copy()
        rows = database.execute("SELECT id, message, crc32 FROM journal ORDER BY id").fetchall()
        if [row[0] for row in rows] != list(range(1, len(rows) + 1)):
            raise ValueError("its journal has a gap")
        journal = [_intact(message, crc, "its journal") for _, message, crc in rows]
    return Contents(arrays, journal, int(about["inherited_runs"]), about["origin"])


def _intact(data: bytes, crc: int, what: str) -> bytes:
    if zlib.crc32(data) != crc:
        raise ValueError(f"{what} fails its checksum")
    return data


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode={mode}", uri=True)


def _rollback_file(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")


def _settle(path: Path) -> None:
    """Undo a killed writer's transaction now, or SQLite would undo it in the next file there."""
    if _rollback_file(path).exists():
        with suppress(sqlite3.Error), closing(_connect(path, "rw")) as database:
            database.execute("SELECT count(*) FROM sqlite_master")
        _rollback_file(path).unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        why = getattr(error, "strerror", None) or error
        raise StoreError(
            f"the map {path} cannot be written ({why}); if the disk is full, free some of it"
        ) from None
