"""The triangles of marching cubes for each pattern of corners, derived from the cube itself.

Corner c is at (c & 1, c >> 1 & 1, c >> 2). Edge 3 c + a runs from corner c along axis a.
On each face the surface leaves a segment around every run of solid corners. That depends on the
face alone, so neighbouring cubes agree, and the segments chain into the outlines of the surface.
"""

from functools import cache

import numpy as np

from flock_slam.geometry.arrays import Array

MOST_TRIANGLES = 5


def _faces() -> list[list[int]]:
    """Each face's corners, anticlockwise as seen from outside."""
    faces = []
    for axis in range(3):
        u, v = 1 << (axis + 1) % 3, 1 << (axis + 2) % 3
        faces += [[0, v, u | v, u], [corner | 1 << axis for corner in (0, u, u | v, v)]]
    return faces


def _edge(a: int, b: int) -> int:
    return 3 * min(a, b) + (a ^ b).bit_length() - 1


def _outlines(solid: int) -> list[list[int]]:
    following = {}
    for face in _faces():
        inside = [bool(solid >> corner & 1) for corner in face]
        for start in range(4):
            if inside[start] and not inside[start - 1]:
                end = start
                while inside[(end + 1) % 4]:
                    end = (end + 1) % 4
                leaves = _edge(face[end], face[(end + 1) % 4])
                following[_edge(face[start - 1], face[start])] = leaves
    outlines = []
    while following:
        outline = [min(following)]
        while (edge := following.pop(outline[-1])) != outline[0]:
            outline.append(edge)
        outlines.append(outline)
    return outlines


def _fan(outline: list[int]) -> list[int]:
    """Triangles from the edge that lays the fewest diagonals in a face, which has two owners."""
    rims = [{_edge(face[i - 1], face[i]) for i in range(4)} for face in _faces()]
    turns = [outline[i:] + outline[:i] for i in range(len(outline))]
    best = min(turns, key=lambda t: sum({t[0], far} <= rim for far in t[2:-1] for rim in rims))
    return [edge for i in range(1, len(best) - 1) for edge in (best[0], best[i], best[i + 1])]


@cache
def cube_cases() -> Array:
    """For each set of solid corners, as bits, the edges of its triangles and then -1."""
    cases = np.full((256, 3 * MOST_TRIANGLES + 1), -1, np.int64)
    for solid in range(256):
        edges = [edge for outline in _outlines(solid) for edge in _fan(outline)]
        cases[solid, : len(edges)] = edges
    return cases
