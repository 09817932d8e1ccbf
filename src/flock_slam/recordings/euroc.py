"""Folders in the layout of the EuRoC MAV data set."""

import os
import re
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.recordings import topics
from flock_slam.recordings.calibration import camera_keys, noise_keys, read_calibration
from flock_slam.recordings.calibration_values import Section
from flock_slam.recordings.images import LARGEST_FILE_BYTES, decode_compressed, encode
from flock_slam.recordings.recording import Recording, imu_of
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.table import read_table
from flock_slam.recordings.text import read_yaml, write_yaml
from flock_slam.recordings.tum import quaternions_of, read_poses

_TRUTH = "state_groundtruth_estimate0"
_TRUTH_FOLDERS = (_TRUTH, "mocap0")  # the second is TUM-VI's
_IMU_TITLES = [
    rf"^({names})\w*?[_. ]?{axis}\b"
    for names in ("w|g|omega|.*angular_velocity", r"a(?!ng)|.*linear_acceleration")
    for axis in "xyz"
]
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
    path: Path, root: Path, calibration: Sequence[Path], use_imu: bool = True, camera: int = 0
) -> Recording:
    """The recording under `root`. What `calibration` gives replaces its own `sensor.yaml`."""
    warnings: list[str] = []
    cam = f"cam{camera}"
    for sensor, name, fix in ((cam, "camera", ""), ("imu0", "IMU", topics.GO_WITHOUT_IMU)):
        if not (file := root / sensor / "data.csv").is_file() and (use_imu or not fix):
            raise RecordingError(f"{path} has no {name}: {file} is missing{fix}")
    own = [file for name in (cam, "imu0") if (file := root / name / "sensor.yaml").is_file()]
    if not calibration and not (root / cam / "sensor.yaml").is_file():
        raise CalibrationError(
            f"{root / cam / 'sensor.yaml'} is missing; give Kalibr's files with --calibration"
        )
    given = read_calibration(calibration).for_camera(camera).then(read_calibration(own))
    rig = given.rig(warnings=warnings) if use_imu else Rig.camera_only(given.camera())
    imu = read_imu(root / "imu0" / "data.csv", warnings) if use_imu else ImuSamples.join([])
    files = read_image_list(root / cam / "data.csv", warnings)

    def read_images(stamps_ns: Array) -> Generator[Array | RecordingError, None, None]:
        for stamp_ns in stamps_ns.tolist():
            yield read_image(root / cam / "data" / files[stamp_ns])

    try:
        truth = read_euroc_truth(root, warnings)
        truth = truth if use_imu else given.camera_truth(truth, rig.cameras[0].camera)
    except (RecordingError, CalibrationError) as error:
        truth = None
        warnings.append(f"the truth is left out: {error}")
    return Recording(path, rig, imu, np.array(list(files), np.int64), truth, read_images, warnings)


def read_imu(path: Path, warnings: list[str]) -> ImuSamples:
    """An `imu0/data.csv`, gzipped or not."""
    table = read_table(path, _IMU_TITLES, "stamp, gyro x y z, acceleration x y z", 1)
    return imu_of(table.stamps_ns, table.numbers(), str(path), warnings)


def read_image_list(path: Path, warnings: list[str]) -> dict[int, str]:
    """The file name at each stamp of a `cam0/data.csv`, in order of time."""
    table = read_table(path, ["file|name|image"], "stamp, file name", 1)
    kept = increasing(table.stamps_ns, table.stamps_ns >= 0, str(path), warnings)
    return {int(table.stamps_ns[i]): PureWindowsPath(table.cells[i][0]).name for i in kept}


def read_euroc_truth(root: Path, warnings: list[str]) -> Trajectory | None:
    """The IMU's true poses, if the folder has them."""
    for name in _TRUTH_FOLDERS:
        if (root / name / "data.csv").is_file():
            truth = read_poses(root / name / "data.csv", "wxyz", 1, warnings)
            T_sensor_imu = inverse(_mount_of(root / name)) @ _mount_of(root / "imu0")
            return Trajectory(truth.stamps_ns, truth.poses @ T_sensor_imu)
    return None


def _mount_of(sensor: Path) -> Array:
    file = sensor / "sensor.yaml"
    section = Section(read_yaml(file, CalibrationError) if file.is_file() else {}, str(file))
    return section.transform("T_BS") if "T_BS" in section else np.eye(4)


def read_image(
    file: Path, decode: Callable[[bytes], Array] = decode_compressed
) -> Array | RecordingError:
    try:
        if not file.exists():  # images are often converted while their list is left as it was
            others = (file.parent / f"{file.stem}{suffix}" for suffix in (".png", ".jpg", ".jpeg"))
            file = next((other for other in others if other.exists()), file)
        if file.stat().st_size > LARGEST_FILE_BYTES:
            return RecordingError(f"{file} is too large to be an image")
        return decode(file.read_bytes())
    except OSError as error:
        return RecordingError(f"{file}: {error.strerror}")
    except RecordingError as error:
        return RecordingError(f"{file}: {error}")


def write_euroc(
    folder: Path,
    rig: Rig,
    imu: ImuSamples,
    frames: Iterable[Frame],
    truth: Trajectory | None = None,
    image_format: str = "png",
) -> None:
    """Write `folder/mav0`, with the rig's first camera. `image_format` is "png" or "jpg"."""
    root = Path(folder) / "mav0"
    (root / "cam0" / "data").mkdir(parents=True, exist_ok=True)
    # The list of images is written last, so that a folder left half-written never opens.
    for stale in ("cam0", _TRUTH):
        (root / stale / "data.csv").unlink(missing_ok=True)
    listed = ["#timestamp [ns],filename"]
    for frame in frames:
        name = f"{frame.stamp_ns}.{image_format}"
        (root / "cam0" / "data" / name).write_bytes(encode(frame.image, image_format))
        listed.append(f"{frame.stamp_ns},{name}")

    imu_keys = {"sensor_type": "imu", **noise_keys(rig.imu_noise)}
    imu_rows = _rows(_IMU_HEADER, imu.stamps_ns, np.hstack([imu.gyro, imu.accel]))
    _write_sensor(root / "imu0", imu_keys, np.eye(4), imu_rows)
    if truth is not None:
        poses = np.hstack([truth.positions, np.roll(quaternions_of(truth.poses), 1, axis=1)])
        truth_rows = _rows(_TRUTH_HEADER, truth.stamps_ns, poses)
        _write_sensor(root / _TRUTH, {"sensor_type": "pose"}, np.eye(4), truth_rows)
    camera = {"sensor_type": "camera", **camera_keys(rig.cameras[0], "distortion_coefficients")}
    if camera["distortion_model"] == "radtan":
        camera["distortion_model"] = "radial-tangential"
    _write_sensor(root / "cam0", camera, rig.cameras[0].T_imu_cam, listed)


def _rows(header: str, stamps_ns: Array, numbers: Array) -> list[str]:
    pairs = zip(stamps_ns.tolist(), numbers.tolist(), strict=True)
    return [header, *(",".join(map(repr, (stamp_ns, *row))) for stamp_ns, row in pairs)]


def _write_sensor(
    folder: Path, keys: dict[str, Any], T_body_sensor: Array, rows: list[str]
) -> None:
    folder.mkdir(exist_ok=True)
    mount = {"cols": 4, "rows": 4, "data": T_body_sensor.ravel().tolist()}
    write_yaml(folder / "sensor.yaml", {**keys, "T_BS": mount})
    (folder / "data.csv").write_text("\n".join(rows) + "\n", encoding="ascii")
