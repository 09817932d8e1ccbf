"""A new result takes the place of the last one whole, and touches nothing else in the folder."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.report.layout import (
    CALIBRATION,
    ESTIMATES,
    MESH,
    SUMMARY,
    TOP_FILES,
    mesh_files,
    numbered_files,
    read_summary,
    trajectory_file,
)


def files_of(folder: Path, agents: dict[str, bool]) -> set[Path]:
    """The files of a result, given whether each of its agents has truth."""
    return {folder / name for name in TOP_FILES} | {
        trajectory_file(folder, name, kind)
        for name, has_truth in agents.items()
        for kind in (*ESTIMATES, *["truth"] * has_truth)
    }


def check_destination(folder: Path, agents: dict[str, bool], mesh: bool = False) -> None:
    """Refuse, before any work, a folder that cannot take a result without harm."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise SettingsError(f"--out {folder}: {nearest} is not a folder")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise SettingsError(f"--out {folder} cannot be written: {error.strerror}") from None
    earlier, calibrations = _earlier_files(folder), (folder / name / CALIBRATION for name in agents)
    for path in sorted(files_of(folder, agents).union([folder / MESH] * mesh, calibrations)):
        if os.path.lexists(path.parent) and not path.parent.is_dir():
            path = path.parent
        elif not os.path.lexists(path) or (path in earlier and not path.is_dir()):
            continue
        raise SettingsError(
            f"{path} is in the way, and no earlier run wrote it; move it, or choose another --out"
        )


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Yields an empty folder to write in. Only if that succeeds do its files move to `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        yield staging
        new = {folder / p.relative_to(staging): p for p in staging.rglob("*") if p.is_file()}
        with _uninterrupted((signal.SIGINT, signal.SIGTERM)):
            for parent in {path.parent for path in new}:
                parent.mkdir(exist_ok=True)
            for stale in _earlier_files(folder) - set(new):
                stale.unlink(missing_ok=True)
                with suppress(OSError):  # a folder that holds anything else stays
                    stale.parent.rmdir()
            # The summary says which files are ours, so it goes first.
            for path in sorted(new, key=lambda path: path.name != SUMMARY):
                shutil.move(new[path], path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _earlier_files(folder: Path) -> set[Path]:
    try:
        summary = read_summary(folder)
    except RecordingError:
        return set()
    agents = summary["agents"]
    truths = {name: bool(entry.get("truth")) for name, entry in agents.items()}
    others = (numbered_files(folder, name, kind) for name in agents for kind in ESTIMATES)
    written = (folder / name / CALIBRATION for name in agents if agents[name].get("calibration"))
    return files_of(folder, truths).union(*others, written, mesh_files(folder, summary))


@contextmanager
def _uninterrupted(signals: Sequence[signal.Signals]) -> Iterator[None]:
    """Hold `signals` back until the block has ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    before = [signal.signal(each, lambda number, _: held.append(number)) for each in signals]
    try:
        yield
    finally:
        for each, handler in zip(signals, before, strict=True):
            signal.signal(each, handler)
        for number in held:
            signal.raise_signal(number)
