"""The image sensor: light becomes grey levels, with noise and clipping."""

import numpy as np

from flock_slam.geometry.arrays import Array, fast_kernel

_MID_GREY = 128.0
_READ_SHARE = 0.3  # of the variance at mid grey; the rest is shot noise, which grows with light
_DRAWS = 1 << 18


class Sensor:
    """`noise` is the standard deviation at mid grey, in grey levels."""

    def __init__(self, noise: float, width: int, rng: np.random.Generator) -> None:
        # Drawing for every pixel would cost as much as rendering. Each row of each image reads
        # these draws from a random place instead.
        self._draws = rng.normal(0.0, noise, _DRAWS + width).astype(np.float32)

    def expose(self, light: Array, gain: float, rng: np.random.Generator) -> Array:
        """The uint8 image of `light`."""
        image = np.empty(light.shape, np.uint8)
        _expose(light, gain, self._draws, rng.integers(_DRAWS, size=len(light)), image)
        return image


@fast_kernel
def _expose(light: Array, gain: float, draws: Array, starts: Array, image: Array) -> None:
    read, shot = np.float32(_READ_SHARE), np.float32((1.0 - _READ_SHARE) / _MID_GREY)
    for row in range(len(light)):
        noise = draws[starts[row] :]
        for column in range(light.shape[1]):
            grey = abs(light[row, column]) * np.float32(gain)
            grey += noise[column] * np.sqrt(read + shot * grey) + np.float32(0.5)
            image[row, column] = np.int32(min(max(grey, np.float32(0)), np.float32(255)))
