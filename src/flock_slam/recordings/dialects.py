"""Each system's calibration file, restated in Kalibr's keys."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.lie import transform
from flock_slam.model.errors import CalibrationError
from flock_slam.recordings.calibration_values import Section, lens_of_ros
from flock_slam.recordings.text import read_yaml

NOISE_KEYS = (  # in the order of `ImuNoise`
    "gyroscope_noise_density",
    "gyroscope_random_walk",
    "accelerometer_noise_density",
    "accelerometer_random_walk",
)
_ORB_SLAM_NOISE = ("IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk")
_VINS_NOISE = ("gyr_n", "gyr_w", "acc_n", "acc_w")
_VINS_MOUNTS = ("body_T_cam0", "extrinsicRotation")
_VINS_RATE_HZ = 200.0  # its noise is that of one sample, and its files give no rate
_RADTAN = ("k1", "k2", "p1", "p2")


class Sensors(NamedTuple):
    """One file's cameras and IMU. `absent` is a file that it names, but that is not there."""

    chain: list[Section]
    imu: Section | None
    absent: Path | None = None


def read_sensors(path: Path) -> Sensors:
    """The dialect is told from the keys, and so is the direction of a transform."""
    top = Section(read_yaml(path, CalibrationError), str(path))
    if any(key in top for key in ("Camera.fx", "Camera1.fx", "Tbc", "IMU.T_b_c1")):
        return _orb_slam(top)
    if any(key in top for key in ("model_type", "cam0_calib", *_VINS_MOUNTS, *_VINS_NOISE)):
        return _vins(top, path.parent)
    if any(key in top for key in ("camera_matrix", "K", "k")):
        return Sensors([Section(_camera_info(top), top.where)], None)
    sensors = _kalibr(top)
    if not sensors.chain and sensors.imu is None:
        raise CalibrationError(
            f"{path} describes no camera and no IMU; give calibration files of Kalibr, OpenVINS, "
            "VINS, ORB-SLAM or EuRoC, or a ROS camera_info file"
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
    return Sensors(chain, top if any(key in top for key in NOISE_KEYS) else None)


def _orb_slam(top: Section) -> Sensors:
    camera: dict[str, Any] = {}
    name = "Camera1" if "Camera1.fx" in top else "Camera"
    if "LEFT.K" in top:  # ORB-SLAM rectifies with these, so they describe the images as recorded
        size = top.each("LEFT.width", "LEFT.height")
        camera = _lens(size, top.pinhole("LEFT.K"), "radtan", top.numbers("LEFT.D").tolist())
    elif f"{name}.fx" in top:
        kind = top.word("Camera.type") or "PinHole"
        lenses = {
            "pinhole": ("radtan", (*_RADTAN, "k3") if f"{name}.k3" in top else _RADTAN),
            "kannalabrandt8": ("equidistant", ("k1", "k2", "k3", "k4")),
            "rectified": ("none", ()),
        }
        if kind.lower() not in lenses:
            raise CalibrationError(
                f"{top.where}: unknown Camera.type {kind!r}; give PinHole, KannalaBrandt8 or "
                "Rectified"
            )
        lens, keys = lenses[kind.lower()]
        values = top.each(*(f"{name}.{key}" for key in ("fx", "fy", "cx", "cy", *keys)))
        camera = _lens(top.each("Camera.width", "Camera.height"), values[:4], lens, values[4:])
    if mount := top.first_of("IMU.T_b_c1", "Tbc"):
        camera["T_imu_cam"] = top.transform(mount)
    return Sensors([Section(camera, top.where)], _imu(top, _ORB_SLAM_NOISE, 1.0))


def _vins(top: Section, folder: Path) -> Sensors:
    """VINS-Mono's one file, or VINS-Fusion's and the camera file that it names."""
    camera: dict[str, Any] = {}
    absent = None
    if "model_type" in top:
        camera = _vins_lens(top)
    elif name := top.word("cam0_calib"):
        if (folder / name).is_file():
            file = folder / name
            camera = _vins_lens(Section(read_yaml(file, CalibrationError), str(file)))
        else:
            absent = folder / name
    if top.word("estimate_extrinsic") != "2":  # 2 says that the transform is a placeholder
        if "body_T_cam0" in top:
            camera["T_imu_cam"] = top.transform("body_T_cam0")
        elif "extrinsicRotation" in top:
            R = top.numbers("extrinsicRotation", 9).reshape(3, 3)
            T = {"extrinsicRotation": transform(R, top.numbers("extrinsicTranslation", 3))}
            camera["T_imu_cam"] = Section(T, top.where).transform("extrinsicRotation")
    if "td" in top:
        camera["timeshift_cam_imu"] = top.number("td")
    if topic := top.first_of("image0_topic", "image_topic"):
        camera["rostopic"] = top.word(topic)
    imu = _imu(top, _VINS_NOISE, _VINS_RATE_HZ**-0.5)
    return Sensors([Section(camera, top.where)], imu, absent)


def _vins_lens(top: Section) -> dict[str, Any]:
    kind, size = (top.word("model_type") or "").upper(), top.each("image_width", "image_height")
    projection, distortion = top.part("projection_parameters"), top.part("distortion_parameters")
    if kind == "PINHOLE":
        intrinsics = projection.each("fx", "fy", "cx", "cy")
        return _lens(size, intrinsics, "radtan", distortion.each(*_RADTAN))
    if kind == "KANNALA_BRANDT":
        intrinsics = projection.each("mu", "mv", "u0", "v0")
        return _lens(size, intrinsics, "equidistant", projection.each("k2", "k3", "k4", "k5"))
    if kind == "MEI":
        xi = top.part("mirror_parameters").number("xi")
        intrinsics = [xi, *projection.each("gamma1", "gamma2", "u0", "v0")]
        lens = _lens(size, intrinsics, "radtan", distortion.each(*_RADTAN))
        return lens | {"camera_model": "omni"}
    raise CalibrationError(
        f"{top.where}: unknown model_type {kind!r}; calibrate as PINHOLE, KANNALA_BRANDT or MEI"
    )


def _camera_info(top: Section) -> dict[str, Any]:
    """What ROS's camera_calibration saves, or what `topic echo` prints of a CameraInfo."""
    size = top.each(*(("width", "height") if "width" in top else ("image_width", "image_height")))
    D = top.numbers(top.first_of("D", "d") or "distortion_coefficients").tolist()
    lens = lens_of_ros(top.word("distortion_model") or "plumb_bob", D)
    camera = _lens(size, top.pinhole(top.first_of("K", "k") or "camera_matrix"), lens, D)
    if P := top.first_of("projection_matrix", "P", "p"):
        camera["rectified_intrinsics"] = top.numbers(P, 12)[[0, 5, 2, 6]]
    return camera


def _lens(
    size: list[float], intrinsics: list[float], lens: str, distortion: list[float]
) -> dict[str, Any]:
    return {
        "resolution": size,
        "intrinsics": intrinsics,
        "distortion_model": lens,
        "distortion_coeffs": distortion,
    }


def _imu(top: Section, noise_keys: tuple[str, ...], to_density: float) -> Section | None:
    imu: dict[str, Any] = {"rostopic": top.word("imu_topic")} if "imu_topic" in top else {}
    if top.first_of(*noise_keys):
        imu |= zip(NOISE_KEYS, to_density * np.array(top.each(*noise_keys)), strict=True)
    return Section(imu, top.where) if imu else None
