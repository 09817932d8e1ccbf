"""Paths as a script gives them."""

import os
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """One path is a list of one, and not of its letters."""
    return list(map(as_path, [paths] if isinstance(paths, str | os.PathLike) else paths))
