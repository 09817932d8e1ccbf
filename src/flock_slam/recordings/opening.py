"""A recording from its path: the format is told from what is there."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from math import isfinite
from pathlib import Path

import numpy as np

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.log import log_warnings
from flock_slam.model.paths import PathLike, as_path, as_paths
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.depth.flights import with_depth
from flock_slam.recordings.formats.detection import Sources, read_any, read_any_truth
from flock_slam.recordings.formats.streams import USUAL_OVERHANG_NS
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.validation.cameras import note_outages, with_cameras_judged
from flock_slam.recordings.validation.checks import note_gaps, validated

__all__ = [
    "Sources",
    "cut",
    "open_recording",
    "more_offered",
    "playable",
    "read_recording",
    "read_truth",
]

_MARGIN_NS = NS_PER_S  # IMU and truth kept around the images, more than any time offset


def open_recording(
    path: PathLike,
    calibration: PathLike | Sequence[PathLike] = (),
    start_s: float = 0.0,
    duration_s: float | None = None,
    use_imu: bool = True,
    camera: int | None = None,
    sources: Sources | None = None,
    cameras: int = 1,
    depth: bool | None = None,
) -> Recording:
    """The part of a folder or a bag that begins `start_s` after its first image.

    It is validated as a whole, since a part may hold too little motion to judge by. KITTI's, or any
    without `use_imu`, has a rig with no IMU, and its truth is the camera's. `camera` is the N of
    the camN to read; a path such as `mav0/cam1` says it too. `sources` chooses topics or tables.
    It uses so many `cameras`, and its `depth`; by default only a TUM RGB-D folder uses that.
    """
    _check_part(start_s, duration_s)
    files = as_paths(calibration)
    recording = read_recording(as_path(path), files, use_imu, camera, sources, cameras, depth)
    recording = playable(cut(validated(with_cameras_judged(recording)[0]), start_s, duration_s))
    log_warnings(recording.warnings, f"{path}: ")
    return recording


def read_recording(
    path: Path,
    calibration: Sequence[Path] = (),
    use_imu: bool = True,
    camera: int | None = None,
    sources: Sources | None = None,
    cameras: int = 1,
    depth: bool | None = None,
) -> Recording:
    """A whole recording as its files have it, not yet validated."""
    if cameras < 1:
        raise SettingsError(f"--cameras is {cameras}; give a count from 1 up, such as 2 for stereo")
    sources = sources or Sources()
    recording = read_any(_existing(path), calibration, use_imu, camera, sources, cameras)
    return with_depth(recording, depth, sources)


def more_offered(recording: Recording) -> str | None:
    """The options that would use more of it, if there are any, in words."""
    holds, offers = recording.holds, []
    if holds.cameras > recording.cameras:
        offers.append(f"{holds.cameras} cameras (--cameras {holds.cameras})")
    if holds.depth and recording.depth is None:
        offers.append("depth (--depth)")
    return " and ".join(offers) or None


def playable(recording: Recording) -> Recording:
    """The images of a validated recording that its IMU, if it has one, covers."""
    if recording.rig.has_imu:
        recording = _covered_by_imu(recording)
    recording = _with_truth_nearby(recording)
    note_gaps(recording)
    note_outages(recording)
    with closing(recording.frames()) as frames:
        next(frames)  # images of the wrong size or encoding are refused now, not in mid-run
    return recording


def read_truth(path: Path, warnings: list[str]) -> Trajectory:
    """True IMU poses from a TUM file, a EuRoC truth file or a recording."""
    if not (truth := read_any_truth(_existing(path), warnings)):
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
    if outside_ns.max() > USUAL_OVERHANG_NS:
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
