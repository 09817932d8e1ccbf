"""Folders in the layout of the EuRoC MAV data set."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.files import camera_keys, noise_keys, read_calibration
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.image_files import file_images
from flock_slam.recordings.formats.images import encode
from flock_slam.recordings.formats.imu import read_imu_rows
from flock_slam.recordings.formats.streams import ImageRows, assembled, optional_truth, truth_beside
from flock_slam.recordings.recording import Holdings, Recording, check_cameras
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.table import read_table
from flock_slam.recordings.text import read_yaml, write_yaml
from flock_slam.recordings.tum import quaternions_of, read_poses

_TRUTH = "state_groundtruth_estimate0"
_TRUTH_FOLDERS = (_TRUTH, "mocap0")  # the second is TUM-VI's
_IMU_HEADER = "#timestamp [ns]," + ",".join(
    f"{name}_RS_S_{axis} [{unit}]"
    for name, unit in (("w", "rad s^-1"), ("a", "m s^-2"))
    for axis in "xyz"
)
_TRUTH_HEADER = "#timestamp [ns]," + ",".join(
    [f"p_RS_R_{axis} [m]" for axis in "xyz"] + [f"q_RS_{part} []" for part in "wxyz"]
)


def euroc_root(folder: Path) -> Path | None:
    """The folder that holds `cam0` and `imu0`, if `folder` is it or the one above it."""
    for root in (folder / "mav0", folder):
        if any((root / sensor).is_dir() for sensor in ("cam0", "imu0", *_TRUTH_FOLDERS)):
            return root
    return None


def euroc_camera(folder: Path) -> tuple[Path, int] | None:
    """The root and the camera's number, if `folder` is one camera's, such as `mav0/cam1`."""
    folder = Path(os.path.abspath(folder))
    named = re.fullmatch(r"cam(0|[1-9][0-9]?)", folder.name)
    return (folder.parent, int(named[1])) if named and (folder / "data.csv").is_file() else None


def read_euroc(
    path: Path,
    root: Path,
    calibration: Sequence[Path],
    use_imu: bool = True,
    camera: int = 0,
    cameras: int = 1,
) -> Recording:
    """The recording under `root`, by so many `cameras` from `camera` on.

    What `calibration` gives replaces its own `sensor.yaml`.
    """
    warnings: list[str] = []
    cam = f"cam{camera}"
    for sensor, name, fix in ((cam, "camera", ""), ("imu0", "IMU", topics.GO_WITHOUT_IMU)):
        if not (file := root / sensor / "data.csv").is_file() and (use_imu or not fix):
            raise RecordingError(f"{path} has no {name}: {file} is missing{fix}")
    folders = (root / f"cam{number}" for number in count(camera))
    held = list(takewhile(lambda folder: (folder / "data.csv").is_file(), folders))
    check_cameras(path, cameras, len(held), f"{root}/cam{camera + len(held)}/data.csv is missing")
    names = [*(folder.name for folder in held[:cameras]), "imu0"]
    own = [file for name in names if (file := root / name / "sensor.yaml").is_file()]
    if not own:  # TUM-VI keeps Kalibr's files beside the same data in another layout
        own = [
            f for n in ("camchain", "imu_config") if (f := root.parent / f"dso/{n}.yaml").is_file()
        ]
    described = read_calibration(own).chained(cameras)
    if own and own[0].parent.name == "dso":
        described = described.for_camera(camera)
    if not calibration and not described.chains:
        raise CalibrationError(
            f"{root / cam / 'sensor.yaml'} is missing; give Kalibr's files with --calibration"
        )
    given = read_calibration(calibration).chained(cameras).for_camera(camera).then(described)
    rig = given.rig(warnings=warnings) if use_imu else Rig.camera_only(given.camera())
    rig = with_cameras(rig, given, cameras)
    imu = read_imu_rows(root / "imu0" / "data.csv") if use_imu else None

    def read_truth() -> Trajectory | None:
        truth = read_euroc_truth(root, warnings)
        return truth if use_imu else given.camera_truth(truth, rig.cameras[0].camera)

    truth = optional_truth(read_truth, warnings)
    first, *others = map(camera_images, held[:cameras])
    holds = Holdings(len(held), not camera and (root / "depth0" / "data.csv").is_file())
    return replace(assembled(path, rig, first, imu, truth, warnings, others), holds=holds)


def read_imu(path: Path, warnings: list[str]) -> ImuSamples:
    """An `imu0/data.csv`, gzipped or not."""
    return read_imu_rows(path).samples(warnings)


def camera_images(folder: Path) -> ImageRows:
    """The images of a folder such as `cam0`."""
    stamps_ns, names = _listed(folder / "data.csv")
    return file_images(stamps_ns, [folder / "data" / n for n in names], str(folder / "data.csv"))


def read_image_list(path: Path, warnings: list[str]) -> dict[int, str]:
    """The file name at each stamp of a `cam0/data.csv`, in order of time."""
    stamps_ns, names = _listed(path)
    return {
        int(stamps_ns[i]): names[i]
        for i in increasing(stamps_ns, stamps_ns >= 0, str(path), warnings)
    }


def _listed(path: Path) -> tuple[Array, list[str]]:
    table = read_table(path, ["file|name|image"], "stamp, file name", 1)
    return table.stamps_ns, [PureWindowsPath(row[0]).name for row in table.cells]


def read_euroc_truth(root: Path, warnings: list[str]) -> Trajectory | None:
    """The IMU's true poses, if the folder has them."""
    for name in _TRUTH_FOLDERS:
        if (root / name / "data.csv").is_file():
            truth = read_poses(root / name / "data.csv", "wxyz", 1, warnings)
            T_sensor_imu = inverse(_extrinsics_of(root / name)) @ _extrinsics_of(root / "imu0")
            return Trajectory(truth.stamps_ns, truth.poses @ T_sensor_imu)
    return None


