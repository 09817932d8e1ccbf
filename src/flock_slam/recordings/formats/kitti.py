"""Sequences and pose files of the KITTI odometry benchmark, which has no IMU."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import tidied, transform
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.cameras import make_camera
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.files import Calibration, camera_keys, read_calibration
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.formats.image_files import file_images, read_image
from flock_slam.recordings.formats.streams import assembled, optional_truth
from flock_slam.recordings.recording import Holdings, Recording, check_cameras
from flock_slam.recordings.stamps import increasing, to_nanoseconds
from flock_slam.recordings.table import read_rows
from flock_slam.recordings.text import read_text

_CAMERAS = ("image_0", "image_2", "image_1", "image_3")  # left before right, grey before colour
_FRAME_NS = NS_PER_S // 10  # between poses that come with no times
_ROTATION_TOLERANCE = 0.02


def kitti_images(path: Path) -> Path | None:
    """The folder of images to play, if `path` is a sequence or one of its cameras' folders."""
    if path.name in _CAMERAS and path.is_dir():
        return path
    return next((path / name for name in _CAMERAS if (path / name).is_dir()), None)


def refuse_kitti_collection(path: Path) -> None:
    """The data set's top folder, or its `sequences`, is an easy slip."""
    for folder in (path / "sequences", path):
        if inside := [each for each in sorted(folder.glob("[0-9][0-9]")) if kitti_images(each)]:
            raise RecordingError(f"{path} holds KITTI sequences; name one, such as {inside[0]}")


def cameras_from(path: Path, first: Path, wanted: int) -> list[Path]:
    """The folders of `first`, of the right camera if that is a left one, and of the other pair."""
    number = int(first.name[-1])
    order = [] if number % 2 else [number + 1, 2 - number, 3 - number]
    folders = [first.with_name(f"{first.name[:-1]}{each}") for each in order]
    held = [first, *(folder for folder in folders if folder.is_dir())]
    absent = next((f"{x} is missing" for x in folders if x not in held), "none follows")
    check_cameras(path, wanted, len(held), absent)
    return held


def read_kitti(
    path: Path, images: Path, calibration: Sequence[Path], cameras: int = 1
) -> Recording:
    """The sequence around `images`. Intrinsics in `calibration` replace those of `calib.txt`."""
    warnings: list[str] = []
    held = cameras_from(path, images, cameras)
    lists = {folder: read_kitti_image_list(folder, warnings) for folder in held[:cameras]}
    given = read_calibration(calibration).chained(cameras)
    camera = None if given.has_intrinsics else _camera_of(images, list(lists[images].values()))
    rig = Rig.camera_only(given.camera(camera))
    if cameras > 1 and (images.parent / "calib.txt").is_file():
        given = given.then(_chain_of(lists))
    rig = with_cameras(rig, given, cameras)
    truth = optional_truth(lambda: read_kitti_truth(images, warnings), warnings)
    first, *others = (
        file_images(np.array(list(files)), list(files.values()), str(folder))
        for folder, files in lists.items()
    )
    found = assembled(path, rig, first, None, truth, warnings, others)
    return replace(found, holds=Holdings(len(held)))


def read_kitti_image_list(images: Path, warnings: list[str]) -> dict[int, Path]:
    """The image at each stamp. An image's number is its line in `times.txt`."""
    times = images.parent / "times.txt"
    stamps_ns = _read_times(times)
    files = {int(file.stem): file for file in images.iterdir() if file.stem.isdecimal()}
    if not files:
        raise RecordingError(f"{images} holds no images named as KITTI's are, such as 000000.png")
    if max(files) >= len(stamps_ns):
        raise RecordingError(
            f"{times} has {len(stamps_ns)} lines, and none for {files[max(files)].name}; "
            "use the file of this sequence"
        )
    # A cut from a sequence keeps its numbers. A hole in it is an image that cannot be read.
    numbers = np.arange(min(files), max(files) + 1)
    kept = numbers[increasing(stamps_ns[numbers], numbers >= 0, str(times), warnings)].tolist()
    return {int(stamps_ns[n]): files.get(n, images / f"{n:06d}.png") for n in kept}


