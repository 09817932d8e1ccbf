"""`flock-slam export`."""

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer


class Format(str, Enum):
    tum = "tum"
    kitti = "kitti"
    ply = "ply"
    colmap = "colmap"


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The map.flock of a run.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets a folder for each map: map_0, map_1, ...")
    ],
    formats: Annotated[
        list[Format] | None,
        typer.Option("--format", case_sensitive=False, help="Repeatable. The default is all."),
    ] = None,
) -> None:
    """Write a saved map's trajectories and points in other tools' formats.

    \b
    Examples:
      flock-slam export out/hall/map.flock --out out/hall/export
      flock-slam export out/hall/map.flock --format colmap --format ply --out model
    """
    from flock_slam.runtime.exporting import export_map

    folders = set()
    for path in export_map(file, out, [each.value for each in formats or Format]):
        if path.suffix != ".png":
            print(path)
        elif path.parent not in folders:  # of images, too many to list
            folders.add(path.parent)
            print(path.parent)
