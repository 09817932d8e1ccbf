"""Rigs from calibration files of any dialect, and to Kalibr's."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError
from flock_slam.model.log import LoggedWarnings
from flock_slam.model.paths import PathLike, as_paths
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.cameras import kalibr_form, make_camera
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.dialects import NOISE_KEYS, read_sensors
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.formats.topics import base_topic
from flock_slam.recordings.text import write_yaml

_EXTRINSICS_KEYS = ("T_cam_imu", "T_imu_cam", "T_BS")
# OpenVINS's and Basalt's scale, misalignment and g-sensitivity, and their values in a perfect IMU.
_PERFECT_IMU: dict[str, Array] = {"Tw": np.eye(3), "Ta": np.eye(3), "Tg": np.zeros((3, 3))}
_PERFECT_IMU |= {"calib_accel_bias": np.zeros(6), "calib_gyro_bias": np.zeros(9)}
NO_NOISE_GIVEN = "no file gives the IMU's noise, so a typical MEMS IMU's is assumed"
READOUT_KEY, _LONGEST_READOUT_S = "readout_time", 0.2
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
        return self._first_camera_with(*_EXTRINSICS_KEYS) is not None

    def for_camera(self, index: int) -> "Calibration":
        """The same, with each chain's camera `index` first; chains that lack it are left out."""
        chains = [chain[index:] for chain in self.chains if len(chain) > index]
        if self.chains and not chains:
            raise CalibrationError(
                f"{self.names}: no cam{index}; give a camera chain that describes it"
            )
        return replace(self, chains=chains)

    def for_topic(self, topic: str | None) -> "Calibration":
        """The same for the camera whose `rostopic` this is; if there is none, for the first."""
        wanted = base_topic(topic or "").strip("/")
        for chain in self.chains if wanted else ():
            for index, section in enumerate(chain):
                if base_topic(section.word("rostopic") or "").strip("/") == wanted:
                    return self.for_camera(index)
        return self

    def describes(self, topic: str) -> bool:
        """Whether the files give intrinsics for this topic. Raw ones are not a rectified one's."""
        section = self._first_camera_with("intrinsics")
        return section is not None and section.describes(topic)

    def chained(self, cameras: int) -> "Calibration":
        """If no file lists several cameras, but there is a file for each, they make a chain."""
        singles = [chain[0] for chain in self.chains if "intrinsics" in chain[0]]
        if not 1 < cameras <= len(singles) or any(len(chain) > 1 for chain in self.chains):
            return self
        return replace(self, chains=[*self.chains, singles])

    def topic_of(self, index: int) -> str | None:
        """The `rostopic` of the chain's camera `index`."""
        named = (chain[index].word("rostopic") for chain in self.chains if len(chain) > index)
        return next(filter(None, named), None)

    def then(self, more: "Calibration") -> "Calibration":
        """These files, with `more` for whatever they leave out."""
        return Calibration(
            self.files + more.files,
            self.chains + more.chains,
            self.imus + more.imus,
            self.absent + more.absent,
        )

    def camera(
        self, otherwise: Camera | None = None, topic: str = "", warnings: list[str] | None = None
    ) -> Camera:
        """The first camera, on `topic`; `otherwise` serves if no file describes that."""
        section, topic = self._first_camera_with("intrinsics"), topic or self.camera_topic or ""
        if section is not None and self.describes(topic):
            return section.camera(topic)
        if section is not None and warnings is not None:
            warnings.append(
                f"{topic} is rectified, but {section.where} describes the raw camera, so "
                + ("its distortion is left out" if otherwise is None else "CameraInfo is used")
                + "; for that calibration, use the raw images"
            )
        if otherwise is not None:
            return otherwise
        if section is not None:
            raw = section.camera()
            pinhole = [raw.fx, raw.fy, raw.cx, raw.cy]
            return make_camera("none", (raw.width, raw.height), pinhole, (), section.where)
        if self.absent:
            raise CalibrationError(
                f"{self.absent[0]}: no such file, though cam0_calib names it; put it there, or "
                "give the camera's file as well"
            )
        raise CalibrationError(
            f"{self.names}: no camera intrinsics; add Kalibr's camera chain file"
        )

    def rig(
        self, camera: Camera | None = None, warnings: list[str] | None = None, topic: str = ""
    ) -> Rig:
        """The rig; `camera` serves if no file gives intrinsics. Assumptions go to `warnings`."""
        camera = self.camera(camera, topic, warnings)
        extrinsics = self._first_camera_with(*_EXTRINSICS_KEYS)
        if extrinsics is None:
            raise CalibrationError(
                f"{self.names}: no camera-IMU transform (T_cam_imu); add the camchain-imucam "
                "file that kalibr_calibrate_imu_camera writes"
            )
        noise = self._noise([] if warnings is None else warnings)
        rig = Rig((self._mounted(camera, extrinsics),), noise)
        chain = next(chain for chain in self.chains if chain[0] is extrinsics)
        with suppress(CalibrationError):  # a camera that nobody asked for never stops a run
            for count in range(2, len(chain) + 1):
                rig = with_cameras(rig, replace(self, chains=[chain]), count)
        return rig

    def camera_truth(self, truth: Trajectory | None, camera: Camera) -> Trajectory | None:
        """The camera's true poses from the IMU's. With no extrinsics, they count as its own."""
        extrinsics = self._first_camera_with(*_EXTRINSICS_KEYS)
        if truth is None or extrinsics is None:
            return truth
        mounted = self._mounted(camera, extrinsics)
        stamps_ns = truth.stamps_ns - round(mounted.time_offset_s * NS_PER_S)
        return Trajectory(stamps_ns, truth.poses @ mounted.T_imu_cam)

    @property
    def names(self) -> str:
        return ", ".join(map(str, self.files)) or "the calibration"

    def _first_camera_with(self, *keys: str) -> Section | None:
        return next((chain[0] for chain in self.chains if any(k in chain[0] for k in keys)), None)

    def _mounted(self, camera: Camera, section: Section) -> MountedCamera:
        T_imu_cam = section.mount()
        assert T_imu_cam is not None
        if section.first_of(*_EXTRINSICS_KEYS) == "T_BS":
            T_imu_cam = inverse(self.T_body_imu) @ T_imu_cam
        return self.timed(camera, T_imu_cam, section)

    @staticmethod
    def timed(camera: Camera, T_imu_cam: Array, section: Section) -> MountedCamera:
        """The camera with the time offset and the readout time that `section` gives."""
        shift_s = section.number("timeshift_cam_imu") if "timeshift_cam_imu" in section else 0.0
        if abs(shift_s) > LONGEST_TIMESHIFT_S:
            raise CalibrationError(
                f"{section.where}: timeshift_cam_imu is {shift_s:g}; give it in seconds, at most "
                f"{LONGEST_TIMESHIFT_S:g}"
            )
        readout_s = section.number(READOUT_KEY) if READOUT_KEY in section else 0.0
        if abs(readout_s) > _LONGEST_READOUT_S:
            raise CalibrationError(
                f"{section.where}: {READOUT_KEY} is {readout_s:g}; give the seconds from the first "
                f"row to the last, at most {_LONGEST_READOUT_S:g}"
            )
        return MountedCamera(camera, T_imu_cam, shift_s, readout_s)

    def _noise(self, warnings: list[str]) -> ImuNoise:
        imu = next((imu for imu in self.imus if imu.first_of(*NOISE_KEYS)), None)
        if imu is None:
            warnings.append(NO_NOISE_GIVEN)
            return ImuNoise()
        for key, perfect in _PERFECT_IMU.items():
            if key in imu and np.abs(imu.numbers(key, perfect.size) - perfect.ravel()).max() > 1e-3:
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


