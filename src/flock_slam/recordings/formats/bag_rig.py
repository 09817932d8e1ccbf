"""What a bag itself says of its sensors: CameraInfo, and the fixed transforms of its tf tree."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.calibration.chains import rectification_keys, rectified_step
from flock_slam.recordings.calibration.files import Calibration, camera_keys
from flock_slam.recordings.calibration.values import Section
from flock_slam.recordings.depth.tf_tree import TfTree, frame_name
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import messages, types_of

_TF_SPAN_NS = 3 * NS_PER_S  # ROS 1 repeats fixed transforms on /tf
_SAME_WAY_RAD = 0.5  # cameras that are turned further apart are no rectified pair


class BagRig:
    """Each thing is read from the open `bag` when it is asked for."""

    def __init__(self, path: Path, bag: AnyReader) -> None:
        self._path, self._bag, self._types = path, bag, types_of(bag)

    def info(self, camera_topic: str) -> Any:
        """The camera's first CameraInfo, or None."""
        topic = topics.info_topic(self._types, camera_topic)
        return None if topic is None else self._first(topic)

    def frame(self, topic: str) -> str:
        message = self._first(topic)
        return frame_name(getattr(getattr(message, "header", message), "frame_id", ""))

    def between(self, topic: str, other: str) -> Array | None:
        """The pose of the `other` topic's frame in that of `topic`, if the two are joined."""
        frames = self.frame(topic), self.frame(other)
        is_named = all(frame.strip("0123456789") for frame in frames)  # some recorders only number
        return self._tree.fixed(*frames) if is_named else None

    def on_imu(self, imu_topic: str, camera_topic: str) -> Calibration:
        """The camera's extrinsics, if its frame is an optical one that tf joins to the IMU's."""
        frame = self.frame(camera_topic)
        if "optical" not in frame or frame == self.frame(imu_topic):
            return Calibration()
        if (T_imu_cam := self.between(imu_topic, camera_topic)) is None:
            return Calibration()
        section = Section({"T_imu_cam": T_imu_cam}, f"{self._path}, /tf_static")
        return Calibration([self._path], [[section]])

    def chain(self, camera_topics: list[str], described: list[bool]) -> Calibration:
        """The cameras as a chain. Intrinsics that files have `described` are left unread."""
        chain: list[Section] = []
        for index, topic in enumerate(camera_topics):
            keys: dict[str, Any] = {"rostopic": topic}
            if (info := self.info(topic)) is not None:
                R, P = (getattr(info, x if hasattr(info, x) else x.upper()) for x in "rp")
                keys |= rectification_keys(R, P)
                if not described[index]:
                    mounted = MountedCamera(camera_from_info(info, topic), np.eye(4))
                    keys |= camera_keys(mounted, "distortion_coeffs")
                    del keys["timeshift_cam_imu"]
            chain.append(Section(keys, f"{self._path}, {topic}"))
        steps = [self._step(chain[i - 1], chain[i], bool(i % 2)) for i in range(1, len(chain))]
        for section, T_before_cam in zip(chain, [None, *steps], strict=True):
            section.values.pop("rectified_position", None)
            if T_before_cam is not None:
                section.values["T_cn_cnm1"] = inverse(T_before_cam)
        return Calibration([self._path], [chain])

    def _step(self, before: Section, section: Section, is_right: bool) -> Array | None:
        """`T_before_cam`. Within a pair P counts, since tf may hold only nominal figures."""
        pair = [each.values["rostopic"] for each in (before, section)]
        T = None if self.frame(pair[0]) == self.frame(pair[1]) else self.between(*pair)
        if not is_right or (T is not None and angle_of(T[:3, :3].copy()) > _SAME_WAY_RAD):
            return T
        by_baseline = rectified_step(before, section, pair[1])
        return T if by_baseline is None else by_baseline

    def _first(self, topic: str) -> Any:
        _, kind, _, data = next(messages(self._bag, [topic]))
        return self._bag.deserialize(data, kind)

    @cached_property
    def _tree(self) -> TfTree:
        tree, bag = TfTree(str(self._path)), self._bag
        for topic in (each for each, kind in self._types.items() if kind in topics.TF):
            static = topic.endswith("static")
            stop_ns = None if static else bag.start_time + _TF_SPAN_NS
            for _, kind, _, data in messages(bag, [topic], None, stop_ns):
                tree.add(bag.deserialize(data, kind), static)
        return tree
