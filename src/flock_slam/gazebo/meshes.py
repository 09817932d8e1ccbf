"""The simulator's textured hall as Wavefront files, which Gazebo can show and collide with."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.recordings.formats.images import encode
from flock_slam.sim.world import World

OBSTACLES = "obstacles.obj"
_PAGE_PX = 4096  # the renderer draws once for each texture, so faces share a few large ones
_MARGIN_PX = 8  # keeps a face's neighbours out of its first three mip levels
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def write_hall(world: World, folder: Path) -> list[str]:
    """Write `OBSTACLES`, which lacks the floor, and NAME.obj and NAME.png of each name returned."""
    textures = [
        world.texels[start : start + width * height].reshape(height, width)
        for start, width, height in world.levels[:, 0]
    ]
    names: list[str] = []
    for page, places in _pages(textures):
        names.append(f"hall_{len(names)}")
        # Gazebo would take a grey picture for linear light, and show it washed out.
        (folder / f"{names[-1]}.png").write_bytes(encode(cv2.merge([page] * 3), "png"))
        lines = []
        # The walls come first in a world. Drawn last, they are not shaded where they are hidden.
        for index in sorted(places, reverse=True):
            pixels = places[index] + _CORNERS * textures[index].shape[::-1]
            lines += [f"vt {u:.7f} {1 - v:.7f}" for u, v in pixels / page.shape[::-1]]
            lines += _quad(world.faces[index], textured=True)
        _write_mesh(folder / f"{names[-1]}.obj", lines)
    raised = [face for face in world.faces if _corners(face)[:, 2].max() > 1e-6]
    _write_mesh(folder / OBSTACLES, [line for face in raised for line in _quad(face, False)])
    return names


def _write_mesh(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join([f"o {path.stem}", *lines]) + "\n", encoding="ascii")


def _corners(face: Array) -> Array:
    return face[0] + _CORNERS @ face[1:]


def _quad(face: Array, textured: bool) -> list[str]:
    """Two triangles. A negative index counts back from the newest vertex."""
    normal = np.cross(face[1], face[2])
    lines = ["v {:.5f} {:.5f} {:.5f}".format(*corner) for corner in _corners(face)]
    lines.append("vn {:.5f} {:.5f} {:.5f}".format(*normal / np.linalg.norm(normal)))
    for triangle in ((-4, -3, -2), (-4, -2, -1)):
        lines.append("f " + " ".join(f"{i}/{i if textured else ''}/-1" for i in triangle))
    return lines


def _pages(textures: Sequence[Array]) -> Iterator[tuple[Array, dict[int, Array]]]:
    """Images that hold the textures on shelves, each with where its textures' corners are."""
    page, places = np.zeros((_PAGE_PX, _PAGE_PX), np.uint8), dict[int, Array]()
    x = y = shelf_px = 0
    for index in sorted(range(len(textures)), key=lambda index: -len(textures[index])):
        tile = cv2.copyMakeBorder(textures[index], *(_MARGIN_PX,) * 4, cv2.BORDER_REPLICATE)
        height, width = tile.shape
        if x + width > _PAGE_PX:
            x, y, shelf_px = 0, y + shelf_px, 0
        if y + height > _PAGE_PX:
            yield page, places
            page, places, x, y, shelf_px = np.zeros_like(page), {}, 0, 0, 0
        page[y : y + height, x : x + width] = tile
        places[index] = np.array([x, y]) + _MARGIN_PX
        x, shelf_px = x + width, max(shelf_px, height)
    yield page, places
