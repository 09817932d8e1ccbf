"""Numbers, transforms and cameras out of calibration files, each checked as it is read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse, nearest_rotation, transform
from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration.cameras import (
    camera_on,
    distortion_share,
    is_rectified,
    make_camera,
    spherical_camera,
    windowed,
)

_LARGEST = 1e9  # no length, focal length or coefficient comes near
_LONGEST_LEVER_M = 5.0  # a camera farther from its IMU has its position in other units
_RAW_DISTORTION = 0.03  # of the radius; what is left in rectified images calibrates to less
_ROTATION_TOLERANCE = 0.02  # a rotation typed with two decimals is still this near to orthonormal


@dataclass(frozen=True)
class Section:
    """The keys of one sensor. `where` names the file and the section in messages."""

    values: dict[str, Any]
    where: str

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def first_of(self, *keys: str) -> str | None:
        return next((key for key in keys if key in self.values), None)

    def part(self, key: str) -> "Section":
        """The keys under `key`; none if it holds anything else."""
        values = self.values.get(key)
        return Section(values if isinstance(values, dict) else {}, f"{self.where}, {key}")

    def word(self, key: str) -> str | None:
        return str(self.values.get(key) or "").strip() or None

    def numbers(self, key: str, count: int | None = None) -> Array:
        """The numbers under `key`, whether flat, nested, or in a matrix's `data`."""
        if key not in self.values:
            raise CalibrationError(f"{self.where}: {key} is missing")
        value = self.values[key]
        if isinstance(value, dict):
            value = value.get("data", value)
        try:
            numbers = np.array(value, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if not (np.abs(numbers) < _LARGEST).all():
            raise CalibrationError(
                f"{self.where}: {key} is {str(value)[:80]}; it must hold numbers, with decimal "
                "points, in rows of equal length"
            )
        if count is not None and len(numbers) != count:
            raise CalibrationError(f"{self.where}: {key} has {len(numbers)} numbers, not {count}")
        return numbers

    def number(self, key: str) -> float:
        return float(self.numbers(key, 1)[0])

    def each(self, *keys: str) -> list[float]:
        return [self.number(key) for key in keys]

    def pinhole(self, key: str) -> list[float]:
        """fx, fy, cx and cy out of a camera matrix."""
        return self.numbers(key, 9)[[0, 4, 2, 5]].tolist()

    def transform(self, key: str) -> Array:
        """A rigid transform, given by rows, with or without the last one."""
        T = self.numbers(key, 12 if len(self.numbers(key)) == 12 else 16).reshape(-1, 4)
        R = T[:3, :3]
        skew = np.abs(R.T @ R - np.eye(3)).max()
        if skew > _ROTATION_TOLERANCE or np.linalg.det(R) < 0 or (T[3:] != (0, 0, 0, 1)).any():
            raise CalibrationError(
                f"{self.where}: {key} is not a rigid transform; it needs a rotation, the "
                "translation in its last column, and a last row of 0, 0, 0, 1"
            )
        if (length := np.linalg.norm(T[:3, 3])) > _LONGEST_LEVER_M:
            raise CalibrationError(
                f"{self.where}: {key} has a translation of {length:.1f}, so it seems to be in "
                "centimetres or millimetres; give it in metres"
            )
        # A rotation that is exact to rounding stays as it is, so that it survives being saved.
        return transform(R if skew < 1e-14 else nearest_rotation(R), T[:3, 3])

    def mount(self) -> Array | None:
        """The camera's pose on the IMU, or by `T_BS` on EuRoC's body."""
        if (key := self.first_of("T_cam_imu", "T_imu_cam", "T_BS")) is None:
            return None
        return inverse(self.transform(key)) if key == "T_cam_imu" else self.transform(key)

    def describes(self, topic: str) -> bool:
        """Whether its intrinsics hold on `topic`. Raw ones are not a rectified one's."""
        return (
            not is_rectified(topic)
            or is_rectified(self.word("rostopic") or "")
            or distortion_share(self.camera(topic)) < _RAW_DISTORTION
        )

    def camera(self, topic: str = "") -> Camera:
        """The camera that publishes on `topic`, by the keys that Kalibr and EuRoC use."""
        projection = None
        if "rectified_intrinsics" in self:
            projection = self.numbers("rectified_intrinsics", 4).tolist()
        camera = camera_on(topic, self._raw_camera(), projection, self.where)
        if "window" not in self:
            return camera
        window = [int(each) for each in self.numbers("window", 6)]
        return windowed(camera, window[:2], window[2:], self.where)

    def _raw_camera(self) -> Camera:
        size = self.numbers("resolution", 2).tolist()
        projection = (self.word("camera_model") or "pinhole").lower()
        if projection not in ("pinhole", "omni", "ds", "eucm"):
            raise CalibrationError(
                f"{self.where}: unknown camera model {projection!r}; calibrate as pinhole-radtan, "
                "pinhole-equi, omni-radtan, ds-none or eucm-none"
            )
        model = self.word("distortion_model")
        key = self.first_of("distortion_coeffs", "distortion_coefficients")
        distortion = self.numbers(key).tolist() if key else []
        if model is None and any(distortion):
            raise CalibrationError(
                f"{self.where}: distortion_model is missing; give radtan, equidistant or none"
            )
        if not self.word("camera_model") and len(self.numbers("intrinsics")) in (5, 6):
            raise CalibrationError(
                f"{self.where}: camera_model is missing, and a pinhole has only 4 intrinsics; "
                "give omni, ds or eucm"
            )
        if projection == "pinhole":
            intrinsics = self.numbers("intrinsics", 4).tolist()
            return make_camera(model or "none", size, intrinsics, distortion, self.where)
        if projection != "omni":
            if any(distortion):
                raise CalibrationError(f"{self.where}: a {projection} camera takes no distortion")
            intrinsics = self.numbers("intrinsics", 6).tolist()
            return spherical_camera(projection, size, intrinsics, self.where)
        xi, gamma_x, gamma_y, cx, cy = self.numbers("intrinsics", 5).tolist()
        if xi < 0 or (model or "none").lower() not in ("radtan", "none"):
            raise CalibrationError(
                f"{self.where}: an omni camera needs xi of 0 or more, and radtan or no distortion"
            )
        intrinsics = [gamma_x / (1 + xi), gamma_y / (1 + xi), cx, cy]
        return make_camera("mei", size, intrinsics, [xi, *(distortion or [0.0] * 4)], self.where)
