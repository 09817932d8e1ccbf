"""Whether a recording's images are rendered, which every figure from them must say."""

from collections.abc import Mapping
from pathlib import Path

RECEIPT = "simulated.yaml"  # which the simulator leaves in each flight's folder


def is_rendered(recording: str | Path) -> bool:
    """`recording` is a flight's folder, or a bag, `mav0` or a camera's folder in it."""
    path = Path(recording).absolute()
    return any((folder / RECEIPT).is_file() for folder in (path, *path.parents[:2]))


def rendered_note(recordings: Mapping[str, str]) -> str:
    """To follow a title, for recordings by agent; empty if none is the simulator's."""
    names = [name for name, path in recordings.items() if is_rendered(path)]
    whose = "" if len(names) == len(recordings) else f" of {', '.join(names)}"
    return f". The images{whose} are rendered, and easier than real ones." if names else ""
