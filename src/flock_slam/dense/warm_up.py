"""Compile or load the kernels of fusion before the first real image."""

import numpy as np

from flock_slam.dense.measurement import Measurer
from flock_slam.dense.surface import Surface
from flock_slam.dense.volume import Volume
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.depth import DenseSettings, DepthCamera, DepthFrame


def warm_up() -> None:
    settings, camera = DenseSettings(), RadTanCamera(16, 16, 100.0, 100.0, 8.0, 8.0)
    wall, volume = DepthFrame(0, np.ones((16, 16), np.float32)), Volume(settings)
    volume.integrate(Measurer(DepthCamera(camera), settings).measure(wall), np.eye(4))
    Surface(volume).update()
