"""Each system's calibration file, restated in Kalibr's keys."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.lie import inverse, rotation_of, transform
from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration.cameras import lens_of_ros
from flock_slam.recordings.calibration.chains import PROBLEM_KEY, rectification_keys
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.text import read_yaml

NOISE_KEYS = (  # in the order of `ImuNoise`
    "gyroscope_noise_density",
    "gyroscope_random_walk",
    "accelerometer_noise_density",
    "accelerometer_random_walk",
)
_ORB_SLAM_NOISE = ("IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk")
_VINS_NOISE = ("gyr_n", "gyr_w", "acc_n", "acc_w")
_VINS_EXTRINSICS = ("body_T_cam0", "extrinsicRotation")
_VINS_RATE_HZ = 200.0  # its noise is that of one sample, and its files give no rate
_RADTAN = ("k1", "k2", "p1", "p2")
_BASALT_NOISE = ("gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std")
# For each camera_type: Kalibr's model, the keys before fx, its distortion, and that one's keys.
_BASALT_CAMERAS: dict[str, tuple[str, tuple[str, ...], str, tuple[str, ...]]] = {
    "pinhole": ("pinhole", (), "none", ()),
    "pinhole-radtan8": ("pinhole", (), "rational_polynomial", (*_RADTAN, "k3", "k4", "k5", "k6")),
    "kb4": ("pinhole", (), "equidistant", ("k1", "k2", "k3", "k4")),
    "ds": ("ds", ("xi", "alpha"), "none", ()),
    "eucm": ("eucm", ("alpha", "beta"), "none", ()),
    "ucm": ("eucm", ("alpha", "beta"), "none", ()),  # with a beta of 1
}


class Sensors(NamedTuple):
    """One file's cameras and IMU. `absent` is a file that it names, but that is not there."""

    chain: list[Section]
    imu: Section | None
    absent: Path | None = None


def read_sensors(path: Path) -> Sensors:
    """The dialect is told from the keys, and so is the direction of a transform."""
    top = Section(read_yaml(path, CalibrationError), str(path))
    if "value0" in top:
        return _basalt(top.part("value0"))
    if any(key in top for key in ("Camera.fx", "Camera1.fx", "Tbc", "IMU.T_b_c1")):
        return _orb_slam(top)
    if any(key in top for key in ("model_type", "cam0_calib", *_VINS_EXTRINSICS, *_VINS_NOISE)):
        return _vins(top, path.parent)
    if any(key in top for key in ("camera_matrix", "K", "k")):
        return Sensors([Section(_camera_info(top), top.where)], None)
    sensors = _kalibr(top)
    if not sensors.chain and sensors.imu is None:
        raise CalibrationError(
            f"{path} describes no camera and no IMU; give calibration files of Kalibr, OpenVINS, "
            "VINS, ORB-SLAM, Basalt or EuRoC, or a ROS camera_info file"
        )
    return sensors


def _kalibr(top: Section) -> Sensors:
    """Also OpenVINS's copies of Kalibr's files, and EuRoC's `sensor.yaml`."""
    chain: list[Section] = []
    while (section := top.part(f"cam{len(chain)}")).values:
        chain.append(section)
    if not chain and any(key in top for key in ("intrinsics", "T_cam_imu", "T_imu_cam")):
        chain = [top]
    if (imu := top.part("imu0")).values:
        return Sensors(chain, imu)
    # DM-VIO's users put the noise beside the camera.
    return Sensors(chain, next((x for x in (top, *chain[:1]) if x.first_of(*NOISE_KEYS)), None))


def _orb_slam(top: Section) -> Sensors:
    camera: dict[str, Any] = {}
    name = "Camera1" if "Camera1.fx" in top else "Camera"
    if "LEFT.K" in top:  # ORB-SLAM rectifies with these, so they describe the images as recorded
        camera = _orb_slam_raw(top, "LEFT")
    elif f"{name}.fx" in top:
        camera = _orb_slam_camera(top, name)

    def right() -> dict[str, Any]:
        if "LEFT.K" in top:
            return _orb_slam_raw(top, "RIGHT")
        if "Camera2.fx" in top:
            T_left_right = top.transform(top.first_of("Tlr") or "Stereo.T_c1_c2")
            return _orb_slam_camera(top, "Camera2") | {"T_cn_cnm1": inverse(T_left_right)}
        keys = _orb_slam_camera(top, name)
        if "Stereo.b" in top:
            baseline_m = top.number("Stereo.b")
        else:
            baseline_m = top.number("Camera.bf") / max(keys["intrinsics"][0], 1.0)
        return keys | {"rectification": np.eye(3), "rectified_position": [baseline_m, 0.0, 0.0]}

    camera = {"rectification": np.eye(3), "rectified_position": np.zeros(3)} | camera
    if key := top.first_of("IMU.T_b_c1", "Tbc"):
        camera["T_imu_cam"] = top.transform(key)
    chain = [Section(camera, top.where)]
    # Its files for a depth camera give a baseline too, though there is no second image.
    is_rgbd = top.first_of("DepthMapFactor", "RGBD.DepthMapFactor")
    if not is_rgbd and top.first_of("RIGHT.K", "Camera2.fx", "Camera.bf", "Stereo.b"):
        chain.append(_further(right, top.where))
    return Sensors(chain, _imu(top, _ORB_SLAM_NOISE, 1.0))


