"""A folder of images named by stamp, or a video file, beside tables of the IMU."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.files import Calibration, read_calibration
from flock_slam.recordings.formats.image_files import file_images
from flock_slam.recordings.formats.imu import ImuRows, read_imu_rows, read_split_imu_rows
from flock_slam.recordings.formats.streams import ImageRows, assembled, optional_truth
from flock_slam.recordings.formats.topics import GO_WITHOUT_IMU, next_names
from flock_slam.recordings.formats.video import VIDEO_SUFFIXES, VideoFile
from flock_slam.recordings.recording import Holdings, Recording, check_cameras
from flock_slam.recordings.stamps import to_nanoseconds
from flock_slam.recordings.table import read_stamps
from flock_slam.recordings.tum import read_poses, read_tum

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".ppm")
_IMAGE_FOLDERS = ("images", "cam0/images", "cam0", "rgb", "color", "left", "frames", "img", "image")
_DEPTH_FOLDERS = ("depth", "depth0", "depths")
_TABLE = r"\.(csv|tsv|txt|log)(\.gz)?"
_IMU_TABLE = rf"(.*[^a-z])?imu(?!.*(config|param|noise|calib)).*{_TABLE}"
_GYRO_TABLE, _ACCEL_TABLE = (
    rf"(.*[^a-z])?{name}[a-z]*(_?\d|_data)?{_TABLE}" for name in ("gyr", "acc")
)
_STAMP_TABLE = rf"(.*[^a-z])?(times|(time_?)?stamps?|frames|pts){_TABLE}"
_TRUTH_TABLE = r"((ground_?)?truth|gt(_imu)?)\.(csv|txt|tum)(\.gz)?"
_OWN_CALIBRATION = r"(.*camchain.*|calib(ration)?|imu(_config)?)\.(ya?ml|json)"
_NUMBER_IN_NAME = re.compile(r"\d+(?:\.\d+|_\d{9}(?!\d))?")  # ROS's tools may write seconds_nanos
_SPARE_STAMPS = 3  # a recorder that is stopped may log a frame that it never writes


def plain_camera(path: Path) -> Path | None:
    """The video file or the folder of images, if `path` is one, or holds just one."""
    if not path.is_dir():
        return path if path.suffix.lower() in VIDEO_SUFFIXES else None
    inner = [path / name for name in _IMAGE_FOLDERS]
    if named := next((each for each in inner if _has_images(each)), None):
        return named
    videos = [file for file in path.iterdir() if file.suffix.lower() in VIDEO_SUFFIXES]
    if _has_images(path):
        return path
    found = videos or [each for each in path.iterdir() if _has_images(each)]
    found = [each for each in found if each.name not in _DEPTH_FOLDERS or len(found) == 1]
    if len(found) > 1:  # they may be the cameras of one rig
        found = [each for each in found if len(_cameras_from(each)) == len(found)]
    return found[0] if len(found) == 1 else None


def plain_depth(camera: Path) -> Path | None:
    """The folder of depth images beside a camera's."""
    beside = (Path(os.path.abspath(camera)).with_name(name) for name in _DEPTH_FOLDERS)
    return next((x for x in beside if x.name != camera.name and _has_images(x)), None)


def _cameras_from(first: Path) -> list[Path]:
    """`first` and those whose names follow its own, such as right after left, or cam1/images."""
    held = [Path(os.path.abspath(first))]
    while True:
        last = held[-1]
        following = [last.with_name(name) for name in next_names(last.name)]
        following += [last.parent.with_name(x) / last.name for x in next_names(last.parent.name)]
        found = [x for x in following if (_has_images(x) if first.is_dir() else x.is_file())]
        if not found:
            return [first, *held[1:]]
        held.append(found[0])


