"""A depth recording from its path, with a pose for each image and its unit checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path

import numpy as np

from flock_slam.dense.poses import poses_at
from flock_slam.dense.stereo import FINE_PIXELS
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.depth import folders
from flock_slam.recordings.depth.bags import Topics, depth_topics, read_depth_bag
from flock_slam.recordings.depth.calibration import read_depth_calibration
from flock_slam.recordings.depth.recording import DepthRecording
from flock_slam.recordings.depth.stereo import stereo_depth_of
from flock_slam.recordings.depth.validation import check_depth
from flock_slam.recordings.formats.bag_files import opened, types_of
from flock_slam.recordings.formats.bag_storage import is_bag
from flock_slam.recordings.formats.euroc import euroc_root
from flock_slam.recordings.formats.kitti import cameras_from, kitti_images
from flock_slam.recordings.formats.kitti_raw import kitti_raw_images
from flock_slam.recordings.formats.rgbd import FRAME_NS
from flock_slam.recordings.formats.topics import left_of_pair
from flock_slam.recordings.opening import Sources, read_recording, read_truth
from flock_slam.recordings.validation.cameras import with_cameras_judged
from flock_slam.recordings.validation.checks import is_remark
from flock_slam.recordings.validation.scale import with_scale_judged

_ANY_TOPICS = Topics()


@dataclass(frozen=True)
class PosedDepth:
    """A recording, and `T_world_body` at the stamp of each image that has a pose."""

    recording: DepthRecording
    path: Trajectory


def open_depth(
    path: Path,
    poses: Path | None = None,
    calibration: Sequence[Path] = (),
    unit_m: float | None = None,
    topics: Topics = _ANY_TOPICS,
    mounted: bool = True,
) -> PosedDepth:
    """`poses` and `unit_m` replace the recording's own. Extrinsics count only if `mounted`."""
    path, given = Path(path), read_depth_calibration(calibration)
    if unit_m is not None:
        if not (isfinite(unit_m) and 0 < unit_m <= 1):
            raise SettingsError(
                f"--depth-unit is {unit_m:g}; give the metres in one stored unit, such as 0.001 "
                "for millimetres or 0.0002 for TUM's 5000 a metre"
            )
        given = replace(given, unit_m=unit_m)
    if not path.exists():
        raise RecordingError(f"{path}: no such file or folder")
    if poses is not None and topics.poses:
        raise SettingsError("--poses and --pose-topic both give the poses; leave one out")
    own_poses = poses is None
    if is_bag(path):
        recording = read_depth_bag(path, given, topics, own_poses)
    elif topics != _ANY_TOPICS:
        raise SettingsError(f"{path} is not a bag, so it has no topics; leave those options out")
    elif folders.is_tum(path):
        recording = folders.read_tum_rgbd(path, given, own_poses)
    elif folder := folders.euroc_depth_folder(path):
        recording = folders.read_euroc_depth(path, folder, given, own_poses)
    elif folders.is_seven_scenes(path):
        recording = folders.read_seven_scenes(path, given, own_poses)
    else:
        raise RecordingError(_not_depth(path))
    if poses is not None:
        recording = replace(recording, poses=_given_poses(Path(poses), recording))
    covered = _covered(recording, str(poses or path))
    check_depth(recording, covered if mounted else None, given.unit_m is not None)
    return PosedDepth(recording, covered)


def has_stereo_alone(path: Path) -> bool:
    """Whether a bag, or a EuRoC or KITTI folder, has a second camera and no depth."""
    if root := euroc_root(path):
        return (root / "cam1").is_dir() and not folders.euroc_depth_folder(path)
    if images := kitti_images(path) or kitti_raw_images(path):
        return len(cameras_from(path, images, 1)) > 1
    if not (path.exists() and is_bag(path)):
        return False
    with opened(path) as bag:
        return bool(left_of_pair(types_of(bag))) and not depth_topics(types_of(bag))


def open_stereo(
    path: Path,
    poses: Path | None = None,
    calibration: Sequence[Path] = (),
    cameras: int = 2,
    use_imu: bool = True,
    image_topic: str | None = None,
) -> PosedDepth:
    """Depth from the pair among its first `cameras`. The poses are as `run` would give them."""
    sources = Sources(image_topic)
    found = read_recording(path, calibration, use_imu, None, sources, cameras, depth=False)
    found = with_scale_judged(with_cameras_judged(found)[0])
    if (recording := stereo_depth_of(found, FINE_PIXELS)) is None:
        raise RecordingError(
            f"{path}: no two of its first {cameras} cameras are side by side; stereo needs "
            "--cameras 2 or more, and a pair that faces the same way"
        )
    recording.warnings.extend(each for each in found.warnings if not is_remark(each))
    if poses is not None:
        recording = replace(recording, poses=_given_poses(Path(poses), recording))
    if (own := recording.poses) is not None:
        offset_ns = round(found.rig.cameras[0].time_offset_s * NS_PER_S)
        recording = replace(recording, poses=Trajectory(own.stamps_ns - offset_ns, own.poses))
    return PosedDepth(recording, _covered(recording, str(poses or path)))


def _not_depth(path: Path) -> str:
    inner = sorted(path.iterdir()) if path.is_dir() else []
    inner = [each for each in inner if folders.is_tum(each) or folders.is_seven_scenes(each)]
    if inner:
        return f"{path} holds sequences; give one of them, such as {inner[0]}"
    return (
        f"{path} holds no depth images; give a TUM RGB-D folder (with depth.txt), a 7-Scenes one "
        "(with frame-000000.depth.png), a EuRoC one (with depth0) or a bag; for stereo, give "
        "--cameras 2"
    )


def _given_poses(file: Path, recording: DepthRecording) -> Trajectory:
    """Images that have only numbers take poses in order, by number, or at 30 Hz."""
    poses = read_truth(file, recording.warnings)
    if recording.by_number and len(poses) == len(recording.depth.stamps_ns):
        return Trajectory(recording.depth.stamps_ns, poses.poses)
    if recording.by_number and not (poses.stamps_ns % NS_PER_S).any():
        return Trajectory(poses.stamps_ns // NS_PER_S * FRAME_NS, poses.poses)
    return poses


def _covered(recording: DepthRecording, source: str) -> Trajectory:
    stamps_ns, path = recording.depth.stamps_ns, recording.poses
    if path is None:
        raise RecordingError(
            f"{recording.path} carries no poses; give a TUM trajectory with --poses"
        )
    poses, covered = poses_at(path, stamps_ns)
    if recording.by_number:  # each image has its own pose, or none
        numbers = np.round(path.stamps_ns / FRAME_NS)
        covered &= np.isin(stamps_ns // FRAME_NS, numbers)
    spans = f"the poses are {_span(path.stamps_ns)}, and the images {_span(stamps_ns)}"
    if not covered.any():
        raise RecordingError(
            f"the poses of {source} cover none of the depth images: {spans}; give poses of this "
            "recording, stamped by the same clock"
        )
    if not covered.all():
        recording.warnings.append(
            f"the poses do not cover {np.count_nonzero(~covered)} of {len(covered)} depth images, "
            f"which are left out: {spans}"
        )
    return Trajectory(stamps_ns[covered], poses[covered])


def _span(stamps_ns: Array) -> str:
    if not len(stamps_ns):
        return "of another time"
    return f"from {stamps_ns[0] / NS_PER_S:.2f} to {stamps_ns[-1] / NS_PER_S:.2f} s"
