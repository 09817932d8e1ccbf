"""Folders of depth images, in the layouts of TUM RGB-D, 7-Scenes and EuRoC."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse, transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.calibration.files import read_calibration
from flock_slam.recordings.depth.calibration import DepthCalibration, read_depth_calibration
from flock_slam.recordings.depth.images import colour_of_file, depth_of_file
from flock_slam.recordings.depth.recording import Colours, DepthRecording, Stream, file_stream
from flock_slam.recordings.formats.euroc import read_euroc_truth, read_image_list
from flock_slam.recordings.formats.plain import stamped_files
from flock_slam.recordings.formats.rgbd import (
    FRAME_NS,
    FREIBURG,
    KINECT_COLOUR,
    assumed_intrinsics,
    freiburg_number,
    kinect_camera,
    matrix_poses,
)
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.table import read_table
from flock_slam.recordings.tum import read_tum

_INTRINSICS_FILES = ("camera-intrinsics.txt", "calibration.txt", "intrinsics.txt")
_KINECT_DEPTH = (585.0, 585.0, 320.0, 240.0)  # fx, fy, cx, cy, as 7-Scenes publishes them
# 7-Scenes does not publish it. This lays the edges in 200 depth images of one sequence best on
# those in the colour images, with no use of the poses. Its halves agree to 1 mm and 0.1 degrees.
KINECT_T_COLOUR_DEPTH = transform(
    Rotation.from_rotvec((0.0029, 0.0009, 0.0088)).as_matrix(), np.array([-0.024, 0.0, 0.0])
)
_TUM_UNIT_M = 1 / 5000
_SEVEN_SCENES_FILE = re.compile(r"frame-(\d{1,9})\.depth\.png")


def is_tum(folder: Path) -> bool:
    return (folder / "depth.txt").is_file()


def is_seven_scenes(folder: Path) -> bool:
    return any(folder.glob("frame-*.depth.png"))


def euroc_depth_folder(path: Path) -> Path | None:
    """`depth0` in a EuRoC folder."""
    folders = (path / "mav0" / "depth0", path / "depth0")
    return next((each for each in folders if (each / "data.csv").is_file()), None)


def read_tum_rgbd(
    folder: Path, given: DepthCalibration, with_poses: bool, colour: Camera | None = None
) -> DepthRecording:
    """With the `colour` camera, to which the depth is registered, it has the same intrinsics."""
    warnings: list[str] = []
    depth = file_stream(_listed(folder / "depth.txt", warnings), depth_of_file)
    kinect = freiburg_number(folder / "depth.txt")  # its depth is registered to its colour camera
    usual = FREIBURG[kinect][:4] if kinect else KINECT_COLOUR
    whose = f"TUM's Freiburg {kinect} camera" if kinect else "a usual Kinect"
    first = depth.first()
    if colour and not given.has_intrinsics and first.shape == (colour.height, colour.width):
        camera = colour
    else:
        camera = _camera([folder], given, first.shape, usual, whose, warnings)
    colours = None
    try:
        if (folder / "rgb.txt").is_file():
            colours = Colours(file_stream(_listed(folder / "rgb.txt", warnings), colour_of_file))
    except RecordingError as error:
        warnings.append(f"the colours are left out: {error}")
    truth = folder / "groundtruth.txt"
    poses = read_tum(truth, warnings) if with_poses and truth.is_file() else None
    unit_m = given.unit_m or (_TUM_UNIT_M if first.dtype == np.uint16 else None)
    sensor = given.sensor(camera)
    return DepthRecording(folder, sensor, depth, poses, unit_m, colours, warnings=warnings)


def read_seven_scenes(folder: Path, given: DepthCalibration, with_poses: bool) -> DepthRecording:
    warnings: list[str] = []
    named = (_SEVEN_SCENES_FILE.fullmatch(file.name) for file in folder.iterdir())
    stems = {int(each[1]) * FRAME_NS: f"frame-{each[1]}" for each in named if each}
    if not stems:
        raise RecordingError(f"{folder}: depth images must be named as frame-000000.depth.png is")

    def files(ending: str) -> dict[int, Path]:
        return {stamp_ns: folder / f"{stems[stamp_ns]}.{ending}" for stamp_ns in sorted(stems)}

    depth = file_stream(files("depth.png"), depth_of_file)
    folders = [folder, folder.resolve().parent]
    camera = _camera(folders, given, depth.first().shape, _KINECT_DEPTH, "7-Scenes", warnings)
    # Its images are as the Kinect took them: the colour camera sees more than the depth camera.
    raw = camera == RadTanCamera(640, 480, *_KINECT_DEPTH)
    wider = RadTanCamera(640, 480, *KINECT_COLOUR) if raw else None
    pictures = file_stream(files("color.png"), colour_of_file)
    colours = Colours(pictures, wider, KINECT_T_COLOUR_DEPTH if raw else np.eye(4))
    poses = matrix_poses(files("pose.txt"), warnings) if with_poses else None
    sensor = given.sensor(camera)
    return DepthRecording(folder, sensor, depth, poses, given.unit_m, colours, None, True, warnings)


def read_euroc_depth(
    path: Path,
    folder: Path,
    given: DepthCalibration,
    with_poses: bool,
    flown: MountedCamera | None = None,
) -> DepthRecording:
    """`folder` is a `depth0`. With no `sensor.yaml` of its own, it is registered to `cam0`.

    That camera is then the one `flown` with, if there is one.
    """
    warnings: list[str] = []
    root, cam0, colours, poses = folder.parent, flown, None, None
    files = [file for name in ("cam0", "imu0") if (file := root / name / "sensor.yaml").is_file()]
    rig_files = read_calibration(files)
    registered = flown is not None and not (folder / "sensor.yaml").is_file()
    if rig_files.has_intrinsics and rig_files.has_mount and not registered:
        cam0 = rig_files.rig().cameras[0]
    recording = read_depth_folder(path, folder, given, cam0, rig_files.T_body_imu, warnings)
    if cam0 is not None and (root / "cam0" / "data.csv").is_file():
        stream = _euroc_stream(root / "cam0", "data", [], colour_of_file)
        colours = colours_from(stream, cam0, recording)
    if with_poses and (poses := read_euroc_truth(root, warnings)) and cam0 is not None:
        poses = Trajectory(poses.stamps_ns - round(cam0.time_offset_s * NS_PER_S), poses.poses)
    return replace(recording, poses=poses, colours=colours)


def read_depth_folder(
    path: Path,
    folder: Path,
    given: DepthCalibration,
    cam0: MountedCamera | None,
    T_rig_imu: Array,
    warnings: list[str],
) -> DepthRecording:
    """A `depth0` alone. What no file says of its camera is as for `cam0`."""
    if (folder / "sensor.yaml").is_file():
        own = read_depth_calibration([folder / "sensor.yaml"])
        if own.T_imu_depth is not None:  # EuRoC's T_BS is in the rig's frame
            own = replace(own, T_imu_depth=inverse(T_rig_imu) @ own.T_imu_depth)
        given = given.over(own)
    if cam0 is not None:
        given = given.over(DepthCalibration(T_imu_depth=cam0.T_imu_cam))
    depth = _euroc_stream(folder, "data", warnings, depth_of_file)
    camera = given.camera(depth.first().shape) or (cam0.camera if cam0 else None)
    if camera is None:
        raise CalibrationError(
            f"{folder / 'sensor.yaml'} is missing; give the depth camera's intrinsics with "
            "--calibration"
        )
    noisy = (folder / "noise").is_dir()
    noise = _euroc_stream(folder, "noise", [], depth_of_file) if noisy else None
    sensor = given.sensor(camera)
    return DepthRecording(path, sensor, depth, None, given.unit_m, None, noise, False, warnings)


def read_plain_depth(
    path: Path, folder: Path, given: DepthCalibration, camera: Camera, stamps_file: Path | None
) -> DepthRecording:
    """Images named by stamp, or numbered. Unless `given` says otherwise, the `camera` took them."""
    warnings: list[str] = []
    stamps_ns, files, source = stamped_files(path, folder, stamps_file, warnings)
    kept = increasing(stamps_ns, stamps_ns >= 0, source, warnings)
    depth = file_stream({int(stamps_ns[i]): files[i] for i in kept}, depth_of_file)
    sensor = given.sensor(given.camera(depth.first().shape) or camera)
    return DepthRecording(path, sensor, depth, None, given.unit_m, warnings=warnings)


def colours_from(stream: Stream, camera: MountedCamera, recording: DepthRecording) -> Colours:
    """The images of another camera on the same body."""
    T_colour_depth = inverse(camera.T_imu_cam) @ recording.sensor.T_body_depth
    if camera.camera == recording.sensor.camera and np.allclose(T_colour_depth, np.eye(4)):
        return Colours(stream)
    return Colours(stream, camera.camera, T_colour_depth)


def _euroc_stream(
    folder: Path, images: str, warnings: list[str], decode: Callable[[bytes], Array]
) -> Stream:
    names = read_image_list(folder / "data.csv", warnings)
    return file_stream({stamp: folder / images / name for stamp, name in names.items()}, decode)


def _listed(path: Path, warnings: list[str]) -> dict[int, Path]:
    table = read_table(path, ["file|name|image"], "stamp, file name", NS_PER_S)
    kept = increasing(table.stamps_ns, table.stamps_ns >= 0, str(path), warnings)
    names = {int(table.stamps_ns[i]): PureWindowsPath(table.cells[i][0]) for i in kept}
    return {stamp_ns: path.parent / name.as_posix() for stamp_ns, name in names.items()}


def _camera(
    folders: Sequence[Path],
    given: DepthCalibration,
    shape: tuple[int, ...],
    usual: Sequence[float],
    whose: str,
    warnings: list[str],
) -> Camera:
    """From the files given, else from one in `folders`, else the data set's `usual` one."""
    found = [file for each in folders for n in _INTRINSICS_FILES if (file := each / n).is_file()]
    if not given.has_intrinsics and found:
        given = read_depth_calibration(found[:1])
    if camera := given.camera(shape):
        return camera
    camera = kinect_camera(folders[0], shape, usual)
    warnings.append(assumed_intrinsics(camera, whose))
    return camera