def read_plain(
    path: Path,
    camera: Path,
    calibration: Sequence[Path],
    use_imu: bool = True,
    imu_file: Path | None = None,
    stamps_file: Path | None = None,
    cameras: int = 1,
) -> Recording:
    """`camera` is from `plain_camera`. Tables that are not given are sought beside it, by name."""
    warnings: list[str] = []
    folders, held = _folders(path, camera), _cameras_from(camera)
    hint = f"nothing follows {held[-1].name} as right does left, or cam1 does cam0"
    check_cameras(path, cameras, len(held), hint)
    imu = _imu(path, folders, imu_file) if use_imu else None
    given = read_calibration(calibration).chained(cameras)
    given = given.then(_own_calibration(folders, bool(calibration)))
    if not given.files:
        raise CalibrationError(
            f"{path} has no calibration; give the camera's intrinsics and its place on the IMU "
            "with --calibration"
        )
    rig = given.rig(warnings=warnings) if use_imu else Rig.camera_only(given.camera())
    rig = with_cameras(rig, given, cameras)
    first, *others = (plain_images(path, x, stamps_file, imu, warnings) for x in held[:cameras])
    truth = optional_truth(lambda: read_plain_truth(path, camera, warnings), warnings)
    truth = truth if use_imu else given.camera_truth(truth, rig.cameras[0].camera)
    holds = Holdings(len(held), plain_depth(camera) is not None)
    return replace(assembled(path, rig, first, imu, truth, warnings, others), holds=holds)


def plain_images(
    path: Path, camera: Path, stamps_file: Path | None, imu: ImuRows | None, warnings: list[str]
) -> ImageRows:
    """Stamps come from `stamps_file`, the images' names, a table beside them or a video's clock."""
    folders = _folders(path, camera)
    if not camera.is_dir():
        own = rf"{re.escape(camera.stem.lower())}([_.-](time_?)?stamps)?{_TABLE}"
        stamps_file = stamps_file or _find(folders, own) or _find(folders, _STAMP_TABLE, "--stamps")
        return _video_images(camera, stamps_file, imu, warnings)
    return file_images(*stamped_files(path, camera, stamps_file, warnings))


