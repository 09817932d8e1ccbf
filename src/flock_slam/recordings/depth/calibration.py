"""What files say of a depth camera, and the file that `calibrate-depth` writes."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.depth import DepthCamera, DepthCorrection
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import MountedCamera
from flock_slam.recordings.calibration.cameras import make_camera
from flock_slam.recordings.calibration.dialects import read_sensors
from flock_slam.recordings.calibration.files import camera_keys
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.table import read_matrix
from flock_slam.recordings.text import read_yaml, write_yaml

_OWN_KEYS = ("T_body_depth", "depth_correction", "depth_unit")
_LARGEST_CHANGE_M = 1.0  # a correction of more is in other units


@dataclass(frozen=True)
class DepthCalibration:
    """Each part is None where no file gives it.

    `pinhole` is fx, fy, cx, cy for images of a size not stated. `T_imu_depth` comes from a
    camera-IMU calibration; `T_body_depth` is relative to whatever the poses are of.
    """

    lens: Section | None = None
    pinhole: tuple[list[float], str] | None = None  # and where it was read
    T_body_depth: Array | None = None
    T_imu_depth: Array | None = None
    correction: DepthCorrection | None = None
    unit_m: float | None = None

    def over(self, other: "DepthCalibration") -> "DepthCalibration":
        """These parts, and for the rest those of `other`."""
        parts = {each.name: getattr(other, each.name) for each in fields(self)}
        if self.has_intrinsics:
            parts["lens"] = parts["pinhole"] = None
        if self.mount is not None:
            parts["T_body_depth"] = parts["T_imu_depth"] = None
        own = {name: value for name in parts if (value := getattr(self, name)) is not None}
        return DepthCalibration(**parts | own)

    @property
    def has_intrinsics(self) -> bool:
        return self.lens is not None or self.pinhole is not None

    @property
    def mount(self) -> Array | None:
        return self.T_imu_depth if self.T_body_depth is None else self.T_body_depth

    def camera(self, shape: tuple[int, ...], topic: str = "") -> Camera | None:
        """The camera, for images of `shape`."""
        if self.pinhole is not None:
            return make_camera("none", shape[1::-1], self.pinhole[0], (), self.pinhole[1])
        return None if self.lens is None else self.lens.camera(topic)

    def sensor(self, camera: Camera) -> DepthCamera:
        return DepthCamera(camera, np.eye(4) if self.mount is None else self.mount, self.correction)


def read_depth_calibration(files: Sequence[Path]) -> DepthCalibration:
    """Where two files give the same thing, the first counts."""
    calibration = DepthCalibration()
    for path in map(Path, files):
        read = _read_pinhole if path.suffix.lower() in (".txt", ".csv") else _read_keys
        calibration = calibration.over(read(path))
    return calibration


def write_depth_calibration(path: Path, sensor: DepthCamera, unit_m: float | None = None) -> None:
    keys: dict[str, Any] = {"sensor_type": "depth"}
    keys |= camera_keys(MountedCamera(sensor.camera, sensor.T_body_depth), "distortion_coeffs")
    del keys["timeshift_cam_imu"]
    keys["T_body_depth"] = sensor.T_body_depth.tolist()
    if unit_m is not None:
        keys["depth_unit"] = float(unit_m)
    if sensor.correction is not None:
        keys["depth_correction"] = list(map(float, sensor.correction.coefficients))
        keys["depth_correction_span"] = list(map(float, sensor.correction.span_m))
    write_yaml(path, keys)


def _read_pinhole(path: Path) -> DepthCalibration:
    layout = "a 3x3 camera matrix, or fx fy cx cy on one line"
    for rows, columns, picks in (((3,), 3, [0, 4, 2, 5]), ((4,), 4, [0, 5, 2, 6])):
        try:
            matrix = read_matrix(path, rows, columns, layout)
        except RecordingError:
            continue
        if matrix[2, 2] == 1 and not matrix[2, :2].any():
            return DepthCalibration(pinhole=(matrix.ravel()[picks].tolist(), str(path)))
    try:
        line = read_matrix(path, (1,), 4, layout)[0]
    except RecordingError as error:
        reason = f"{path} should be {layout}" if path.is_file() else str(error)
        raise CalibrationError(reason) from None
    return DepthCalibration(pinhole=(line.tolist(), str(path)))


def _read_keys(path: Path) -> DepthCalibration:
    top = Section(read_yaml(path, CalibrationError), str(path))
    only_ours = top.first_of(*_OWN_KEYS) and "intrinsics" not in top
    chain = [] if only_ours and "camera_matrix" not in top else read_sensors(path).chain
    section = chain[0] if chain else top
    return DepthCalibration(
        lens=section if "intrinsics" in section else None,
        T_body_depth=top.transform("T_body_depth") if "T_body_depth" in top else None,
        T_imu_depth=section.mount(),
        correction=_correction(top) if "depth_correction" in top else None,
        unit_m=_unit_m(top) if "depth_unit" in top else None,
    )


def _unit_m(top: Section) -> float:
    if (unit_m := top.number("depth_unit")) <= 0:
        raise CalibrationError(f"{top.where}: depth_unit is {unit_m:g}; give metres, as in 0.001")
    return unit_m


def _correction(top: Section) -> DepthCorrection:
    near_m, far_m = top.numbers("depth_correction_span", 2).tolist()
    if not 0 <= near_m < far_m:
        raise CalibrationError(f"{top.where}: depth_correction_span should be [nearest, farthest]")
    coefficients = tuple(top.numbers("depth_correction", 6).tolist())
    correction = DepthCorrection(coefficients, (near_m, far_m))
    changes_m = correction.change_m(np.linspace(near_m, far_m, 20), np.zeros(1), np.zeros(1))
    if (most_m := np.abs(changes_m).max()) > _LARGEST_CHANGE_M:
        raise CalibrationError(
            f"{top.where}: depth_correction moves depth by {most_m:.1f} m; give it for metres"
        )
    return correction
