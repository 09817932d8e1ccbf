"""A rig from calibration files and from what topics say of themselves, in a bag or live."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import Rig
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.calibration.chains import with_cameras
from flock_slam.recordings.calibration.files import Calibration
from flock_slam.recordings.depth.bags import is_registered
from flock_slam.recordings.depth.tf_tree import TfTree
from flock_slam.recordings.formats.bag_rig import BagRig


class HeardRig(BagRig):
    """What live topics have said so far. `infos` and `firsts` go by the sensor's own topic."""

    def __init__(self) -> None:
        self._path = Path("the topics")
        self.infos: dict[str, Any] = {}
        self.firsts: dict[str, Any] = {}

    def add_transforms(self, message: Any) -> None:
        self._tree.add(message, static=True)

    def info(self, camera_topic: str) -> Any:
        return self.infos.get(camera_topic)

    def _first(self, topic: str) -> Any:
        first = self.firsts.get(topic)
        is_decoded = isinstance(first, np.ndarray)  # of a video, and with no header
        return self.info(topic) if is_decoded else first

    @cached_property
    def _tree(self) -> TfTree:
        return TfTree("/tf_static")


def described(calibration: Calibration, camera_topics: Sequence[str]) -> list[bool]:
    """For each camera, whether the files give its intrinsics."""
    return [
        Calibration(chains=[x[i:] for x in calibration.chains if len(x) > i]).describes(topic)
        for i, topic in enumerate(camera_topics)
    ]


def with_mount(
    calibration: Calibration, own: BagRig, imu_topic: str, camera_topic: str
) -> Calibration:
    """The files, and if they do not put the first camera on the IMU, what tf says of that."""
    if calibration.has_mount:
        return calibration
    return calibration.then(own.on_imu(imu_topic, camera_topic))


def rig_on_topics(
    calibration: Calibration,
    own: BagRig,
    camera_topics: list[str],
    has_imu: bool,
    warnings: list[str],
) -> Rig:
    """The files count first, then CameraInfo and tf."""
    topic = camera_topics[0]
    info = None if calibration.describes(topic) else own.info(topic)
    camera = None if info is None else camera_from_info(info, topic)
    if has_imu:
        rig = calibration.rig(camera, warnings, topic)
    else:
        rig = Rig.camera_only(calibration.camera(camera, topic, warnings))
    if len(camera_topics) == 1:
        return rig
    chain = own.chain(camera_topics, described(calibration, camera_topics))
    return with_cameras(rig, calibration.then(chain), len(camera_topics), camera_topics)


def depth_beside(own: BagRig, camera_topic: str, depth_topic: str) -> Array | None:
    """The depth camera's pose in the first camera's frame, by tf or because it is registered."""
    T_cam_depth = own.between(camera_topic, depth_topic)
    if T_cam_depth is None and is_registered(depth_topic, camera_topic):
        return np.eye(4)
    return T_cam_depth
