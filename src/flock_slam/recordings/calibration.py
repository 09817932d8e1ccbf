"""Rigs from Kalibr's camera chain and IMU files, and from EuRoC's `sensor.yaml`."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.recordings.calibration_values import Section
from flock_slam.recordings.text import read_yaml, write_yaml

_NOISE_KEYS = (  # in the order of `ImuNoise`
    "gyroscope_noise_density",
    "gyroscope_random_walk",
    "accelerometer_noise_density",
    "accelerometer_random_walk",
)
_MOUNT_KEYS = ("T_cam_imu", "T_imu_cam", "T_BS")
_LONGEST_TIMESHIFT_S = 1.0  # past this the value is in another unit, or the clocks are unrelated


@dataclass
class Calibration:
    """What some files say of a rig. Where two of them give the same thing, the first counts."""

    files: list[Path] = field(default_factory=list)
    chains: list[list[Section]] = field(default_factory=list)  # each file's cameras
    imus: list[Section] = field(default_factory=list)

    @property
    def has_intrinsics(self) -> bool:
        return self._first_camera_with("intrinsics") is not None

    @property
    def camera_topic(self) -> str | None:
        section = self._first_camera_with("rostopic")
        return section.word("rostopic") if section else None

    @property
    def imu_topic(self) -> str | None:
        return next((imu.word("rostopic") for imu in self.imus if "rostopic" in imu), None)

    @property
    def T_body_imu(self) -> Array:
        """Where EuRoC's files put the IMU in the frame to which they refer every sensor."""
        return next((imu.transform("T_BS") for imu in self.imus if "T_BS" in imu), np.eye(4))

    def rig(self, camera: Camera | None = None, warnings: list[str] | None = None) -> Rig:
        """The rig; `camera` serves if no file gives intrinsics. Assumptions go to `warnings`."""
        names = ", ".join(map(str, self.files)) or "the calibration"
        lens, mount = self._first_camera_with("intrinsics"), self._first_camera_with(*_MOUNT_KEYS)
        if lens is not None:
            camera = lens.camera()
        if camera is None:
            raise CalibrationError(f"{names}: no camera intrinsics; add Kalibr's camera chain file")
        if mount is None:
            raise CalibrationError(
                f"{names}: no camera-IMU transform (T_cam_imu); add the camchain-imucam file that "
                "kalibr_calibrate_imu_camera writes"
            )
        cameras = [self._mounted(camera, mount, None)]
        for section in next(chain for chain in self.chains if chain[0] is mount)[1:]:
            try:
                cameras.append(self._mounted(section.camera(), section, cameras[-1]))
            except CalibrationError:
                break  # the estimators use the first camera, so a further one never stops a run
        return Rig(tuple(cameras), self._noise([] if warnings is None else warnings))

    def _first_camera_with(self, *keys: str) -> Section | None:
        return next((chain[0] for chain in self.chains if any(k in chain[0] for k in keys)), None)

    def _mounted(
        self, camera: Camera, section: Section, before: MountedCamera | None
    ) -> MountedCamera:
        if "T_cam_imu" in section:
            T_imu_cam = inverse(section.transform("T_cam_imu"))
        elif "T_imu_cam" in section:
            T_imu_cam = section.transform("T_imu_cam")
        elif before is None:
            T_imu_cam = inverse(self.T_body_imu) @ section.transform("T_BS")
        else:
            T_imu_cam = before.T_imu_cam @ inverse(section.transform("T_cn_cnm1"))
        shift_s = section.number("timeshift_cam_imu") if "timeshift_cam_imu" in section else 0.0
        if abs(shift_s) > _LONGEST_TIMESHIFT_S:
            raise CalibrationError(
                f"{section.where}: timeshift_cam_imu is {shift_s:g}; give it in seconds, at most "
                f"{_LONGEST_TIMESHIFT_S:g}"
            )
        return MountedCamera(camera, T_imu_cam, shift_s)

    def _noise(self, warnings: list[str]) -> ImuNoise:
        imu = next((imu for imu in self.imus if any(key in imu for key in _NOISE_KEYS)), None)
        if imu is None:
            warnings.append("no file gives the IMU's noise, so a typical MEMS IMU's is assumed")
            return ImuNoise()
        values = []
        for key, typical in zip(_NOISE_KEYS, astuple(ImuNoise()), strict=True):
            value = imu.number(key)
            if value <= 0.0:
                warnings.append(f"{imu.where}: {key} is {value:g}, so {typical:g} is assumed")
            values.append(value if value > 0.0 else typical)
        return ImuNoise(*values)


def read_calibration(files: Sequence[Path]) -> Calibration:
    """The cameras and IMUs that `files` describe, which need not make a whole rig."""
    calibration = Calibration([Path(path) for path in files])
    for path in calibration.files:
        values = read_yaml(path, CalibrationError)
        top = Section(values, str(path))
        chain: list[Section] = []
        while (section := _part(top, f"cam{len(chain)}")) is not None:
            chain.append(section)
        if not chain and any(key in top for key in ("intrinsics", "T_cam_imu", "T_imu_cam")):
            chain = [top]
        imu = _part(top, "imu0") or (top if any(key in top for key in _NOISE_KEYS) else None)
        if not chain and imu is None:
            raise CalibrationError(
                f"{path} has no cam0, intrinsics or gyroscope_noise_density; give Kalibr's camera "
                "chain and IMU files, or EuRoC's sensor.yaml"
            )
        calibration.chains += [chain] if chain else []
        calibration.imus += [imu] if imu else []
    return calibration


def _part(top: Section, key: str) -> Section | None:
    values = top.values.get(key)
    return Section(values, f"{top.where}, {key}") if isinstance(values, dict) else None


def read_rig(files: Sequence[Path]) -> Rig:
    """The rig that `files` describe between them."""
    return read_calibration(files).rig()


def write_kalibr(
    rig: Rig, folder: Path, camera_topic: str | None = None, imu_topic: str | None = None
) -> list[Path]:
    """Write `camchain-imucam.yaml` and `imu.yaml` in `folder`, and return their paths."""
    chain = {
        f"cam{index}": {
            "T_cam_imu": inverse(mounted.T_imu_cam).tolist(),
            **camera_keys(mounted, "distortion_coeffs"),
        }
        for index, mounted in enumerate(rig.cameras)
    }
    imu = noise_keys(rig.imu_noise)
    for section, topic in ((chain["cam0"], camera_topic), (imu, imu_topic)):
        if topic:
            section["rostopic"] = topic
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder) / "camchain-imucam.yaml", Path(folder) / "imu.yaml"]
    write_yaml(paths[0], chain)
    write_yaml(paths[1], imu)
    return paths


def camera_keys(mounted: MountedCamera, distortion_key: str) -> dict[str, Any]:
    """A camera as Kalibr and EuRoC write it; they differ in the name of one key."""
    camera = mounted.camera
    return {
        "camera_model": "pinhole",
        "resolution": [int(camera.width), int(camera.height)],
        "intrinsics": [float(value) for value in (camera.fx, camera.fy, camera.cx, camera.cy)],
        "distortion_model": camera.model,
        distortion_key: [*map(float, camera.distortion), *[0.0] * (4 - len(camera.distortion))],
        "timeshift_cam_imu": float(mounted.time_offset_s),
    }


def noise_keys(noise: ImuNoise) -> dict[str, Any]:
    return dict(zip(_NOISE_KEYS, map(float, astuple(noise)), strict=True))
