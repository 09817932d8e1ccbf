"""Drives of the KITTI raw data set: a camera, and the OXTS unit as IMU and truth."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.files import Calibration, read_calibration
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.formats.image_files import file_images
from flock_slam.recordings.formats.imu import ImuRows
from flock_slam.recordings.formats.kitti import cameras_from
from flock_slam.recordings.formats.streams import ImageRows, assembled, optional_truth
from flock_slam.recordings.formats.topics import GO_WITHOUT_IMU
from flock_slam.recordings.recording import Holdings, Recording
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.table import lines_of
from flock_slam.recordings.text import read_text

_CAMERAS = ("image_00", "image_02", "image_01", "image_03")  # left before right, grey before colour
# Columns of an OXTS packet, by the development kit's dataformat.txt: those in the vehicle's axes.
_ACCEL, _GYRO, _COLUMNS = slice(11, 14), slice(17, 20), 20
_EARTH_RADIUS_M = 6378137.0
_SLOW_NS = NS_PER_S // 50
_LARGEST_PACKET_BYTES = 100_000
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(?:[.,](\d{1,9}))?")


def kitti_raw_images(path: Path) -> Path | None:
    """The camera's folder, if `path` is a drive or one of its cameras."""
    folders = [path] if path.name in _CAMERAS else [path / name for name in _CAMERAS]
    return next((each for each in folders if (each / "data").is_dir()), None)


def read_kitti_raw(
    path: Path, folder: Path, calibration: Sequence[Path], use_imu: bool = True, cameras: int = 1
) -> Recording:
    """What `calibration` gives replaces the day's `calib_*.txt`."""
    warnings: list[str] = []
    held, given = (
        cameras_from(path, folder, cameras),
        read_calibration(calibration).chained(cameras),
    )
    images = {each: _images(each) for each in held[:cameras]}
    listed = max(map(len, given.chains), default=0) >= cameras
    if not (given.has_intrinsics and listed and (given.has_mount or not use_imu)):
        given = given.then(_day_calibration(images, use_imu and not given.has_mount))
    # KITTI publishes no noise, so there is nothing to warn of.
    rig = given.rig() if use_imu else Rig.camera_only(given.camera())
    rig, imu = with_cameras(rig, given, cameras), None
    if use_imu:
        stamps_ns, packets = _oxts(folder)
        imu = ImuRows(stamps_ns, packets[:, _GYRO], packets[:, _ACCEL], str(_oxts_folder(folder)))
        if len(stamps_ns) > 1 and np.median(np.diff(stamps_ns)) > _SLOW_NS:
            warnings.append(
                f"{imu.source} has only a sample for each image, which is too slow for good "
                f"odometry; put the drive's _extract folder, with 100 Hz, beside it{GO_WITHOUT_IMU}"
            )
    truth = None
    if use_imu or (given.has_mount and _oxts_folder(folder).is_dir()):
        truth = optional_truth(lambda: read_kitti_raw_truth(folder, []), warnings)
    truth = truth if use_imu else given.camera_truth(truth, rig.cameras[0].camera)
    first, *others = images.values()
    found = assembled(path, rig, first, imu, truth, warnings, others)
    return replace(found, holds=Holdings(len(held)))


def read_kitti_raw_truth(folder: Path, warnings: list[str]) -> Trajectory:
    """The OXTS unit's own poses: east, north and up from its first, in a Mercator projection."""
    stamps_ns, packets = _oxts(folder)
    sound = np.isfinite(packets[:, :6]).all(axis=1) & (np.abs(packets[:, 0]) < 90)
    kept = increasing(stamps_ns, sound, str(_oxts_folder(folder)), warnings)
    latitude, longitude = np.radians(packets[kept, :2]).T
    radius_m = _EARTH_RADIUS_M * np.cos(latitude[0])
    north_m = radius_m * np.log(np.tan(np.pi / 4 + latitude / 2))
    positions = np.column_stack([radius_m * longitude, north_m, packets[kept, 2]])
    R = Rotation.from_euler("xyz", packets[kept, 3:6]).as_matrix()
    return Trajectory(stamps_ns[kept], transform(R, positions - positions[0]))


def _images(folder: Path) -> ImageRows:
    stamps_ns, files = _numbered(folder, ".png")
    return file_images(stamps_ns, files, str(folder / "timestamps.txt"))


def _oxts_folder(camera: Path) -> Path:
    """The unsynchronised drive's if it is there, as the synchronised one keeps a tenth of it."""
    drive = camera.resolve().parent
    whole = drive.with_name(re.sub(r"_sync$", "_extract", drive.name)) / "oxts"
    return whole if whole.is_dir() else camera.parent / "oxts"


def _oxts(camera: Path) -> tuple[Array, Array]:
    if not ((folder := _oxts_folder(camera)) / "data").is_dir():
        raise RecordingError(f"{camera.parent} has no IMU: {folder} is missing{GO_WITHOUT_IMU}")
    stamps_ns, files = _numbered(folder, ".txt")
    packets = np.full((len(files), _COLUMNS), np.nan)
    for packet, file in zip(packets, files, strict=True):
        try:
            cells = read_text(file, RecordingError, _LARGEST_PACKET_BYTES).replace(",", ".").split()
            packet[:] = np.array(cells[:_COLUMNS], float).reshape(_COLUMNS)
        except (RecordingError, ValueError):
            continue  # it stays NaN, and is counted among the samples dropped
    return stamps_ns, packets


