"""Rigs from calibration files of any dialect, and to Kalibr's."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.mei import MeiCamera
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration_values import Section
from flock_slam.recordings.dialects import NOISE_KEYS, read_sensors
from flock_slam.recordings.text import write_yaml

_MOUNT_KEYS = ("T_cam_imu", "T_imu_cam", "T_BS")
# OpenVINS's scale, misalignment and g-sensitivity of an IMU, and their values in a perfect one.
_PERFECT_IMU = {"Tw": np.eye(3), "Ta": np.eye(3), "Tg": np.zeros((3, 3))}
LONGEST_TIMESHIFT_S = 1.0  # past this the value is in another unit, or the clocks are unrelated


@dataclass
class Calibration:
    """What some files say of a rig. Where two of them give the same thing, the first counts."""

    files: list[Path] = field(default_factory=list)
    chains: list[list[Section]] = field(default_factory=list)  # each file's cameras
    imus: list[Section] = field(default_factory=list)
    absent: list[Path] = field(default_factory=list)  # named by a file, but not there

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

    @property
    def has_mount(self) -> bool:
        return self._first_camera_with(*_MOUNT_KEYS) is not None

    def for_camera(self, index: int) -> "Calibration":
        """The same, with each chain's camera `index` first; chains that lack it are left out."""
        chains = [chain[index:] for chain in self.chains if len(chain) > index]
        if self.chains and not chains:
            raise CalibrationError(
                f"{self._names}: no cam{index}; give a camera chain that describes it"
            )
        return replace(self, chains=chains)

    def then(self, more: "Calibration") -> "Calibration":
        """These files, with `more` for whatever they leave out."""
        return Calibration(
            self.files + more.files,
            self.chains + more.chains,
            self.imus + more.imus,
            self.absent + more.absent,
        )

    def camera(self, otherwise: Camera | None = None, topic: str = "") -> Camera:
        """The first camera; `otherwise` serves if no file gives intrinsics."""
        if (lens := self._first_camera_with("intrinsics")) is not None:
            return lens.camera(topic or self.camera_topic or "")
        if otherwise is not None:
            return otherwise
        if self.absent:
            raise CalibrationError(
                f"{self.absent[0]}: no such file, though cam0_calib names it; put it there, or "
                "give the camera's file as well"
            )
        raise CalibrationError(
            f"{self._names}: no camera intrinsics; add Kalibr's camera chain file"
        )

    def rig(
        self, camera: Camera | None = None, warnings: list[str] | None = None, topic: str = ""
    ) -> Rig:
        """The rig; `camera` serves if no file gives intrinsics. Assumptions go to `warnings`."""
        camera, mount = self.camera(camera, topic), self._first_camera_with(*_MOUNT_KEYS)
        if mount is None:
            raise CalibrationError(
                f"{self._names}: no camera-IMU transform (T_cam_imu); add the camchain-imucam "
                "file that kalibr_calibrate_imu_camera writes"
            )
        cameras = [self._mounted(camera, mount, None)]
        for section in next(chain for chain in self.chains if chain[0] is mount)[1:]:
            try:
                cameras.append(self._mounted(section.camera(), section, cameras[-1]))
            except CalibrationError:
                break  # the estimators use the first camera, so a further one never stops a run
        return Rig(tuple(cameras), self._noise([] if warnings is None else warnings))

    def camera_truth(self, truth: Trajectory | None, camera: Camera) -> Trajectory | None:
        """The camera's true poses from the IMU's. With no mount, they count as the camera's."""
        mount = self._first_camera_with(*_MOUNT_KEYS)
        if truth is None or mount is None:
            return truth
        mounted = self._mounted(camera, mount, None)
        stamps_ns = truth.stamps_ns - round(mounted.time_offset_s * NS_PER_S)
        return Trajectory(stamps_ns, truth.poses @ mounted.T_imu_cam)

    @property
    def _names(self) -> str:
        return ", ".join(map(str, self.files)) or "the calibration"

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
        if abs(shift_s) > LONGEST_TIMESHIFT_S:
            raise CalibrationError(
                f"{section.where}: timeshift_cam_imu is {shift_s:g}; give it in seconds, at most "
                f"{LONGEST_TIMESHIFT_S:g}"
            )
        return MountedCamera(camera, T_imu_cam, shift_s)

    def _noise(self, warnings: list[str]) -> ImuNoise:
        imu = next((imu for imu in self.imus if imu.first_of(*NOISE_KEYS)), None)
        if imu is None:
            warnings.append("no file gives the IMU's noise, so a typical MEMS IMU's is assumed")
            return ImuNoise()
        for key, perfect in _PERFECT_IMU.items():
            if key in imu and np.abs(imu.numbers(key, 9) - perfect.ravel()).max() > 1e-3:
                warnings.append(f"{imu.where}: {key} is not applied; correct the IMU in its driver")
        values = []
        for key, typical in zip(NOISE_KEYS, astuple(ImuNoise()), strict=True):
            value = imu.number(key)
            if value <= 0.0:
                warnings.append(f"{imu.where}: {key} is {value:g}, so {typical:g} is assumed")
            values.append(value if value > 0.0 else typical)
        return ImuNoise(*values)


def read_calibration(files: Sequence[Path]) -> Calibration:
    """The cameras and IMUs that `files` describe, which need not make a whole rig."""
    calibration = Calibration([Path(path) for path in files])
    for path in calibration.files:
        chain, imu, absent = read_sensors(path)
        calibration.chains += [chain] if chain else []
        calibration.imus += [imu] if imu else []
        calibration.absent += [absent] if absent else []
    return calibration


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
    projection, lens, distortion = "pinhole", camera.model, camera.distortion
    intrinsics = [camera.fx, camera.fy, camera.cx, camera.cy]
    if isinstance(camera, MeiCamera):
        projection, lens, distortion = "omni", "radtan", distortion[1:]
        intrinsics[:2] = camera.xi, camera.fx * (1 + camera.xi), camera.fy * (1 + camera.xi)
    return {
        "camera_model": projection,
        "resolution": [int(camera.width), int(camera.height)],
        "intrinsics": [float(value) for value in intrinsics],
        "distortion_model": lens,
        distortion_key: [*map(float, distortion), *[0.0] * (4 - len(distortion))],
        "timeshift_cam_imu": float(mounted.time_offset_s),
    }


def noise_keys(noise: ImuNoise) -> dict[str, Any]:
    return dict(zip(NOISE_KEYS, map(float, astuple(noise)), strict=True))
