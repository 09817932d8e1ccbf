"""The depth that goes with an agent's recording, mounted on its IMU or its first camera."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from flock_slam.dense.stereo import stereo_pairs
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import CalibrationError, FlockError, RecordingError, SettingsError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.clock.pairing import paired_rows
from flock_slam.recordings.depth import folders
from flock_slam.recordings.depth.bags import (
    Topics,
    depth_topic,
    depth_topics,
    read_depth_bag,
)
from flock_slam.recordings.depth.calibration import DepthCalibration, read_depth_calibration
from flock_slam.recordings.depth.recording import DepthRecording, Stream
from flock_slam.recordings.depth.validation import UNIT_OPTION, check_depth, with_millimetres_found
from flock_slam.recordings.formats.bag_files import opened, types_of
from flock_slam.recordings.formats.bag_rig import BagRig
from flock_slam.recordings.formats.bag_storage import is_bag
from flock_slam.recordings.formats.detection import Sources
from flock_slam.recordings.formats.plain import plain_camera, plain_depth
from flock_slam.recordings.formats.topic_rig import depth_beside
from flock_slam.recordings.recording import Recording


def depth_of(
    recording: Recording, calibration: Sequence[Path] = (), topic: str | None = None
) -> DepthRecording | None:
    """The depth for the team's mesh, or None if it has none.

    Depth that nobody asked for, by `calibration` or `topic`, never stops a flight.
    """
    if recording.depth is not None:
        return replace(recording.depth, warnings=[])
    try:
        given = read_depth_calibration(calibration)
        depth = _read(recording, given, Sources(depth_topic=topic), measured=False)
        if depth is None and calibration:
            raise CalibrationError(
                f"{recording.path} has no depth images for {calibration[0]} to describe"
            )
        if depth is not None:
            check_depth(depth, None, False, UNIT_OPTION)
    except FlockError as error:
        if calibration or topic:
            raise
        recording.warnings.append(f"its depth is left out: {error}")
        return None
    return depth


def with_depth(recording: Recording, wanted: bool | None, sources: Sources) -> Recording:
    """The recording with its depth as a measurement. With None, only TUM RGB-D's is taken."""
    path = recording.path
    if wanted is False and sources.depth_topic:
        raise SettingsError("--depth-topic and --no-depth contradict each other; leave one out")
    if wanted is False or (wanted is None and not folders.is_tum(path)):
        return recording
    given = read_depth_calibration(sources.depth_calibration)
    depth = _read(recording, given, sources, measured=True)
    if depth is None:
        raise RecordingError(
            f"{path} has no depth images; leave out --depth, or in a team give --use-depth "
            "NAME=yes for each agent that has some"
        )
    if (paired_rows([recording.frame_stamps_ns, depth.depth.stamps_ns], 1)[1][:, 1] < 0).all():
        raise RecordingError(
            f"{path}: no depth image is of the same time as one of the camera's; stamp both by "
            "one clock"
        )
    depth = with_millimetres_found(depth)
    check_depth(depth, None, given.unit_m is not None, UNIT_OPTION)
    recording.warnings.extend(depth.warnings)
    if (truth := recording.truth) is not None and depth.by_number:  # 7-Scenes gives the depth's
        truth = Trajectory(truth.stamps_ns, truth.poses @ inverse(depth.sensor.T_body_depth))
    return replace(recording, depth=replace(depth, warnings=[]), truth=truth)


def _read(
    recording: Recording, given: DepthCalibration, sources: Sources, measured: bool
) -> DepthRecording | None:
    """Depth that is not `measured` with is only meshed, and only from EuRoC folders and bags."""
    path, camera = recording.path, recording.rig.cameras[0]
    beside = measured or not recording.rig.has_imu  # it is then placed relative to the camera
    T_cam_depth: Array | None = None
    if folder := folders.euroc_depth_folder(path):
        depth = folders.read_euroc_depth(path, folder, given, False, camera if measured else None)
        T_cam_depth = depth.colours.T_colour_depth if depth.colours else None
    elif not is_bag(path):
        if not measured or (found := _read_folder(recording, given, sources)) is None:
            return None
        depth, T_cam_depth = found
    elif sources.depth_topic or _has_depth(path):
        depth = read_depth_bag(path, given, Topics(sources.depth_topic), False)
        if beside and (T_cam_depth := _place_in_bag(recording, sources.depth_topic)) is None:
            given = given if recording.rig.has_imu else replace(given, T_imu_depth=None)
        if given.mount is None and T_cam_depth is None:
            raise CalibrationError(
                f"{path} does not say where the depth camera is on the rig; give a file with "
                "T_body_depth or T_cam_imu as --depth-calibration"
            )
    elif (path.parent / "simulated.yaml").is_file() and (path.parent / "depth0").is_dir():
        if measured and not recording.rig.has_imu:
            raise SettingsError(f"{path}: its simulated depth is placed on the IMU; use that too")
        depth = folders.read_depth_folder(
            path, path.parent / "depth0", given, camera, np.eye(4), []
        )
    else:
        return None
    if not (recording.rig.has_imu or measured or stereo_pairs(recording.rig.cameras)):
        raise CalibrationError("with no IMU, odometry has no metres to fuse depth in; give --depth")
    if recording.restamped:
        raise RecordingError(f"{path}: its clock jumps; cut the recording in two at the jump")
    placed = given.mount if recording.rig.has_imu else given.T_body_depth
    if beside and placed is None and T_cam_depth is not None:
        sensor = replace(depth.sensor, T_body_depth=camera.T_imu_cam @ T_cam_depth)
        depth = replace(depth, sensor=sensor)
    if depth.colours is None:
        images = Stream(recording.footage[0].stamps_ns, recording.read_images)
        depth = replace(depth, colours=folders.colours_from(images, camera, depth))
    return depth


def _read_folder(
    recording: Recording, given: DepthCalibration, sources: Sources
) -> tuple[DepthRecording, Array] | None:
    """The depth, and its camera's pose in the first camera's frame."""
    path, camera = recording.path, recording.rig.cameras[0].camera
    if folders.is_tum(path):
        depth = folders.read_tum_rgbd(path, given, False, camera)
    elif folders.is_seven_scenes(path):
        depth = folders.read_seven_scenes(path, given, False)
    elif (images := plain_camera(path)) and (folder := plain_depth(images)):
        depth = folders.read_plain_depth(path, folder, given, camera, sources.stamps_file)
    else:
        return None
    return depth, depth.colours.T_colour_depth if depth.colours else np.eye(4)


def _place_in_bag(recording: Recording, named: str | None) -> Array | None:
    """The depth camera's pose in the first camera's frame, by tf or because it is registered."""
    with opened(recording.path) as bag:
        topic = depth_topic(recording.path, types_of(bag), named)
        return depth_beside(BagRig(recording.path, bag), recording.holds.topics[0], topic)


def _has_depth(bag_path: Path) -> bool:
    with opened(bag_path) as bag:
        return bool(depth_topics(types_of(bag)))
