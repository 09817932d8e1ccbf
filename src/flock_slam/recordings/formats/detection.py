"""Which format a path holds, told from what is there, and its reader."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.formats.bag_storage import is_bag
from flock_slam.recordings.formats.bags import read_bag, read_bag_truth
from flock_slam.recordings.formats.euroc import (
    euroc_camera,
    euroc_root,
    read_euroc,
    read_euroc_truth_as_run,
)
from flock_slam.recordings.formats.kitti import (
    kitti_images,
    read_kitti,
    read_kitti_truth,
    refuse_kitti_collection,
)
from flock_slam.recordings.formats.kitti_raw import (
    kitti_raw_images,
    read_kitti_raw,
    read_kitti_raw_truth,
)
from flock_slam.recordings.formats.plain import plain_camera, read_plain, read_plain_truth
from flock_slam.recordings.formats.rgbd import is_rgbd, read_rgbd, read_rgbd_truth
from flock_slam.recordings.recording import Recording, check_cameras
from flock_slam.recordings.tum import read_poses, read_tum


@dataclass(frozen=True)
class Sources:
    """Where the camera and the IMU are, if a recording leaves that open or has several.

    The topics are a bag's. With commas between, `image_topic` may be each camera's, and
    `imu_topic` the gyro's and the accelerometer's. The files are for a folder of images or a
    video, but `depth_calibration` is for any depth camera.
    """

    image_topic: str | None = None
    imu_topic: str | None = None
    imu_file: Path | None = None
    stamps_file: Path | None = None
    depth_topic: str | None = None
    depth_calibration: tuple[Path, ...] = ()


def read_any(
    path: Path,
    calibration: Sequence[Path],
    use_imu: bool,
    camera: int | None,
    sources: Sources,
    cameras: int = 1,
) -> Recording:
    """The whole recording at `path`, as its files have it."""
    files = sources.imu_file, sources.stamps_file
    if sources.imu_topic and not use_imu:
        raise SettingsError("--imu-topic and --no-imu contradict each other; leave one out")
    if is_bag(path) and not euroc_root(path):
        if any(files):
            raise SettingsError(f"{path} is a bag; leave out --imu-file and --stamps")
        topics = sources.image_topic, sources.imu_topic
        return read_bag(path, calibration, use_imu, camera or 0, *topics, cameras)
    if sources.image_topic or sources.imu_topic or sources.depth_topic:
        raise SettingsError(
            f"{path} is not a bag, so it has no topics; leave out --image-topic, --imu-topic and "
            "--depth-topic, or give them to one agent, as in --image-topic NAME=TOPIC"
        )
    plain = _plain_camera(path)
    if plain is None and any(files):
        raise SettingsError(
            f"--imu-file and --stamps are for a folder of images or a video, which {path} is not; "
            "name that folder or file itself"
        )
    if plain is None and (root := euroc_root(path)):
        return read_euroc(path, root, calibration, use_imu, camera or 0, cameras)
    if named := euroc_camera(path):
        if camera not in (None, named[1]):
            raise SettingsError(f"{path} is cam{named[1]}, not cam{camera}; name one camera")
        return read_euroc(path, named[0], calibration, use_imu, named[1], cameras)
    if camera and (plain or kitti_raw_images(path) or is_rgbd(path)):
        raise SettingsError(f"{path}: choose a camera by naming its folder")
    if images := kitti_images(path):
        if camera is not None:
            raise SettingsError(f"{path}: choose a KITTI camera by naming its image_N folder")
        return read_kitti(path, images, calibration, cameras)
    if images := kitti_raw_images(path):
        return read_kitti_raw(path, images, calibration, use_imu, cameras)
    if is_rgbd(path):
        check_cameras(path, cameras, 1, "beside its colour images it has only depth")
        return read_rgbd(path, calibration)
    if plain is not None:
        return read_plain(path, plain, calibration, use_imu, *files, cameras)
    refuse_kitti_collection(path)
    inner = sorted(path.iterdir()) if path.is_dir() else []
    if found := next(
        (x for x in inner if euroc_root(x) or kitti_raw_images(x) or is_rgbd(x)), None
    ):
        raise RecordingError(
            f"{path} is not a recording, but holds some; name one, such as {found}"
        )
    raise RecordingError(
        f"{path} is not a recording; give a ROS 1 or ROS 2 bag, a EuRoC, TUM-VI, TUM RGB-D, "
        "7-Scenes or KITTI folder, a folder of images named by stamp, or a video file"
    )


def read_any_truth(path: Path, warnings: list[str]) -> Trajectory | None:
    """The true poses in a recording, or in a file of poses. It needs no calibration."""
    if camera := _plain_camera(path):
        return read_plain_truth(path, camera, warnings)
    if root := euroc_root(path):
        return read_euroc_truth_as_run(root, warnings)
    if images := kitti_images(path):
        return read_kitti_truth(images, warnings)
    if images := kitti_raw_images(path):
        return read_kitti_raw_truth(images, warnings)
    if is_bag(path):
        return read_bag_truth(path, warnings)
    if is_rgbd(path):
        return read_rgbd_truth(path, warnings)
    if ".csv" in path.suffixes:
        return read_poses(path, "wxyz", 1, warnings)
    return None if path.is_dir() else read_tum(path, warnings)


def _plain_camera(path: Path) -> Path | None:
    """Other formats hold folders of images too, so they are ruled out first."""
    root = euroc_root(path)
    if root and ((root / "cam0" / "data.csv").is_file() or (root / "cam0" / "data").is_dir()):
        return None
    if euroc_camera(path) or kitti_images(path) or kitti_raw_images(path):
        return None
    return None if is_rgbd(path) or is_bag(path) else plain_camera(path)
