"""How far a mesh is from a simulated world's true faces."""

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, exp_so3, transform
from flock_slam.model.mesh import Mesh
from flock_slam.sim.world import World

_REACH_M = 1.0  # a point further than this from every face counts as this far
_ALIGNED_POINTS = 4_000
_ALIGNING_STEPS = 6
_INLIER_M = 0.01


def read_mesh(path) -> Mesh:
    """A PLY file as `dense` and `run` write it, near the origin."""
    header, body = path.read_bytes().split(b"end_header\n", 1)
    layout = np.dtype([("p", "<f4", 3), ("n", "<f4", 3), ("rgb", "u1", 3)])
    vertices = np.frombuffer(body, layout, int(header.split(b"element vertex ")[1].split()[0]))
    faces = np.frombuffer(body, [("count", "u1"), ("corners", "<i4", 3)], offset=vertices.nbytes)
    return Mesh(vertices["p"].astype(float), vertices["n"], vertices["rgb"], faces["corners"])


def nearest_faces(world: World, points: Array) -> tuple[Array, Array]:
    """For points (N, 3), the distance to the nearest face, and which that is."""
    distances_m, nearest = np.full(len(points), _REACH_M), np.zeros(len(points), int)
    sides_m = np.linalg.norm(world.faces[:, 1:], axis=2)
    for index, (face, to_face) in enumerate(zip(world.faces, world.to_face, strict=True)):
        near = np.flatnonzero(np.abs(points @ to_face[2] - face[0] @ to_face[2]) < distances_m)
        local = (points[near] - face[0]) @ to_face.T
        local[:, :2] = np.maximum(np.abs(local[:, :2] - 0.5) - 0.5, 0.0) * sides_m[index]
        away_m = np.linalg.norm(local, axis=1)
        nearer = away_m < distances_m[near]
        distances_m[near[nearer]], nearest[near[nearer]] = away_m[nearer], index
    return distances_m, nearest


def aligned(world: World, vertices: Array, T_world_mesh: Array) -> Array:
    """`T_world_mesh` after point-to-plane ICP, by which the paper lays a mesh on its scans."""
    sample = vertices[:: 1 + len(vertices) // _ALIGNED_POINTS]
    for _ in range(_ALIGNING_STEPS):
        points = apply(T_world_mesh, sample)
        distances_m, faces = nearest_faces(world, points)
        normals, weights = world.to_face[faces, 2], 1 / np.hypot(1, distances_m / _INLIER_M)
        heights_m = ((points - world.faces[faces, 0]) * normals).sum(axis=1)
        J = np.hstack([np.cross(points, normals), normals]) * weights[:, None]
        step = np.linalg.lstsq(J, -heights_m * weights, rcond=None)[0]
        T_world_mesh = transform(exp_so3(step[:3].copy()), step[3:]) @ T_world_mesh
    return T_world_mesh


def errors_m(world: World, mesh: Mesh, T_world_mesh: Array, most: int = 100_000) -> Array:
    """Of vertices spread over all of the mesh, after one rigid alignment. None is left out."""
    T = aligned(world, mesh.vertices, T_world_mesh)
    return nearest_faces(world, apply(T, mesh.vertices[:: 1 + len(mesh.vertices) // most]))[0]


def layers(vertices: Array, triangles: Array, face: Array, to_face: Array, spots: Array) -> Array:
    """How often a mesh crosses the normal of a face, within 10 cm, at each of `spots` (N, 2)."""
    local = (vertices - face[0]) @ to_face.T
    local[:, :2] *= (sides_m := np.linalg.norm(face[1:], axis=1))
    corners = local[triangles[np.abs(local[triangles, 2]).max(axis=1) < 0.1], :2]
    near = cKDTree(corners.mean(axis=1)).query_ball_point(spots * sides_m, 0.04)
    counts = []
    for spot, rows in zip(spots * sides_m, near, strict=True):
        a = corners[rows] - spot
        b = np.roll(a, 1, axis=1)
        turns = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        counts.append(int((turns < 0).all(axis=1).sum()))  # those that face the same way
    return np.array(counts)
