"""Link messages that are well formed, and otherwise random."""

import numpy as np

from flock_slam.model.wire import layouts

_FIXED = {
    "agent": "uav1",
    "camera_model": "radtan",
    "image_size": (752, 480),
    "intrinsics": (458.0, 457.0, 367.0, 248.0, -0.28, 0.07, 0.0, 0.0),
    "imu_from_camera": np.eye(4),
    "odom_from_imu": np.eye(4),
    "time_offset_s": 0.004,
    "radios": "uav1\nmast",
}


def sample(kind, rows):
    """A message in which each array of any length has `rows` rows."""
    rng, values = np.random.default_rng(rows), {}
    for name, layout in layouts(kind).items():
        shape = [rows if size == -1 else size for size in layout.shape]
        if name in _FIXED and (name != "odom_from_imu" or -1 not in layout.shape):
            values[name] = _FIXED[name]
        elif layout.dtype.kind in "iu":
            most = np.iinfo(layout.dtype).max
            values[name] = rng.integers(most, size=shape, dtype=layout.dtype.type)
        else:
            values[name] = (
                rng.random(shape) < 0.5 if layout.dtype.kind == "b" else rng.random(shape)
            )
    return kind(**values)
