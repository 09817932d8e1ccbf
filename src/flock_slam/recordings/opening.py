"""A recording from its path: the format is told from what is there."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from math import isfinite
from pathlib import Path

import numpy as np

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.bag_files import is_bag
from flock_slam.recordings.bags import read_bag, read_bag_truth
from flock_slam.recordings.euroc import euroc_camera, euroc_root, read_euroc, read_euroc_truth
from flock_slam.recordings.kitti import (
    kitti_images,
    read_kitti,
    read_kitti_truth,
    refuse_kitti_collection,
)
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.tum import read_poses, read_tum
from flock_slam.recordings.vetting import note_gaps, vetted

_MARGIN_NS = NS_PER_S  # IMU and truth kept around the images, more than any time offset
_USUAL_OVERHANG_NS = NS_PER_S // 4  # two drivers never start and stop at the same instant


def open_recording(
    path: Path,
    calibration: Sequence[Path] = (),
    start_s: float = 0.0,
    duration_s: float | None = None,
    use_imu: bool = True,
    camera: int | None = None,
) -> Recording:
    """The part of a folder or a bag that begins `start_s` after its first image.

    It is vetted as a whole, since a part may hold too little motion to judge by. KITTI's, or any
    without `use_imu`, has a rig with no IMU, and its truth is the camera's. `camera` is the N of
    the camN to read; a path such as `mav0/cam1` says it too.
    """
    _check_part(start_s, duration_s)
    recording = vetted(read_recording(path, calibration, use_imu, camera))
    return playable(cut(recording, start_s, duration_s))


def read_recording(
    path: Path, calibration: Sequence[Path] = (), use_imu: bool = True, camera: int | None = None
) -> Recording:
    """A whole recording as its files have it, not yet vetted."""
    path = _existing(path)
    if root := euroc_root(path):
        return read_euroc(path, root, calibration, use_imu, camera or 0)
    if named := euroc_camera(path):
        if camera not in (None, named[1]):
            raise SettingsError(f"{path} is cam{named[1]}, not cam{camera}; name one camera")
        return read_euroc(path, named[0], calibration, use_imu, named[1])
    if images := kitti_images(path):
        if camera is not None:
            raise SettingsError(f"{path}: choose a KITTI camera by naming its image_N folder")
        return read_kitti(path, images, calibration)
    if is_bag(path):
        return read_bag(path, calibration, use_imu, camera or 0)
    refuse_kitti_collection(path)
    raise RecordingError(
        f"{path} is not a recording; give a EuRoC folder (it holds mav0, or cam0 and imu0), "
        "a KITTI sequence (it holds image_0), a ROS 1 .bag file or a ROS 2 bag"
    )


def playable(recording: Recording) -> Recording:
    """The images of a vetted recording that its IMU, if it has one, covers."""
    if recording.rig.has_imu:
        recording = _covered_by_imu(recording)
    recording = _with_truth_nearby(recording)
    note_gaps(recording)
    with closing(recording.frames()) as frames:
        next(frames)  # images of the wrong size or encoding are refused now, not in mid-run
    return recording


def read_truth(path: Path, warnings: list[str]) -> Trajectory:
    """True IMU poses from a TUM file, a EuRoC truth file or a recording."""
    path = _existing(path)
    if root := euroc_root(path):
        truth = read_euroc_truth(root, warnings)
    elif images := kitti_images(path):
        truth = read_kitti_truth(images, warnings)
    elif is_bag(path):
        truth = read_bag_truth(path, warnings)
    elif ".csv" in path.suffixes:
        truth = read_poses(path, "wxyz", 1, warnings)
    else:
        truth = None if path.is_dir() else read_tum(path, warnings)
    if not truth:
        raise RecordingError(f"{path} holds no truth; give a TUM file of the IMU's true poses")
    return truth


def _existing(path: Path) -> Path:
    if not Path(path).exists():
        raise RecordingError(f"{path}: no such file or folder")
    return Path(path)


def _check_part(start_s: float, duration_s: float | None) -> None:
    if not (isfinite(start_s) and start_s >= 0):
        raise SettingsError(f"--start is {start_s:g}; give seconds from 0 up")
    if duration_s is not None and not (isfinite(duration_s) and duration_s > 0):
        raise SettingsError(f"--duration is {duration_s:g}; give seconds above 0")


def cut(recording: Recording, start_s: float, duration_s: float | None) -> Recording:
    """The recording with only the images from `start_s` after its first, for `duration_s`."""
    _check_part(start_s, duration_s)
    stamps_ns = recording.frame_stamps_ns
    elapsed_s = np.round((stamps_ns - stamps_ns[0]) / NS_PER_S, 6)  # stamps jitter below 1 us
    kept = stamps_ns[(elapsed_s >= start_s) & (elapsed_s < start_s + (duration_s or np.inf))]
    if not len(kept):
        raise SettingsError(
            f"{recording.path} lasts {elapsed_s[-1]:.1f} s, and --start and --duration leave none "
            "of its images"
        )
    return replace(recording, frame_stamps_ns=kept)


def _covered_by_imu(recording: Recording) -> Recording:
    """Images that the IMU spans, with the IMU around them."""
    imu, stamps_ns = recording.imu, recording.frame_stamps_ns
    taken_ns = stamps_ns + round(recording.rig.cameras[0].time_offset_s * NS_PER_S)
    outside_ns = np.maximum(imu.stamps_ns[0] - taken_ns, taken_ns - imu.stamps_ns[-1])
    kept = stamps_ns[outside_ns <= 0]
    if not len(kept):
        camera, inertial = (
            f"{seconds_text(int(each[0]))} to {seconds_text(int(each[-1]))} s"
            for each in (stamps_ns, imu.stamps_ns)
        )
        raise RecordingError(
            f"{recording.path}: the camera ({camera}) and the IMU ({inertial}) do not overlap in "
            "time; stamp both by one clock"
        )
    if outside_ns.max() > _USUAL_OVERHANG_NS:
        dropped = len(stamps_ns) - len(kept)
        recording.warnings.append(f"{dropped} images dropped from before or after the IMU's data")
    imu = imu.between(int(kept[0]) - _MARGIN_NS - 1, int(kept[-1]) + _MARGIN_NS)
    if len(imu) < 2:
        raise RecordingError(f"{recording.path} has no IMU samples during these images")
    return replace(recording, imu=imu, frame_stamps_ns=kept)


def _with_truth_nearby(recording: Recording) -> Recording:
    if (truth := recording.truth) is None:
        return recording
    first_ns, last_ns = recording.frame_stamps_ns[[0, -1]]
    near = (truth.stamps_ns >= first_ns - _MARGIN_NS) & (truth.stamps_ns <= last_ns + _MARGIN_NS)
    if not near.any():
        recording.warnings.append("the truth is left out: it is of another time than the images")
        return replace(recording, truth=None)
    return replace(recording, truth=Trajectory(truth.stamps_ns[near], truth.poses[near]))
