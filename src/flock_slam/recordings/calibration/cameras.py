"""Cameras out of what calibration files and CameraInfo say, and back into their words."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import CAMERA_MODELS
from flock_slam.recordings.formats.images import size_problem
from flock_slam.recordings.formats.topics import is_kitti

# What Kalibr, EuRoC and CameraInfo call a distortion: our model, and its numbers of coefficients.
_DISTORTIONS = {
    **dict.fromkeys(("radtan", "radial-tangential", "plumb-bob"), ("radtan", (4, 5))),
    **dict.fromkeys(("equidistant", "equi", "fisheye"), ("equidistant", (4,))),
    **dict.fromkeys(("rational-polynomial", "rational", "radtan8"), ("rational", (8,))),
    "none": ("radtan", (0,)),
    # Our own names and forms, for CameraInfo, which has none for these.
    "mei": ("mei", (5,)),
    "ds": ("ds", (2,)),
    "eucm": ("eucm", (2,)),
}
_ROS_NAMES = {"radtan": "plumb_bob", "rational": "rational_polynomial"}
_RECTIFIED = re.compile(r"image_rect|(^|[/_])rect(ified)?($|[/_])")


def make_camera(
    lens: str,
    size: Sequence[float],
    intrinsics: Sequence[float],
    distortion: Sequence[float],
    where: str,
) -> Camera:
    """A camera from (width, height), (fx, fy, cx, cy) and a distortion, or why they make none."""
    known = _DISTORTIONS.get(lens.lower().replace("_", "-"))
    if known is None:
        raise CalibrationError(
            f"{where}: unknown distortion model {lens!r}; calibrate with radtan, equidistant or "
            "rational_polynomial"
        )
    model, counts = known
    if any(distortion[max(counts) :]) or len(distortion) < min(counts):
        likely = {8: "rational_polynomial", 5: "radtan", 4: "radtan or equidistant"}
        other = likely.get(len(distortion))
        raise CalibrationError(
            f"{where}: distortion model {lens} takes {' or '.join(map(str, counts))} "
            f"coefficients, not {len(distortion)}"
            + (f"; if they are those of {other}, name that model" if other else "")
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


def spherical_camera(
    model: str, size: Sequence[float], values: Sequence[float], where: str
) -> Camera:
    """A `ds` or `eucm` camera from Kalibr's six intrinsics."""
    first, second, fx, fy, cx, cy = values
    if model == "ds" and -1 < first <= 1 and 0 <= second <= 1:
        fx, fy = fx / (1 + first), fy / (1 + first)
    elif model == "ds" or not (0 <= first <= 1 and second > 0):
        order = (
            "xi in -1 to 1, alpha in 0 to 1" if model == "ds" else "alpha in 0 to 1, beta above 0"
        )
        raise CalibrationError(
            f"{where}: intrinsics {list(values)} are not those of a {model} camera; give {order}, "
            "then fx, fy, cx, cy"
        )
    return make_camera(model, size, [fx, fy, cx, cy], [first, second], where)


def is_rectified(topic: str) -> bool:
    """Whether a topic's images are rectified, by ROS's names. KITTI's are, whatever their name."""
    return bool(_RECTIFIED.search(topic)) or is_kitti(topic + "/")


def camera_on(topic: str, raw: Camera, projection: Sequence[float] | None, where: str) -> Camera:
    """The raw camera, or on a rectified topic the pinhole of its `projection` (fx, fy, cx, cy).

    Bags, folders and live nodes all decide here, so that they cannot differ.
    """
    if projection is None or not projection[0] or not is_rectified(topic):
        return raw
    return make_camera("none", (raw.width, raw.height), projection, (), where)