def read_kitti_truth(images: Path, warnings: list[str]) -> Trajectory | None:
    """The left camera's poses, from the data set's `poses/NN.txt` or the sequence's `poses.txt`."""
    sequence = images.parent
    whole = sequence.resolve()
    name = f"{whole.name}.txt"
    for file in (sequence / "poses.txt", sequence / name, whole.parent.parent / "poses" / name):
        if file.is_file():
            return read_kitti_poses(file, sequence / "times.txt", warnings)
    return None


def read_kitti_poses(
    path: Path, times: Path | None = None, warnings: list[str] | None = None
) -> Trajectory:
    """Rows of a 3x4 matrix, stamped by the lines of `times`, or else at 10 Hz from 0."""
    rows = read_rows(Path(path), 12, "a 3x4 matrix, row by row")
    numbers = np.array([[float(cell or "nan") for cell in row] for row in rows]).reshape(-1, 3, 4)
    stamps_ns = _FRAME_NS * np.arange(len(rows)) if times is None else _read_times(Path(times))
    if len(stamps_ns) < len(rows):
        raise RecordingError(
            f"{path} has {len(rows)} poses but {times} has {len(stamps_ns)} times; give the times "
            "of the same sequence"
        )
    R = np.nan_to_num(numbers[:, :, :3], posinf=0.0, neginf=0.0).clip(-2.0, 2.0)
    sound = np.abs(R @ R.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < _ROTATION_TOLERANCE
    sound &= np.isfinite(numbers).all(axis=(1, 2)) & (np.linalg.det(R) > 0)
    if sound.mean() < 0.5:
        raise RecordingError(f"{path}: its rows are not poses; each must be [R|t], row by row")
    notes = [] if warnings is None else warnings
    kept = increasing(stamps_ns[: len(rows)], sound, str(path), notes)
    return Trajectory(stamps_ns[kept], tidied(tidied(transform(R[kept], numbers[kept, :, 3]))))


def _read_times(path: Path) -> Array:
    """A stamp for each line; -1 where it is damaged."""
    cells = [row[0] for row in read_rows(path, 1, "a time in seconds")]
    stamps_ns = np.full(len(cells), -1, np.int64)
    whole = [Decimal(cell) for cell in cells if cell]
    stamps_ns[np.array(cells) != ""] = to_nanoseconds(whole, NS_PER_S, str(path))
    return stamps_ns


def _chain_of(lists: dict[Path, dict[int, Path]]) -> Calibration:
    """Each P is its K times the shift from the left grey camera; all are rectified alike."""
    chain = []
    for images, files in lists.items():
        P, camera = _projection_of(images), _camera_of(images, list(files.values()))
        keys = camera_keys(MountedCamera(camera, np.eye(4)), "distortion_coeffs")
        position = -np.linalg.lstsq(P[:, :3], P[:, 3], rcond=None)[0]
        keys |= {"rectification": np.eye(3), "rectified_position": position}
        chain.append(Section(keys, f"{images.parent / 'calib.txt'}, P{images.name[-1]}"))
    return Calibration([images.parent / "calib.txt"], [chain])


def _projection_of(images: Path) -> Array:
    file, key = images.parent / "calib.txt", f"P{images.name[-1]}"
    if not file.is_file():
        raise CalibrationError(
            f"{file} is missing; put KITTI's there, or give the camera with --calibration"
        )
    line = re.search(rf"(?m)^\W*{key}\s*:(.*)", read_text(file, CalibrationError))
    try:
        return np.array(line[1].replace(",", ".").split() if line else [], float).reshape(3, 4)
    except ValueError:
        raise CalibrationError(f"{file} needs a line of '{key}:' and 12 numbers") from None


def _camera_of(images: Path, files: list[Path]) -> Camera:
    file, P = images.parent / "calib.txt", _projection_of(images)
    for image in map(read_image, files):
        if not isinstance(image, RecordingError):
            intrinsics = [float(value) for value in (P[0, 0], P[1, 1], P[0, 2], P[1, 2])]
            return make_camera("none", (image.shape[1], image.shape[0]), intrinsics, (), str(file))
    raise RecordingError(f"{images} holds no readable image: {image}")