def read_rig(
    files: PathLike | Sequence[PathLike],
    topic: str = "",
    warnings: list[str] | None = None,
    use_imu: bool = True,
    cameras: int = 1,
) -> Rig:
    """The rig that one or more `files` describe between them, whose camera publishes on `topic`.

    What it assumes goes to `warnings`, or else to the log. It has at least so many `cameras`;
    `topic` may give each one's, with commas between.
    """
    topics = [*(each.strip() for each in topic.split(",")), *[""] * cameras]
    calibration = read_calibration(as_paths(files)).chained(cameras).for_topic(topics[0])
    if use_imu:
        rig = calibration.rig(None, LoggedWarnings() if warnings is None else warnings, topics[0])
    else:
        rig = Rig.camera_only(calibration.camera(None, topics[0]))
    return with_cameras(rig, calibration, cameras, topics)


def write_kalibr(
    rig: Rig, folder: Path, camera_topic: str | None = None, imu_topic: str | None = None
) -> list[Path]:
    """Write `camchain-imucam.yaml` and `imu.yaml` in `folder`, and return their paths.

    `camera_topic` may give each camera's, with commas between.
    """
    chain = {
        f"cam{index}": {
            "T_cam_imu": inverse(mounted.T_imu_cam).tolist(),
            **camera_keys(mounted, "distortion_coeffs"),
        }
        for index, mounted in enumerate(rig.cameras)
    }
    imu = noise_keys(rig.imu_noise)
    named = zip(chain.values(), (camera_topic or "").split(","), strict=False)
    for section, topic in (*named, (imu, imu_topic)):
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
    projection, intrinsics, model, distortion = kalibr_form(camera)
    return {
        "camera_model": projection,
        "resolution": [int(camera.width), int(camera.height)],
        "intrinsics": intrinsics,
        "distortion_model": model,
        distortion_key: distortion,
        "timeshift_cam_imu": float(mounted.time_offset_s),
    }


def noise_keys(noise: ImuNoise) -> dict[str, Any]:
    return dict(zip(NOISE_KEYS, map(float, astuple(noise)), strict=True))