def _orb_slam_raw(top: Section, side: str) -> dict[str, Any]:
    size, D = top.each(f"{side}.width", f"{side}.height"), top.numbers(f"{side}.D").tolist()
    camera = _intrinsics(size, top.pinhole(f"{side}.K"), "radtan", D)
    with suppress(CalibrationError):  # only a stereo pair needs them
        camera |= rectification_keys(top.numbers(f"{side}.R", 9), top.numbers(f"{side}.P", 12))
    return camera


def _orb_slam_camera(top: Section, name: str) -> dict[str, Any]:
    kind = top.word("Camera.type") or "PinHole"
    models = {
        "pinhole": ("radtan", (*_RADTAN, "k3") if f"{name}.k3" in top else _RADTAN),
        "kannalabrandt8": ("equidistant", ("k1", "k2", "k3", "k4")),
        "rectified": ("none", ()),
    }
    if kind.lower() not in models:
        raise CalibrationError(
            f"{top.where}: unknown Camera.type {kind!r}; give PinHole, KannalaBrandt8 or Rectified"
        )
    model, keys = models[kind.lower()]
    values = top.each(*(f"{name}.{key}" for key in ("fx", "fy", "cx", "cy", *keys)))
    return _intrinsics(top.each("Camera.width", "Camera.height"), values[:4], model, values[4:])


def _further(read: Callable[[], dict[str, Any]], where: str) -> Section:
    """A second camera. What is wrong with it is said only if it is used."""
    try:
        return Section(read(), f"{where}, second camera")
    except CalibrationError as error:
        return Section({PROBLEM_KEY: str(error)}, where)


def _vins(top: Section, folder: Path) -> Sensors:
    """VINS-Mono's one file, or VINS-Fusion's and the camera files that it names."""
    camera: dict[str, Any] = {}
    absent = None
    if "model_type" in top:
        camera = _vins_camera(top)
    elif name := top.word("cam0_calib"):
        if (folder / name).is_file():
            camera = _vins_file(folder / name)
        else:
            absent = folder / name

    def second() -> dict[str, Any]:
        file = folder / (top.word("cam1_calib") or "")
        return (_vins_file(file) if file.is_file() else {}) | _vins_mount(top, 1)

    chain = [Section(camera | _vins_mount(top, 0), top.where)]
    if top.first_of("cam1_calib", "body_T_cam1"):
        chain.append(_further(second, top.where))
    return Sensors(chain, _imu(top, _VINS_NOISE, _VINS_RATE_HZ**-0.5), absent)


def _vins_mount(top: Section, index: int) -> dict[str, Any]:
    camera: dict[str, Any] = {}
    if top.word("estimate_extrinsic") != "2":  # 2 says that the transform is a placeholder
        if f"body_T_cam{index}" in top:
            camera["T_imu_cam"] = top.transform(f"body_T_cam{index}")
        elif "extrinsicRotation" in top and not index:
            R = top.numbers("extrinsicRotation", 9).reshape(3, 3)
            T = {"extrinsicRotation": transform(R, top.numbers("extrinsicTranslation", 3))}
            camera["T_imu_cam"] = Section(T, top.where).transform("extrinsicRotation")
    if "td" in top:
        camera["timeshift_cam_imu"] = top.number("td")
    if topic := top.first_of(f"image{index}_topic", *["image_topic"] * (not index)):
        camera["rostopic"] = top.word(topic)
    return camera


def _vins_file(file: Path) -> dict[str, Any]:
    return _vins_camera(Section(read_yaml(file, CalibrationError), str(file)))


def _vins_camera(top: Section) -> dict[str, Any]:
    kind, size = (top.word("model_type") or "").upper(), top.each("image_width", "image_height")
    projection, distortion = top.part("projection_parameters"), top.part("distortion_parameters")
    if kind == "PINHOLE":
        intrinsics = projection.each("fx", "fy", "cx", "cy")
        return _intrinsics(size, intrinsics, "radtan", distortion.each(*_RADTAN))
    if kind == "KANNALA_BRANDT":
        intrinsics = projection.each("mu", "mv", "u0", "v0")
        return _intrinsics(size, intrinsics, "equidistant", projection.each("k2", "k3", "k4", "k5"))
    if kind == "MEI":
        xi = top.part("mirror_parameters").number("xi")
        intrinsics = [xi, *projection.each("gamma1", "gamma2", "u0", "v0")]
        keys = _intrinsics(size, intrinsics, "radtan", distortion.each(*_RADTAN))
        return keys | {"camera_model": "omni"}
    raise CalibrationError(
        f"{top.where}: unknown model_type {kind!r}; calibrate as PINHOLE, KANNALA_BRANDT or MEI"
    )


