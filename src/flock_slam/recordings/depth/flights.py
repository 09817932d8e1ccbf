"""The depth that goes with an agent's recording, mounted on its IMU."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flock_slam.model.errors import CalibrationError, FlockError, RecordingError
from flock_slam.recordings.depth import folders
from flock_slam.recordings.depth.bags import Topics, depth_topics, read_depth_bag
from flock_slam.recordings.depth.calibration import DepthCalibration, read_depth_calibration
from flock_slam.recordings.depth.recording import DepthRecording, Stream
from flock_slam.recordings.depth.validation import check_depth
from flock_slam.recordings.formats.bag_files import opened, types_of
from flock_slam.recordings.formats.bag_storage import is_bag
from flock_slam.recordings.recording import Recording


def depth_of(recording: Recording, calibration: Sequence[Path] = ()) -> DepthRecording | None:
    """None if it has none. Depth that nobody asked for, by `calibration`, never stops a flight."""
    try:
        depth = _read(recording, read_depth_calibration(calibration))
        if depth is None and calibration:
            raise CalibrationError(
                f"{recording.path} has no depth images for {calibration[0]} to describe"
            )
        if depth is not None:
            check_depth(depth, None, False, "depth_unit in --depth-calibration")
    except FlockError as error:
        if calibration:
            raise
        recording.warnings.append(f"its depth is left out: {error}")
        return None
    return depth


def _read(recording: Recording, given: DepthCalibration) -> DepthRecording | None:
    path, camera = recording.path, recording.rig.cameras[0]
    if folder := folders.euroc_depth_folder(path):
        depth = folders.read_euroc_depth(path, folder, given, False)
    elif not is_bag(path):
        return None
    elif _has_depth(path):
        depth = read_depth_bag(path, given, Topics(), False)
        if given.mount is None:
            raise CalibrationError(
                f"{path} does not say where the depth camera is on the IMU; give a file with "
                "T_body_depth or T_cam_imu as --depth-calibration"
            )
    elif (path.parent / "simulated.yaml").is_file() and (path.parent / "depth0").is_dir():
        depth = folders.read_depth_folder(
            path, path.parent / "depth0", given, camera, np.eye(4), []
        )
    else:
        return None
    if not recording.rig.has_imu:
        raise CalibrationError("with no IMU, odometry has no metres to fuse depth in")
    if recording.restamped:
        raise RecordingError(f"{path}: its clock jumps; cut the recording in two at the jump")
    if depth.colours is None:
        images = Stream(recording.frame_stamps_ns, recording.read_images)
        depth = replace(depth, colours=folders.colours_from(images, camera, depth))
    return depth


def _has_depth(bag_path: Path) -> bool:
    with opened(bag_path) as bag:
        return bool(depth_topics(types_of(bag)))
