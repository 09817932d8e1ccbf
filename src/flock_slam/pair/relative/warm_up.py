"""Compiles, or loads from the cache, the relative pose's kernels before the first real view."""

import numpy as np

from flock_slam.geometry.lie import transform
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.pair.relative.estimator import RelativeEstimator
from flock_slam.pair.relative.views import PairView

_CORNERS = 40
_FRAME_NS = 50_000_000


def warm_up_relative() -> None:
    """Two made-up cameras that stand side by side, and do not fire together."""
    rng, estimator = np.random.default_rng(0), RelativeEstimator()
    points = rng.uniform((-2, -2, 3), (2, 2, 6), (_CORNERS, 3))
    descriptors = rng.integers(0, 256, (_CORNERS, DESCRIPTOR_BYTES))
    ids, sizes = np.arange(_CORNERS), np.full(_CORNERS, 0.002)
    for frame in range(4):
        for side, add in enumerate((estimator.add_own, estimator.add_peer)):
            position = np.array([side, 0.0, 0.0])
            xy, pose = (points - position)[:, :2] / points[:, 2:], transform(np.eye(3), position)
            stamp_ns = frame * _FRAME_NS + side * _FRAME_NS // 4
            add(PairView("warm-up", 0, stamp_ns, pose, ids, xy, sizes, descriptors))