def _basalt(top: Section) -> Sensors:
    """Its noise is in continuous time, for each axis; the worst axis counts."""
    lists = [top.values.get(key) for key in ("intrinsics", "resolution", "T_imu_cam")]
    counts = {len(each) if isinstance(each, list) else 0 for each in lists}
    if len(counts) > 1 or 0 in counts:
        raise CalibrationError(
            f"{top.where}: intrinsics, resolution and T_imu_cam must each list every camera"
        )
    chain = []
    for index, parts in enumerate(zip(*map(list, lists), strict=True)):  # type: ignore[arg-type]
        entry = Section(
            dict(zip(("camera", "resolution", "T_imu_cam"), parts, strict=True)), top.where
        )
        camera = _basalt_camera(entry.part("camera"), entry.numbers("resolution", 2).tolist())
        pose = np.array(entry.part("T_imu_cam").each("px", "py", "pz", "qx", "qy", "qz", "qw"))
        if abs(np.linalg.norm(pose[3:]) - 1) > 0.02:
            raise CalibrationError(f"{top.where}: T_imu_cam {index} has no unit quaternion")
        camera["T_imu_cam"] = transform(rotation_of(pose[3:]), pose[:3])
        if "cam_time_offset_ns" in top:
            camera["timeshift_cam_imu"] = top.number("cam_time_offset_ns") / 1e9
        chain.append(Section(camera, f"{top.where}, camera {index}"))
    imu: dict[str, Any] = {}
    if top.first_of(*_BASALT_NOISE):
        imu |= zip(NOISE_KEYS, (top.numbers(k).max(initial=0) for k in _BASALT_NOISE), strict=True)
    # After three biases, which the filter estimates, come scale and misalignment.
    imu |= {k: top.numbers(k)[3:] for k in ("calib_accel_bias", "calib_gyro_bias") if k in top}
    return Sensors(chain, Section(imu, top.where) if imu else None)


def _basalt_camera(entry: Section, size: list[float]) -> dict[str, Any]:
    kind, given = entry.word("camera_type") or "", entry.part("intrinsics")
    if kind not in _BASALT_CAMERAS:
        raise CalibrationError(
            f"{entry.where}: unknown camera_type {kind!r}; give {', '.join(_BASALT_CAMERAS)}"
        )
    model, leading, distortion, keys = _BASALT_CAMERAS[kind]
    values = Section(given.values | ({"beta": 1.0} if kind == "ucm" else {}), given.where)
    intrinsics, coefficients = values.each(*leading, "fx", "fy", "cx", "cy"), values.each(*keys)
    distortion = lens_of_ros(distortion, coefficients)
    return _intrinsics(size, intrinsics, distortion, coefficients) | {"camera_model": model}


def _camera_info(top: Section) -> dict[str, Any]:
    """What ROS's camera_calibration saves, or what `topic echo` prints of a CameraInfo."""
    size = top.each(*(("width", "height") if "width" in top else ("image_width", "image_height")))
    D = top.numbers(top.first_of("D", "d") or "distortion_coefficients").tolist()
    model = lens_of_ros(top.word("distortion_model") or "plumb_bob", D)
    camera = _intrinsics(size, top.pinhole(top.first_of("K", "k") or "camera_matrix"), model, D)
    if P := top.first_of("projection_matrix", "P", "p"):
        camera["rectified_intrinsics"] = top.numbers(P, 12)[[0, 5, 2, 6]]
        R = top.first_of("rectification_matrix", "R", "r")
        with suppress(CalibrationError):  # only a stereo pair needs it
            camera |= rectification_keys(top.numbers(R, 9) if R else [], top.numbers(P))
    roi, keys = top.part("roi"), ("x_offset", "y_offset", "width", "height")
    binning = [top.number(key) if key in top else 0 for key in ("binning_x", "binning_y")]
    camera["window"] = binning + [roi.number(key) if key in roi else 0 for key in keys]
    return camera


def _intrinsics(
    size: list[float], intrinsics: list[float], model: str, distortion: list[float]
) -> dict[str, Any]:
    return {
        "resolution": size,
        "intrinsics": intrinsics,
        "distortion_model": model,
        "distortion_coeffs": distortion,
    }


def _imu(top: Section, noise_keys: tuple[str, ...], to_density: float) -> Section | None:
    imu: dict[str, Any] = {"rostopic": top.word("imu_topic")} if "imu_topic" in top else {}
    if top.first_of(*noise_keys):
        imu |= zip(NOISE_KEYS, to_density * np.array(top.each(*noise_keys)), strict=True)
    return Section(imu, top.where) if imu else None