def read_euroc_truth_as_run(root: Path, warnings: list[str]) -> Trajectory | None:
    """The same, moved as the recording's stamps are if its clock jumps."""
    if (truth := read_euroc_truth(root, warnings)) is None:
        return None
    try:
        return truth_beside(
            camera_images(root / "cam0"), read_imu_rows(root / "imu0/data.csv"), truth
        )
    except RecordingError:  # a folder may hold truth alone
        return truth


def _extrinsics_of(sensor: Path) -> Array:
    file = sensor / "sensor.yaml"
    section = Section(read_yaml(file, CalibrationError) if file.is_file() else {}, str(file))
    return section.transform("T_BS") if "T_BS" in section else np.eye(4)


def write_euroc(
    folder: Path,
    rig: Rig,
    imu: ImuSamples,
    frames: Iterable[Frame],
    truth: Trajectory | None = None,
    image_format: str = "png",
    cameras: int = 1,
) -> None:
    """Write `folder/mav0`, with the rig's first `cameras`. `image_format` is "png" or "jpg"."""
    root = Path(folder) / "mav0"
    listed = {root / f"cam{index}": ["#timestamp [ns],filename"] for index in range(cameras)}
    for sensor in listed:
        (sensor / "data").mkdir(parents=True, exist_ok=True)
    # The list of images is written last, so that a folder left half-written never opens.
    for stale in ("cam0", _TRUTH):
        (root / stale / "data.csv").unlink(missing_ok=True)
    for frame in frames:
        name = f"{frame.stamp_ns}.{image_format}"
        for sensor, image in zip(listed, (frame.image, *frame.others), strict=False):
            if image is not None:
                (sensor / "data" / name).write_bytes(encode(image, image_format))
                listed[sensor].append(f"{frame.stamp_ns},{name}")

    imu_keys = {"sensor_type": "imu", **noise_keys(rig.imu_noise)}
    imu_rows = _rows(_IMU_HEADER, imu.stamps_ns, np.hstack([imu.gyro, imu.accel]))
    _write_sensor(root / "imu0", imu_keys, np.eye(4), imu_rows)
    if truth is not None:
        poses = np.hstack([truth.positions, np.roll(quaternions_of(truth.poses), 1, axis=1)])
        truth_rows = _rows(_TRUTH_HEADER, truth.stamps_ns, poses)
        _write_sensor(root / _TRUTH, {"sensor_type": "pose"}, np.eye(4), truth_rows)
    for sensor, mounted in reversed(list(zip(listed, rig.cameras, strict=False))):
        camera = {"sensor_type": "camera", **camera_keys(mounted, "distortion_coefficients")}
        if camera["distortion_model"] == "radtan":
            camera["distortion_model"] = "radial-tangential"
        _write_sensor(sensor, camera, mounted.T_imu_cam, listed[sensor])


def _rows(header: str, stamps_ns: Array, numbers: Array) -> list[str]:
    pairs = zip(stamps_ns.tolist(), numbers.tolist(), strict=True)
    return [header, *(",".join(map(repr, (stamp_ns, *row))) for stamp_ns, row in pairs)]


def _write_sensor(
    folder: Path, keys: dict[str, Any], T_body_sensor: Array, rows: list[str]
) -> None:
    folder.mkdir(exist_ok=True)
    extrinsics = {"cols": 4, "rows": 4, "data": T_body_sensor.ravel().tolist()}
    write_yaml(folder / "sensor.yaml", {**keys, "T_BS": extrinsics})
    (folder / "data.csv").write_text("\n".join(rows) + "\n", encoding="ascii")
