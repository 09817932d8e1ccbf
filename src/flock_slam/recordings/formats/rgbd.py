"""The colour camera of a TUM RGB-D or 7-Scenes folder. Neither data set has a gyro."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import tidied
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.plausibility import are_poses
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.files import read_calibration
from flock_slam.recordings.formats.image_files import file_images
from flock_slam.recordings.formats.streams import ImageRows, assembled, optional_truth
from flock_slam.recordings.recording import Holdings, Recording
from flock_slam.recordings.table import read_matrix, read_table
from flock_slam.recordings.text import read_text
from flock_slam.recordings.tum import read_tum

FRAME_NS = NS_PER_S // 30  # 7-Scenes has no stamps, but a Kinect takes 30 images a second
KINECT_SHAPE = (480, 640)
KINECT_COLOUR = (525.0, 525.0, 319.5, 239.5)
# fx, fy, cx, cy, then k1, k2, p1, p2, k3, as TUM publishes them for its three colour cameras.
FREIBURG = {
    "1": (517.3, 516.5, 318.6, 255.3, 0.2624, -0.9531, -0.0054, 0.0026, 1.1633),
    "2": (520.9, 521.0, 325.1, 249.7, 0.2312, -0.7849, -0.0033, -0.0001, 0.9172),
    "3": (535.4, 539.2, 320.1, 247.6),
}
_COLOUR_FILE = re.compile(r"frame-(\d{1,9})\.color\.(png|jpe?g)")


def is_rgbd(folder: Path) -> bool:
    return (folder / "rgb.txt").is_file() or any(folder.glob("frame-*.color.*"))


def read_rgbd(folder: Path, calibration: Sequence[Path]) -> Recording:
    """Intrinsics in `calibration` replace the data set's."""
    warnings: list[str] = []
    images, given = colour_images(folder), read_calibration(calibration)
    camera = given.camera() if given.has_intrinsics else _camera_of(folder, images, warnings)
    truth = optional_truth(lambda: read_rgbd_truth(folder, warnings), warnings)
    found = assembled(folder, Rig.camera_only(camera), images, None, truth, warnings)
    depth = (folder / "depth.txt").is_file() or any(folder.glob("frame-*.depth.png"))
    return replace(found, holds=Holdings(depth=depth))


def colour_images(folder: Path) -> ImageRows:
    if (listing := folder / "rgb.txt").is_file():
        table = read_table(listing, ["file|name|image"], "stamp, file name", NS_PER_S)
        files = [folder / PureWindowsPath(row[0]).as_posix() for row in table.cells]
        return file_images(table.stamps_ns, files, str(listing))
    numbered = _numbered(folder)
    return file_images(np.array(list(numbered)), list(numbered.values()), str(folder))


def read_rgbd_truth(folder: Path, warnings: list[str]) -> Trajectory | None:
    """The camera's poses. Those of 7-Scenes are its depth camera's, a few centimetres away."""
    if (folder / "rgb.txt").is_file():
        file = folder / "groundtruth.txt"
        return read_tum(file, warnings) if file.is_file() else None
    stems = {stamp_ns: file.name.split(".")[0] for stamp_ns, file in _numbered(folder).items()}
    return matrix_poses({ns: folder / f"{stem}.pose.txt" for ns, stem in stems.items()}, warnings)


def freiburg_number(listing: Path) -> str | None:
    """Which of TUM's cameras took a sequence. A list's header tells, if the folder was renamed."""
    names = read_text(listing, RecordingError)[:300] + " " + listing.parent.resolve().name
    named = re.search(r"(?:freiburg|(?<![a-z])fr)([123])", names.lower())
    return named[1] if named else None


def kinect_camera(folder: Path, shape: tuple[int, ...], values: Sequence[float]) -> Camera:
    """A camera of a Kinect's published `values`, for its images at any scale."""
    scale = shape[1] / KINECT_SHAPE[1]
    if shape[0] != scale * KINECT_SHAPE[0]:
        raise CalibrationError(
            f"{folder} has no intrinsics, and its {shape[1]}x{shape[0]} images are not a "
            "Kinect's; give them with --calibration"
        )
    fx, fy = (scale * focal for focal in values[:2])
    cx, cy = (scale * (centre + 0.5) - 0.5 for centre in values[2:4])
    return RadTanCamera(shape[1], shape[0], fx, fy, cx, cy, tuple(values[4:]))


def assumed_intrinsics(camera: Camera, whose: str) -> str:
    return (
        f"no file gives intrinsics, so those of {whose} are used (fx {camera.fx:g}, fy "
        f"{camera.fy:g}, cx {camera.cx:g}, cy {camera.cy:g}); for others, give --calibration"
    )


def matrix_poses(files: dict[int, Path], warnings: list[str]) -> Trajectory | None:
    """From a file of one camera-to-world matrix at each stamp. Absent files are passed over."""
    poses, problems = {}, []
    for stamp_ns, file in files.items():
        try:
            rows = read_matrix(file, (3, 4), 4, "a 4x4 camera-to-world matrix")
            T = np.vstack([rows, np.eye(4)[len(rows) :]])
            if not are_poses(T):
                raise RecordingError(f"{file} is not a rigid transform")
            poses[stamp_ns] = tidied(T)
        except RecordingError as error:
            problems += [str(error)] if file.exists() else []
    if problems and not poses:
        raise RecordingError(f"{problems[0]}; mend the pose files, or give --poses")
    if problems:
        warnings.append(f"{len(problems)} pose files are left out; the first: {problems[0]}")
    return Trajectory(np.array(list(poses)), np.array(list(poses.values()))) if poses else None


def _numbered(folder: Path) -> dict[int, Path]:
    named = [(_COLOUR_FILE.fullmatch(file.name), file) for file in sorted(folder.iterdir())]
    files = {int(name[1]) * FRAME_NS: file for name, file in named if name}
    if not files:
        raise RecordingError(f"{folder}: colour images must be named as frame-000000.color.png is")
    return dict(sorted(files.items()))


def _camera_of(folder: Path, images: ImageRows, warnings: list[str]) -> Camera:
    """The camera-intrinsics.txt of 7-Scenes is its depth camera's, so it is not read."""
    is_tum = (folder / "rgb.txt").is_file()
    number = freiburg_number(folder / "rgb.txt") if is_tum else None
    camera = kinect_camera(folder, images.shape(), FREIBURG[number] if number else KINECT_COLOUR)
    if is_tum and not number:
        warnings.append(assumed_intrinsics(camera, "a usual Kinect"))
    return camera
