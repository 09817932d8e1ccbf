"""Compiles, or loads from the cache, the kernels of an agent with no IMU."""

import numpy as np

from flock_slam.agent.visual.window import Window
from flock_slam.agent.warm_up import warm_up
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.radtan import RadTanCamera


def warm_up_camera_only() -> None:
    warm_up()
    window, ids = Window(), np.arange(3)
    tracks = Tracks.at(RadTanCamera(4, 4, 4.0, 4.0, 2.0, 2.0), ids, np.eye(3, 2), ids)
    for _ in range(2):
        window.add(np.eye(4), tracks)
    window.adjust()
