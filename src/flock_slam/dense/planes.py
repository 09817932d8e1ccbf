"""The plane that fills most of a depth image, and which views show the same one."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import apply, transform

_SAMPLES = 600
_PATCH = np.mgrid[-2:3, -2:3].reshape(2, -1).T
_TRIALS = 100
_FLAT = 0.025  # of a ray's length: wide enough for depth that is not yet corrected
_LEAST_SHARE = 0.3  # of the image
_SAME_COS, _SAME_M = np.cos(np.radians(20.0)), 0.35  # wide enough for extrinsics that are a guess
_LEAST_VIEWS = 4  # of one plane, which has three unknowns of its own
_GUESSES = 2000


@dataclass(frozen=True)
class PlaneView:
    """Points on one plane: undistorted `xy` (N, 2), and their rays' measured lengths (N,)."""

    xy: Array
    lengths_m: Array
    normal: Array  # in the camera's frame, towards it
    T_world_body: Array

    @property
    def rays(self) -> Array:
        rays = np.column_stack([self.xy, np.ones(len(self.xy))])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def in_world(self, T_body_depth: Array) -> tuple[Array, Array]:
        """The normal, and the middle of the points."""
        T = self.T_world_body @ T_body_depth
        return T[:3, :3] @ self.normal, apply(T, self.lengths_m @ self.rays / len(self.xy))


def plane_view(
    camera: Camera, depth_m: Array, T_world_body: Array, rng: np.random.Generator
) -> PlaneView | None:
    """None if no plane fills enough of the image."""
    pixels = rng.integers((camera.width, camera.height), size=(_SAMPLES, 2))
    # Noise in a measured length would bias the polynomial of it, so each sample is a patch's mean.
    around = np.clip(pixels[:, None] + _PATCH, 0, (camera.width - 1, camera.height - 1))
    patches = depth_m[around[..., 1], around[..., 0]].astype(np.float64)
    xy, z = camera.undistort(around.mean(axis=1)), patches.mean(axis=1)
    sound = np.isfinite(z) & np.isfinite(xy[:, 0]) & (patches > 0).all(axis=1)
    if sound.mean() < _LEAST_SHARE:
        return None
    xy, z = xy[sound], z[sound]
    rays = np.column_stack([xy, np.ones(len(xy))])  # on a plane, 1 / z is linear in these
    triples = rng.integers(len(z), size=(_TRIALS, 3))
    planes = (np.linalg.pinv(rays[triples]) @ (1 / z[triples, None]))[..., 0]
    agreeing = np.abs(planes @ rays.T * z - 1) < _FLAT
    on = agreeing[agreeing.sum(axis=1).argmax()]
    for _ in range(2):
        plane = np.linalg.lstsq(rays[on], 1 / z[on], rcond=None)[0]
        on = np.abs(rays @ plane * z - 1) < _FLAT
    if on.sum() < _LEAST_SHARE * _SAMPLES:
        return None
    lengths_m = z[on] * np.linalg.norm(rays[on], axis=1)
    return PlaneView(xy[on], lengths_m, -plane / np.linalg.norm(plane), T_world_body)


def likely_extrinsics(views: list[PlaneView], given: Array, rng: np.random.Generator) -> Array:
    """`given`, unless under another rotation the planes stand far more still in the world."""
    guesses = [given[:3, :3], *Rotation.from_quat(rng.normal(size=(_GUESSES, 4))).as_matrix()]
    R_world_body = np.array([view.T_world_body[:3, :3] for view in views])
    normals = np.array([view.normal for view in views])

    def stillness(R: Array) -> float:
        in_world = np.einsum("vij,vj->vi", R_world_body, normals @ R.T)
        return float(np.exp(50.0 * (in_world @ in_world.T - 1)).sum())  # falls off over 8 degrees

    scores = np.array([stillness(R) for R in guesses])
    best = scores.argmax() if scores.max() > 1.3 * scores[0] else 0
    return transform(guesses[best], given[:3, 3])


def grouped(views: list[PlaneView], T_body_depth: Array) -> list[list[PlaneView]]:
    """The views of each plane that was seen often enough, the commonest first."""
    normals, middles = map(np.array, zip(*(v.in_world(T_body_depth) for v in views), strict=True))
    apart_m = np.abs(normals @ middles.T - (normals * middles).sum(axis=1)[:, None])
    alike, groups = (normals @ normals.T > _SAME_COS) & (apart_m < _SAME_M), []
    while (members := alike[alike.sum(axis=1).argmax()].copy()).sum() >= _LEAST_VIEWS:
        groups.append([views[i] for i in np.flatnonzero(members)])
        alike[members] = alike[:, members] = False
    return groups
