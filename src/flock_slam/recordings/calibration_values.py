"""Numbers, transforms and cameras out of calibration files, each checked as it is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import nearest_rotation, transform
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import CAMERA_MODELS
from flock_slam.recordings.images import size_problem
from flock_slam.recordings.topics import is_kitti

# What Kalibr, EuRoC and CameraInfo call a lens: our name for it, and its numbers of coefficients.
_LENSES = {
    **dict.fromkeys(("radtan", "radial-tangential", "plumb-bob"), ("radtan", (4, 5))),
    **dict.fromkeys(("equidistant", "equi", "fisheye"), ("equidistant", (4,))),
    "mei": ("mei", (5,)),  # our own name and form, for CameraInfo, which has none for it
    "none": ("radtan", (0,)),
}
_LARGEST = 1e9  # no length, focal length or coefficient comes near
_LONGEST_LEVER_M = 5.0  # a camera farther from its IMU has its position in other units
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
                f"{self.where}: {key} has a translation of {length:.1f}; give it in metres"
            )
        # A rotation that is exact to rounding stays as it is, so that it survives being saved.
        return transform(R if skew < 1e-14 else nearest_rotation(R), T[:3, 3])

    def camera(self, topic: str = "") -> Camera:
        """The camera that publishes on `topic`, by the keys that Kalibr and EuRoC use."""
        size = self.numbers("resolution", 2).tolist()
        if "rectified_intrinsics" in self and _is_rectified(topic):
            intrinsics = self.numbers("rectified_intrinsics", 4).tolist()
            return make_camera("none", size, intrinsics, (), self.where)
        projection = (self.word("camera_model") or "pinhole").lower()
        if projection not in ("pinhole", "omni"):
            raise CalibrationError(
                f"{self.where}: unknown camera model {projection!r}; calibrate as pinhole-radtan, "
                "pinhole-equi or omni-radtan"
            )
        lens = self.word("distortion_model")
        key = self.first_of("distortion_coeffs", "distortion_coefficients")
        distortion = self.numbers(key).tolist() if key else []
        if lens is None and any(distortion):
            raise CalibrationError(
                f"{self.where}: distortion_model is missing; give radtan, equidistant or none"
            )
        if projection == "pinhole":
            intrinsics = self.numbers("intrinsics", 4).tolist()
            return make_camera(lens or "none", size, intrinsics, distortion, self.where)
        xi, gamma_x, gamma_y, cx, cy = self.numbers("intrinsics", 5).tolist()
        if xi < 0 or (lens or "none").lower() not in ("radtan", "none"):
            raise CalibrationError(
                f"{self.where}: an omni camera needs xi of 0 or more, and radtan or no distortion"
            )
        intrinsics = [gamma_x / (1 + xi), gamma_y / (1 + xi), cx, cy]
        return make_camera("mei", size, intrinsics, [xi, *(distortion or [0.0] * 4)], self.where)


def make_camera(
    lens: str,
    size: Sequence[float],
    intrinsics: Sequence[float],
    distortion: Sequence[float],
    where: str,
) -> Camera:
    """A camera from (width, height), (fx, fy, cx, cy) and a lens, or why they make none."""
    known = _LENSES.get(lens.lower().replace("_", "-"))
    if known is None:
        raise CalibrationError(
            f"{where}: unknown distortion model {lens!r}; calibrate with radtan or equidistant"
        )
    model, counts = known
    if any(distortion[max(counts) :]) or len(distortion) < min(counts):
        raise CalibrationError(
            f"{where}: distortion model {lens} takes {' or '.join(map(str, counts))} "
            f"coefficients, not {len(distortion)}"
        )
    (width, height), (fx, fy, cx, cy) = size, intrinsics
    if min(width, height) < 1 or width % 1 or height % 1:
        raise CalibrationError(f"{where}: {width:g}x{height:g} is not the size of an image")
    if problem := size_problem(int(width), int(height)):
        raise CalibrationError(f"{where}: {problem}")
    if not (min(fx, fy) > 1 and 0 < cx < width and 0 < cy < height):
        raise CalibrationError(
            f"{where}: intrinsics {list(intrinsics)} do not fit a {width:g}x{height:g} image; "
            "give fx, fy, cx, cy in pixels, calibrated at this resolution"
        )
    coefficients = tuple(distortion[: max(counts)])
    return CAMERA_MODELS[model](int(width), int(height), fx, fy, cx, cy, coefficients)


def camera_from_info(info: Any, image_topic: str) -> Camera:
    """The camera that a `sensor_msgs/CameraInfo` of ROS 1 or 2 gives for `image_topic`."""
    where = f"the CameraInfo of {image_topic}"
    K, D, P = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdp")
    size = info.width, info.height
    if _is_rectified(image_topic) and P[0]:
        return make_camera("none", size, [float(P[i]) for i in (0, 5, 2, 6)], (), where)
    if not K[0]:
        raise CalibrationError(f"{where} is of an uncalibrated camera; give intrinsics in a file")
    distortion = [float(value) for value in D]
    lens = lens_of_ros(info.distortion_model, distortion)
    return make_camera(lens, size, [float(K[i]) for i in (0, 4, 2, 5)], distortion, where)


def lens_of_ros(name: str, distortion: Sequence[float]) -> str:
    """The simplest lens that a CameraInfo's model and coefficients amount to."""
    if name not in ("equidistant", "fisheye") and not any(distortion):
        return "none"
    return "plumb_bob" if name == "rational_polynomial" and not any(distortion[5:]) else name


def _is_rectified(topic: str) -> bool:
    """By ROS's convention, the projection matrix P describes the images of such a topic.

    KITTI's images are rectified whatever their topic is called.
    """
    return "image_rect" in topic or is_kitti(topic + "/")
