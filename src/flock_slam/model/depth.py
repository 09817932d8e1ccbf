"""Depth cameras, their images, and the settings of fusing them."""

from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera


@dataclass(frozen=True)
class DepthCorrection:
    """A ray measured as l is l + a0 + a1 l + a2 x + a3 y + a4 l^2 + a5 l^3 metres long.

    x and y are the ray's undistorted coordinates. This is equation 1 of Karrer et al., Real-time
    Dense Surface Reconstruction for Aerial Manipulation (2016). A cubic runs wild outside the
    lengths that it was fitted to, `span_m`, so there it keeps its value at the nearer end.
    """

    coefficients: tuple[float, ...]
    span_m: tuple[float, float] = (0.0, np.inf)

    def change_m(self, lengths_m: Array, x: Array, y: Array) -> Array:
        a0, a1, a2, a3, a4, a5 = self.coefficients
        held = np.clip(lengths_m, *self.span_m)
        return a0 + a2 * x + a3 * y + held * (a1 + held * (a4 + held * a5))


@dataclass(frozen=True)
class DepthCamera:
    """A depth camera on a body: the IMU, or whatever else the poses are of."""

    camera: Camera
    T_body_depth: Array = field(default_factory=lambda: np.eye(4))
    correction: DepthCorrection | None = None


@dataclass(frozen=True)
class ColourView:
    """An RGB or grey uint8 image. With no `camera`, it is registered to the depth image."""

    image: Array
    camera: Camera | None = None
    T_colour_depth: Array = field(default_factory=lambda: np.eye(4))


@dataclass(frozen=True)
class DepthFrame:
    """Float32 metres along the optical axis, with zero or NaN where nothing was measured.

    `noise_m` is each pixel's standard deviation, from a sensor that reports it.
    """

    stamp_ns: int
    depth_m: Array
    colour: ColourView | None = None
    noise_m: Array | None = None


class DenseSettings(BaseModel):
    """How depth is fused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    voxel_m: float = Field(default=0.01, ge=0.001, le=1.0, description="Side of the finest voxels.")
    max_depth_m: float = Field(
        default=8.0, gt=0.1, le=1000.0, description="Depth beyond this is skipped."
    )
    horizon_s: float = Field(
        default=0.0, ge=0.0, le=1e6, description="Forget what is unseen this long; 0 keeps all."
    )
    noise_weighting: bool = Field(default=True, description="Noisy depth counts for less.")