def stamped_files(
    path: Path, camera: Path, stamps_file: Path | None, warnings: list[str]
) -> tuple[Array, list[Path], str]:
    """The images in the folder `camera`: their stamps, their files, and what stamped them."""
    folders = _folders(path, camera)
    numbered = sorted((n, file) for file in camera.iterdir() if (n := _number_of(file)) is not None)
    numbers, files = [number for number, _ in numbered], [file for _, file in numbered]
    steps = sorted(b - a for a, b in zip(numbers, numbers[1:], strict=False))
    counted = not steps or (steps[len(steps) // 2] <= 10 and numbers[-1] < 10**7)
    counted &= all(number == int(number) for number in numbers)
    if stamps_file is None and not counted:
        return to_nanoseconds(numbers, 1, str(camera)), files, str(camera)
    if (stamps_file := stamps_file or _find(folders, _STAMP_TABLE, "--stamps")) is None:
        raise RecordingError(
            f"{camera}: its images are numbered, as in {files[0].name}, not named by stamp; give a "
            "table with a stamp for each, in order, with --stamps"
        )
    stamps_ns = _one_each(stamps_file, len(files), camera, warnings)
    return stamps_ns, files[: len(stamps_ns)], str(stamps_file)


def read_plain_truth(path: Path, camera: Path, warnings: list[str]) -> Trajectory | None:
    """A CSV file is in EuRoC's form, and any other in TUM's."""
    if (file := _find(_folders(path, camera), _TRUTH_TABLE)) is None:
        return None
    is_euroc = ".csv" in file.suffixes
    return read_poses(file, "wxyz", 1, warnings) if is_euroc else read_tum(file, warnings)


def _video_images(
    file: Path, stamps_file: Path | None, imu: ImuRows | None, warnings: list[str]
) -> ImageRows:
    video = VideoFile(file)
    if stamps_file is not None:
        stamps_ns = _one_each(stamps_file, len(video), file, warnings)
        return ImageRows(stamps_ns, video.read, str(stamps_file))
    times_ns = video.times_ns()
    # The video's own clock starts at 0, as the IMU's does in what action cameras export.
    if times_ns is None or (imu is not None and np.median(imu.stamps_ns) > times_ns[-1] + NS_PER_S):
        raise RecordingError(
            f"{file} does not say when its frames were taken"
            + (", by the IMU's clock" if imu else "")
            + "; give a table with a stamp for each, in order, with --stamps"
        )
    return ImageRows(times_ns, video.read, str(file))


def _one_each(table: Path, count: int, camera: Path, warnings: list[str]) -> Array:
    stamps_ns = read_stamps(table)
    found = f"{table} has {len(stamps_ns)} stamps and {camera} has {count} frames"
    if abs(len(stamps_ns) - count) > _SPARE_STAMPS:
        raise RecordingError(f"{found}; give one stamp for each frame, in order")
    if len(stamps_ns) != count:
        warnings.append(f"{found}; they are paired from the first on")
    return stamps_ns[:count]


def _imu(path: Path, folders: list[Path], file: Path | None) -> ImuRows:
    folders = [*folders, *(each / "imu0" for each in folders if (each / "imu0").is_dir())]
    tables = rf"(?!gt_|ground){_IMU_TABLE}"
    if file := file or _find(folders, tables, "--imu-file"):
        return read_imu_rows(file)
    gyro, accel = (_find(folders, each, "--imu-file") for each in (_GYRO_TABLE, _ACCEL_TABLE))
    if gyro and accel:
        return read_split_imu_rows(gyro, accel)
    raise RecordingError(
        f"{path} has no IMU table, such as imu.csv, or gyro.csv and accel.csv; name it with "
        f"--imu-file{GO_WITHOUT_IMU}"
    )


def _own_calibration(folders: list[Path], optional: bool) -> Calibration:
    """Beside files that were given, one that was merely found must not stop a run."""
    found = Calibration()
    for file in next((files for each in folders if (files := _named(each, _OWN_CALIBRATION))), []):
        try:
            found = found.then(read_calibration([file]))
        except CalibrationError:
            if not optional:
                raise
    return found


def _folders(path: Path, camera: Path) -> list[Path]:
    """Where its tables may be, the nearest first."""
    beside = camera.resolve().parent if camera == path else camera.parent
    folders = [camera, beside, path] if camera != path else [path, beside]
    return [each for each in dict.fromkeys(folders) if each.is_dir()]


def _find(folders: list[Path], pattern: str, option: str = "") -> Path | None:
    """The file so named in the first folder with one. Several are an error if `option` can tell."""
    files = next((files for each in folders if (files := _named(each, pattern))), [])
    if len(files) > 1 and option:
        names = ", ".join(file.name for file in files[:5])
        raise RecordingError(f"{files[0].parent} holds {names}; name the one to use with {option}")
    return files[0] if files else None


def _named(folder: Path, pattern: str) -> list[Path]:
    wanted = re.compile(rf"(?!\.)(?:{pattern})")
    return sorted(x for x in folder.iterdir() if wanted.fullmatch(x.name.lower()) and x.is_file())


def _has_images(folder: Path) -> bool:
    """At least two, so that a preview or a mask does not make a folder a camera's."""
    if not folder.is_dir():
        return False
    found = (file for file in folder.iterdir() if _number_of(file) is not None)
    return next(found, None) is not None and next(found, None) is not None


def _number_of(file: Path) -> Decimal | None:
    """The longest number in an image's name."""
    if file.suffix.lower() not in _IMAGE_SUFFIXES or file.name.startswith("."):
        return None
    numbers = _NUMBER_IN_NAME.findall(file.stem)
    return Decimal(max(reversed(numbers), key=len).replace("_", ".")) if numbers else None