def _numbered(folder: Path, suffix: str) -> tuple[Array, list[Path]]:
    """The files in `data`, each stamped by the line of timestamps.txt that has its number."""
    times, data = folder / "timestamps.txt", folder / "data"
    stamps_ns = _read_dates(times)
    files = {int(file.stem): file for file in data.iterdir() if file.stem.isdecimal()}
    if not files:
        raise RecordingError(f"{data} holds no files named as KITTI's, such as 0000000000{suffix}")
    if max(files) >= len(stamps_ns):
        raise RecordingError(
            f"{times} has {len(stamps_ns)} lines, and none for {files[max(files)].name}; use the "
            "file of this drive"
        )
    numbers = range(min(files), max(files) + 1)
    return stamps_ns[numbers], [files.get(n, data / f"{n:010d}{suffix}") for n in numbers]


def _read_dates(path: Path) -> Array:
    """Dates such as 2011-09-26 13:02:25.964389445, taken as UTC; -1 for a line that has none."""
    lines = lines_of(path)
    dates = [_DATE.search(line) for line in lines]
    if not any(dates):
        raise RecordingError(
            f"{path} should have a date on each line: 2011-09-26 13:02:25.964389445"
        )
    first = next(index for index, date in enumerate(dates) if date)
    stamps_ns = []
    for date, line in zip(dates[first:], lines[first:], strict=True):
        if line.startswith("#"):
            continue
        try:
            seconds = int(np.datetime64(f"{date[1]}T{date[2]}", "s").astype(int)) if date else -1
        except ValueError:
            seconds = -1
        valid = date is not None and 0 <= seconds < 2**32
        stamps_ns.append(
            seconds * NS_PER_S + int((date[3] or "").ljust(9, "0")) if date and valid else -1
        )
    return np.array(stamps_ns, np.int64)


def _day_calibration(images: dict[Path, ImageRows], use_imu: bool) -> Calibration:
    found = [_day_camera(folder, rows.shape(), use_imu) for folder, rows in images.items()]
    for (_, T_before_cam0), (section, T_cam_cam0) in zip(found, found[1:], strict=False):
        section.values["T_cn_cnm1"] = T_cam_cam0 @ inverse(T_before_cam0)
    return Calibration([Path(found[0][0].where)], [[section for section, _ in found]])


def _day_camera(camera: Path, shape: tuple[int, ...], use_imu: bool) -> tuple[Section, Array]:
    """Its keys and `T_cam_cam0`. Only images of the rectified size are rectified."""
    number, cameras = camera.name[-2:], _keys(camera, "calib_cam_to_cam.txt")
    size = [shape[1], shape[0]]
    if f"S_{number}" in cameras and cameras.numbers(f"S_{number}", 2).tolist() == size:
        distortion = cameras.numbers(f"D_{number}", 5).tolist()
        keys = {"intrinsics": cameras.pinhole(f"K_{number}"), "distortion_coeffs": distortion}
        T_cam_cam0 = _rigid(cameras, f"R_{number}", f"T_{number}")
    else:
        P = cameras.numbers(f"P_rect_{number}", 12).reshape(3, 4)
        keys = {"intrinsics": P.ravel()[[0, 5, 2, 6]].tolist(), "distortion_coeffs": [0.0] * 4}
        if f"S_rect_{number}" in cameras:
            size = cameras.numbers(f"S_rect_{number}", 2).tolist()
        offset = np.linalg.lstsq(P[:, :3], P[:, 3], rcond=None)[0]
        T_cam_cam0 = transform(cameras.numbers("R_rect_00", 9).reshape(3, 3), offset)
    values = {**keys, "resolution": size, "distortion_model": "radtan"}
    try:
        T_cam0_velo = _rigid(_keys(camera, "calib_velo_to_cam.txt"), "R", "T")
        T_velo_imu = _rigid(_keys(camera, "calib_imu_to_velo.txt"), "R", "T")
        values["T_cam_imu"] = T_cam_cam0 @ T_cam0_velo @ T_velo_imu
    except CalibrationError:
        if use_imu:
            raise
    return Section(values, cameras.where), T_cam_cam0


def _rigid(keys: Section, rotation: str, translation: str) -> Array:
    return transform(keys.numbers(rotation, 9).reshape(3, 3), keys.numbers(translation, 3))


def _keys(camera: Path, name: str) -> Section:
    drive = camera.resolve().parent
    file = next((f for f in (camera.parent / name, drive.parent / name) if f.is_file()), None)
    if file is None:
        raise CalibrationError(
            f"{drive.parent / name} is missing; unpack the day's calibration there, or give "
            "--calibration"
        )
    lines = re.findall(r"(?m)^\W*(\w+)\s*:(.*)", read_text(file, CalibrationError, 1_000_000))
    return Section({key: text.replace(",", ".").split() for key, text in lines}, str(file))