def windowed(camera: Camera, binning: Sequence[int], roi: Sequence[int], where: str) -> Camera:
    """The camera of a region (x, y, width, height) of the sensor, binned. Zeros mean neither."""
    x, y, width, height = roi
    width, height = width or camera.width - x, height or camera.height - y
    bin_x, bin_y = (max(each, 1) for each in binning)
    if (x, y, width, height, bin_x, bin_y) == (0, 0, camera.width, camera.height, 1, 1):
        return camera
    fits = 0 <= x <= camera.width - width and 0 <= y <= camera.height - height
    if not (fits and width >= bin_x and height >= bin_y):
        raise CalibrationError(
            f"{where}: a region of {width}x{height} at ({x}, {y}), binned {bin_x}x{bin_y}, does "
            f"not fit its {camera.width}x{camera.height} sensor; give both in unbinned pixels"
        )
    return replace(
        camera,
        width=width // bin_x,
        height=height // bin_y,
        fx=camera.fx / bin_x,
        fy=camera.fy / bin_y,
        cx=(camera.cx - x + 0.5) / bin_x - 0.5,  # pixel 0 is the centre of the first bin
        cy=(camera.cy - y + 0.5) / bin_y - 0.5,
    )


def camera_from_info(info: Any, image_topic: str) -> Camera:
    """The camera that a `sensor_msgs/CameraInfo` of ROS 1 or 2 gives for `image_topic`."""
    where = f"the CameraInfo of {image_topic}"
    K, D, P = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdp")
    projection, distortion = [float(P[i]) for i in (0, 5, 2, 6)], [float(value) for value in D]
    intrinsics = [float(K[i]) for i in (0, 4, 2, 5)]
    if is_rectified(image_topic) and P[0]:  # the raw camera need not be one that we can use
        intrinsics, distortion = projection, []
    if not intrinsics[0]:
        raise CalibrationError(f"{where} is of an uncalibrated camera; give intrinsics in a file")
    model = lens_of_ros(info.distortion_model, distortion) if distortion else "none"
    raw = make_camera(model, (info.width, info.height), intrinsics, distortion, where)
    roi = getattr(info, "roi", None)
    region = [getattr(roi, key, 0) for key in ("x_offset", "y_offset", "width", "height")]
    binning = [getattr(info, key, 0) for key in ("binning_x", "binning_y")]
    return windowed(camera_on(image_topic, raw, projection, where), binning, region, where)


def lens_of_ros(name: str, distortion: Sequence[float]) -> str:
    """The simplest model that a CameraInfo's model and coefficients amount to."""
    if name not in ("equidistant", "fisheye") and not any(distortion):
        return "none"
    return "plumb_bob" if name == "rational_polynomial" and not any(distortion[5:]) else name


def ros_distortion(camera: Camera) -> tuple[str, list[float]]:
    """A CameraInfo's `distortion_model` and `D`. A model that ROS does not name goes by ours."""
    count = max(_DISTORTIONS[camera.model][1])
    coefficients = [*map(float, camera.distortion), *[0.0] * count][:count]
    return _ROS_NAMES.get(camera.model, camera.model), coefficients


def kalibr_form(camera: Camera) -> tuple[str, list[float], str, list[float]]:
    """Kalibr's `camera_model`, `intrinsics`, `distortion_model` and `distortion_coeffs`."""
    focal, centre = np.array([camera.fx, camera.fy]), [float(camera.cx), float(camera.cy)]
    name, k = ros_distortion(camera)
    if camera.model == "mei":
        return "omni", [k[0], *(focal * (1 + k[0])).tolist(), *centre], "radtan", k[1:]
    if camera.model in ("ds", "eucm"):
        focal = focal * (1 + k[0]) if camera.model == "ds" else focal
        return camera.model, [*k, *focal.tolist(), *centre], "none", []
    if camera.model == "radtan":
        name, k = "radtan", k[: max(4, len(camera.distortion))]
    return "pinhole", [*focal.astype(float).tolist(), *centre], name, k


def distortion_share(camera: Camera) -> float:
    """How far the distortion moves a point near the image's corner, as a share of its radius."""
    pinhole = 0.8 * np.array([[camera.width / camera.fx, camera.height / camera.fy]]) / 2
    moved = (camera.pixels_of(pinhole) - (camera.cx, camera.cy)) / (camera.fx, camera.fy)
    return float(np.linalg.norm(moved - pinhole) / np.linalg.norm(pinhole))
