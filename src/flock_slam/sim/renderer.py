"""What a camera sees of a world: the light on each pixel, and its depth."""

from dataclasses import dataclass

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.sim import raster
from flock_slam.sim.raster import SEAM, TILE_HEIGHT, TILE_PIXELS, TILE_WIDTH
from flock_slam.sim.world import World

_BLOCK_PX = 64  # faces are shortlisted for squares of this size before tiles test them
_WIDEST_RAY = 20.0  # tan(87 degrees); a fisheye is dark beyond
_LENS_BLUR_PX = 0.6  # standard deviation of the point spread
_VIGNETTE = 0.35  # share of the light lost at 90 degrees off the axis
_WIDEN = np.array([[1, 0, SEAM], [0, 1, SEAM], [0, 0, 1]]) / [[1 + 2 * SEAM], [1 + 2 * SEAM], [1]]


@dataclass(frozen=True)
class View:
    """Float32 images (height, width): `light` in grey levels at normal exposure, and if asked
    for, `depth_m` along the optical axis, 0 where no surface is seen."""

    light: Array
    depth_m: Array | None


class Renderer:
    """Draws one world through one camera. Several threads may call `render` at once."""

    def __init__(self, world: World, camera: Camera) -> None:
        self._world, self._camera = world, camera
        height = -(-camera.height // TILE_HEIGHT) * TILE_HEIGHT
        width = -(-camera.width // TILE_WIDTH) * TILE_WIDTH
        rows, columns = np.mgrid[:height, :width]
        xy = camera.undistort(np.stack([columns.ravel(), rows.ravel()], axis=1))
        seen = np.hypot(*xy.T) < _WIDEST_RAY
        xy[~seen] = 0.0
        shading = seen * (1.0 - _VIGNETTE * (1.0 - 1.0 / (1.0 + (xy**2).sum(axis=1))))
        self._shading = self._cropped(shading.reshape(height, width)).astype(np.float32)
        half_angles = np.arctan(np.abs(xy).max(axis=0))
        self._fan = np.cos(half_angles), np.sin(half_angles)
        self._middles = np.array([1.0, 0.5, 0.5]) @ world.faces
        self._radii = np.linalg.norm(world.faces[:, 1:], axis=2).sum(axis=1) / 2
        self._xy = xy.reshape(height, width, 2).astype(np.float32)

        corners = np.stack([rows, columns], axis=2)[::TILE_HEIGHT, ::TILE_WIDTH].reshape(-1, 2)
        blocks = corners[:, 0] // _BLOCK_PX * width + corners[:, 1] // _BLOCK_PX
        order = np.argsort(blocks, kind="stable")
        self._corners = np.ascontiguousarray(corners[order])
        self._block_ends = np.cumsum(np.unique(blocks, return_counts=True)[1])
        tiled = (rows * width + columns).reshape(-1, TILE_HEIGHT, width // TILE_WIDTH, TILE_WIDTH)
        pixels = tiled.swapaxes(1, 2).reshape(-1, TILE_PIXELS)[order]
        self._untile = self._cropped(np.argsort(pixels.ravel()).reshape(height, width))
        self._rays = np.ascontiguousarray(xy[pixels].swapaxes(1, 2), dtype=np.float32)
        self._bounds = np.array([_box(rays[None]) for rays in self._rays])
        self._block_bounds = np.array(
            [_box(rays) for rays in np.split(self._rays, self._block_ends[:-1])]
        )
        self._centres = self._bounds[:, :2].astype(np.float64)
        self._pixels_per_xy = camera.pixel_jacobians(self._centres)
        self._slopes = np.linalg.pinv(self._pixels_per_xy).reshape(-1, 4)

    def render(
        self, T_world_cam: Array, sweep: Array | None = None, with_depth: bool = False
    ) -> View:
        """The view from `T_world_cam`, the pose at mid-exposure.

        `sweep` (6,) is the camera's translation and rotation vector, in its own frame, while the
        shutter is open.
        """
        visible, H = self._homographies(T_world_cam)
        faces = np.empty((len(self._rays), TILE_PIXELS), np.int32)
        inverse_depth = np.empty(faces.shape, np.float32)
        raster.find_faces(
            H, self._rays, self._bounds, self._block_bounds, self._block_ends, faces, inverse_depth
        )
        sharp = np.empty(self._xy.shape[:2], np.float32)
        face_image = np.empty(sharp.shape, np.int32)
        textures = self._world.levels[visible], self._world.texels
        raster.shade(
            H, *textures, self._rays, self._slopes, self._corners, faces, sharp, face_image
        )
        image = sharp.copy()
        raster.smooth_edges(H, self._xy, face_image, sharp, image)
        if sweep is not None:
            border = raster.BLUR_MARGIN_PX + 1
            padded = cv2.copyMakeBorder(image, border, border, border, border, cv2.BORDER_REPLICATE)
            streaks_px = self._streaks_px(sweep, inverse_depth.mean(axis=1))
            raster.streak(padded, self._corners, streaks_px, image)
        light: Array = cv2.GaussianBlur(self._cropped(image), (3, 3), _LENS_BLUR_PX)
        light *= self._shading
        if not with_depth:
            return View(light, None)
        near = inverse_depth.ravel()[self._untile]
        seen = (near > 0) & (self._shading > 0)
        return View(light, np.divide(1.0, near, out=np.zeros_like(near), where=seen))

    def _homographies(self, T_world_cam: Array) -> tuple[Array, Array]:
        """The faces in view and turned towards the camera, and for each its H (see `raster`)."""
        to_face = self._world.to_face
        eye = np.einsum("fij,fj->fi", to_face, T_world_cam[:3, 3] - self._world.faces[:, 0])
        ahead = (self._middles - T_world_cam[:3, 3]) @ T_world_cam[:3, :3]
        beyond = np.abs(ahead[:, :2]) * self._fan[0] - ahead[:, 2:] * self._fan[1]
        in_view = np.maximum(beyond[:, 0], beyond[:, 1]) < self._radii
        visible = np.flatnonzero((eye[:, 2] > 1e-4) & in_view)
        eye, H = eye[visible], to_face[visible] @ T_world_cam[:3, :3]
        H[:, 2] /= -eye[:, 2:]
        H[:, :2] += eye[:, :2, None] * H[:, 2:]
        return visible, (_WIDEN @ H).astype(np.float32)

    def _streaks_px(self, sweep: Array, inverse_depth: Array) -> Array:
        """How far each tile's centre moves in the image: the motion field of a rigid scene."""
        rays = np.column_stack([self._centres, np.ones(len(self._centres))])
        moved = np.cross(rays, sweep[3:]) - inverse_depth[:, None] * sweep[:3]
        flow = moved[:, :2] - self._centres * moved[:, 2:]
        return np.ascontiguousarray(np.einsum("tij,tj->ti", self._pixels_per_xy, flow))

    def _cropped(self, image: Array) -> Array:
        return image[: self._camera.height, : self._camera.width]


def _box(rays: Array) -> Array:
    """The centre and half size (4,) of the box around rays (tiles, 2, pixels)."""
    low, high = rays.min(axis=(0, 2)), rays.max(axis=(0, 2))
    return np.concatenate([(low + high) / 2, (high - low) / 2 + 1e-5]).astype(np.float32)
