"""Depth frames written as a EuRoC-style `depth0` folder."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.depth import DepthCamera, DepthFrame
from flock_slam.recordings.depth.calibration import write_depth_calibration
from flock_slam.recordings.formats.images import encode


def write_depth_folder(
    folder: Path, sensor: DepthCamera, frames: Iterable[DepthFrame], unit_m: float
) -> None:
    """16-bit PNG in steps of `unit_m`, with 0 for what is out of reach."""
    folder.mkdir(parents=True, exist_ok=True)
    listed = ["#timestamp [ns],filename\n"]
    for frame in frames:
        name = f"{frame.stamp_ns}.png"
        for kind, image in (("data", frame.depth_m), ("noise", frame.noise_m)):
            if image is not None:
                (folder / kind).mkdir(exist_ok=True)
                (folder / kind / name).write_bytes(encode(_steps(image, unit_m), "png"))
        listed.append(f"{frame.stamp_ns},{name}\n")
    write_depth_calibration(folder / "sensor.yaml", sensor, unit_m)
    (folder / "data.csv").write_text("".join(listed), encoding="ascii")


def _steps(metres: Array, unit_m: float) -> Array:
    steps = np.round(metres / unit_m)
    return np.where((steps > 0) & (steps < 65535), steps, 0).astype(np.uint16)
