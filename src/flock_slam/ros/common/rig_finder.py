"""The topics of several cameras and depth, and their rig as soon as it is known. No ROS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from flock_slam.frontend.layout import Layout
from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import SettingsError
from flock_slam.model.rig import Rig
from flock_slam.recordings.calibration import Calibration
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.calibration.chains import PROBLEM_KEY, rectified_step
from flock_slam.recordings.depth.calibration import read_depth_calibration
from flock_slam.recordings.depth.images import depth_of_message
from flock_slam.recordings.formats.topic_rig import (
    HeardRig,
    depth_beside,
    described,
    rig_on_topics,
    with_mount,
)
from flock_slam.recordings.formats.topics import base_topic, next_names
from flock_slam.ros.common.calibration import calibration_of
from flock_slam.ros.options import RigOptions

_PLACING_KEYS = ("T_cam_imu", "T_imu_cam", "T_BS", "T_cn_cnm1", PROBLEM_KEY)


@dataclass(frozen=True)
class FoundRig:
    """`rig` has only the cameras in use. `unit_m` is of depth, if a file gives it."""

    rig: Rig
    depth: DepthCamera | None = None
    unit_m: float | None = None
    assumptions: tuple[str, ...] = ()

    @property
    def metric(self) -> bool:
        return self.rig.has_imu or Layout.of(self.rig.cameras, self.depth is not None).has_depth


def camera_topics(given: str, count: int, named: Sequence[str | None] = ()) -> list[str]:
    """Those `given` with commas between, then those `named`, or else whose names follow."""
    topics = given.split(",")
    if len(topics) > count:
        raise SettingsError(f"image_topic names {len(topics)} cameras; set cameras to as many")
    transport = topics[0].removeprefix(base_topic(topics[0]))
    while len(topics) < count:
        name = named[len(topics)] if len(named) > len(topics) else None
        following = [name] if name else next_names(base_topic(topics[-1]))
        if not following:
            raise SettingsError(
                f"no camera evidently follows {topics[-1]}; give image_topic as FIRST,SECOND"
            )
        topics.append(base_topic(following[0]) + transport)
    if len(set(map(base_topic, topics))) < count:
        raise SettingsError(f"image_topic {','.join(topics)} names one camera twice")
    return topics


class RigFinder:
    """Put into `heard` what the topics say. `resolve` gives a topic's full name."""

    def __init__(self, options: RigOptions, resolve: Callable[[str], str]) -> None:
        first = resolve(options.image_topic.partition(",")[0])
        self._files = calibration_of(options).chained(options.cameras).for_topic(first)
        named = [self._files.topic_of(index) for index in range(options.cameras)]
        if base_topic(named[0] or "").strip("/") != base_topic(first).strip("/"):
            named = []  # the files are of a recording with other names
        named = [name and f"/{name.strip('/')}" for name in named]
        self.given_topics = camera_topics(options.image_topic, options.cameras, named)
        self.topics = [resolve(each) for each in self.given_topics]
        self.imu_topic = None if options.no_imu else resolve(options.imu_topic)
        self.depth_topic = resolve(options.depth_topic) if options.depth else None
        depth_files = [Path(each).expanduser() for each in options.depth_calibration]
        self._depth = read_depth_calibration(depth_files if options.depth else [])
        if options.no_imu:  # only a place relative to the first camera is of use
            self._depth = replace(self._depth, T_imu_depth=None)
        self.heard = HeardRig()

    @property
    def wants_infos(self) -> list[bool]:
        """For each camera, whether its CameraInfo may add to the files."""
        is_placed = self._unplaced(self._files) is None
        return [not (each and is_placed) for each in described(self._files, self.topics)]

    @property
    def wants_depth_info(self) -> bool:
        return self.depth_topic is not None and not self._depth.has_intrinsics

    @property
    def wants_imu_frame(self) -> bool:
        return self.imu_topic is not None and not self._files.has_mount

    def find(self, tf_may_come: bool = False) -> FoundRig | str:
        """The rig, or in words what it still lacks. What is wrong raises a `CalibrationError`."""
        heard, topics, files = self.heard, self.topics, self._files
        known = described(files, topics)
        uninformed = [topic for topic, given in zip(topics, known, strict=True) if not given]
        if self.depth_topic and self.wants_depth_info:
            uninformed.append(self.depth_topic)
        for topic in uninformed:
            if heard.info(topic) is None:
                return f"the intrinsics of {topic}; publish its CameraInfo, or give a file"
        if self.imu_topic is not None:
            files = with_mount(files, heard, self.imu_topic, topics[0])
            if not files.has_mount:
                return self._apart(self.imu_topic, topics[0], "calibration or imu_from_camera")
        if index := self._unplaced(files.then(heard.chain(topics, known))):
            remedy = "calibration, or the baseline in CameraInfo's P"
            return self._apart(topics[index - 1], topics[index], remedy)
        assumptions: list[str] = []
        rig = rig_on_topics(files, heard, topics, self.imu_topic is not None, assumptions)
        rig, wanted = replace(rig, cameras=rig.cameras[: len(topics)]), self.depth_topic
        depth = None if wanted is None else self._depth_camera(rig, wanted, tf_may_come)
        if isinstance(depth, str):
            return depth
        return FoundRig(rig, depth, self._depth.unit_m, tuple(assumptions))

    def _depth_camera(self, rig: Rig, topic: str, tf_may_come: bool) -> DepthCamera | str:
        given, heard, first = self._depth, self.heard, self.topics[0]
        if topic not in heard.firsts and (given.mount is None or given.pinhole is not None):
            return f"a first image on {topic}"
        if given.mount is None:
            T_cam_depth = heard.between(first, topic)
            if not tf_may_come and first in heard.firsts:
                T_cam_depth = depth_beside(heard, first, topic)
            if T_cam_depth is None:
                return self._apart(first, topic, "T_body_depth in depth_calibration")
            given = replace(given, T_body_depth=rig.cameras[0].T_imu_cam @ T_cam_depth)
        shape = depth_of_message(heard.firsts[topic]).shape if given.pinhole else ()
        return given.sensor(
            given.camera(shape, topic) or camera_from_info(heard.info(topic), topic)
        )

    def _unplaced(self, calibration: Calibration) -> int | None:
        """The first camera of which nothing says where it is beside the one before."""
        for index, topic in enumerate(self.topics[1:], 1):
            if not any(
                chain[index].first_of(*_PLACING_KEYS)
                or rectified_step(chain[index - 1], chain[index], topic) is not None
                for chain in calibration.chains
                if len(chain) > index
            ):
                return index
        return None

    def _apart(self, topic: str, other: str, remedy: str) -> str:
        if silent := [each for each in (topic, other) if each not in self.heard.firsts]:
            return f"a first message on {silent[0]}"
        first, second = (f"{x} (frame {self.heard.frame(x) or 'none'})" for x in (topic, other))
        return (
            f"the transform from {first} to {second}; publish it on /tf_static, where a camera's "
            f"frame is its optical one, or give {remedy}"
        )
