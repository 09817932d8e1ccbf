"""Depth, colour and poses out of a bag's topics."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from os.path import commonprefix
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError, FlockError, RecordingError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.depth.calibration import DepthCalibration
from flock_slam.recordings.depth.images import colour_of_message, depth_of_message
from flock_slam.recordings.depth.recording import Colours, DepthRecording, Stream
from flock_slam.recordings.depth.tf_tree import TfTree, frame_name
from flock_slam.recordings.formats import topics
from flock_slam.recordings.formats.bag_files import (
    header_stamp_ns,
    messages,
    opened,
    pose_row,
    types_of,
)
from flock_slam.recordings.formats.bag_images import read_stamped
from flock_slam.recordings.stamps import increasing
from flock_slam.recordings.tum import trajectory_of

_TRANSPORT = re.compile(r"/compressed(Depth)?$")
_REGISTERED = re.compile(r"registered|aligned")
_COLOUR = re.compile(r"rgb|colou?r", re.IGNORECASE)
_POSE_TYPES = re.compile(r"/(Pose(WithCovariance)?Stamped|TransformStamped|Odometry)$")


@dataclass(frozen=True)
class Topics:
    """Those that the user named."""

    depth: str | None = None
    poses: str | None = None


def depth_topics(types: Mapping[str, str]) -> list[str]:
    """One for each depth camera, however many ways it was recorded."""
    found = [topic for topic in _images(types) if topics.is_depth(topic) and "noise" not in topic]
    found = [t for t in found if t == (raw := _TRANSPORT.sub("", t)) or raw not in found]
    return [topic for topic in found if _REGISTERED.search(topic)] or found


def depth_topic(path: Path, types: Mapping[str, str], named: str | None) -> str:
    return _choose(path, named, _images(types), depth_topics(types), "depth")


def is_registered(depth: str, camera: str) -> bool:
    """Whether its name says that the depth is in this camera's frame. A RealSense's own depth is
    in its first infrared camera's."""
    return bool(_REGISTERED.search(depth)) == ("infra1" not in camera or "infra1" in depth)


def read_depth_bag(
    path: Path, given: DepthCalibration, named: Topics, with_poses: bool
) -> DepthRecording:
    """The poses are those of `named.poses`, else of /tf, else of the only pose topic."""
    warnings: list[str] = []
    with opened(path) as bag:
        types = types_of(bag)
        topic = depth_topic(path, types, named.depth)
        colour_topic, noise_topic = _colour_topic(types, topic), _noise_topic(types, topic)
        recorded_ns, tree = _index(bag, path, [topic, colour_topic, noise_topic])
        depth = _stream(path, topic, recorded_ns, depth_of_message, warnings)
        frame, shape = _frame_of(bag, topic), depth.first().shape
        camera = given.camera(shape, topic) or _camera_of(bag, topic)
        if camera is None:
            raise CalibrationError(
                f"{path} has no CameraInfo for {topic}; give its intrinsics with --calibration"
            )
        colours = noise = poses = None
        try:
            if noise_topic:
                noise = _stream(path, noise_topic, recorded_ns, depth_of_message, [])
            if colour_topic:
                stream = _stream(path, colour_topic, recorded_ns, colour_of_message, [])
                colours = _colours(bag, colour_topic, stream, tree, topic, camera)
        except FlockError as error:
            warnings.append(f"the colours or the noise are left out: {error}")
        optical = False
        if with_poses and not named.poses:
            poses = tree.path(frame, depth.stamps_ns)
            optical = poses is not None
        candidates = [each for each, kind in types.items() if _POSE_TYPES.search(kind)]
        if with_poses and poses is None and (candidates or named.poses):
            truth = topics.truth_topic(types, topic)
            pose_topic = _choose(path, named.poses, candidates, [truth] if truth else [], "pose")
            poses, body = _poses(bag, pose_topic, f"{path}, {pose_topic}", warnings)
            if given.T_imu_depth is None and (T := tree.fixed(body, frame)) is not None:
                poses, optical = Trajectory(poses.stamps_ns, poses.poses @ T), True
            elif given.mount is None:
                warnings.append(
                    f"{pose_topic} is taken as the pose of the depth camera's optical frame; if "
                    "it is a body's, give the camera's extrinsics with --calibration"
                )
    sensor = (replace(given, T_imu_depth=None) if optical else given).sensor(camera)
    return DepthRecording(path, sensor, depth, poses, given.unit_m, colours, noise, False, warnings)


def _images(types: Mapping[str, str]) -> list[str]:
    return sorted(t for t, kind in types.items() if kind in (topics.IMAGE, topics.COMPRESSED_IMAGE))


def _choose(
    path: Path, named: str | None, possible: list[str], likely: list[str], what: str
) -> str:
    if named:
        wanted = named.strip("/")
        likely = [t for t in possible if wanted in (t.strip("/"), _TRANSPORT.sub("", t).strip("/"))]
        likely = likely[:1]
    elif what == "pose" and not likely:
        likely = possible
    if len(likely) == 1:
        return likely[0]
    if not possible:
        raise RecordingError(f"{path} has no {what} topic")
    problem = f"no {named}" if named else f"{'several' if likely else 'no evident'} {what} topics"
    raise RecordingError(
        f"{path} has {problem}; name one with --{what}-topic: {', '.join(sorted(possible))}"
    )


def _nearest(candidates: list[str], topic: str) -> str | None:
    return max(sorted(candidates), key=lambda t: len(commonprefix([t, topic])), default=None)


def _colour_topic(types: Mapping[str, str], depth: str) -> str | None:
    others = [
        t for t in _images(types) if t != depth and not (topics.is_depth(t) or "noise" in t.lower())
    ]
    return _nearest([topic for topic in others if _COLOUR.search(topic)] or others, depth)


def _noise_topic(types: Mapping[str, str], depth: str) -> str | None:
    """Time-of-flight drivers publish image_noise beside image_depth."""
    wanted = "noise".join(depth.rsplit("depth", 1))
    return wanted if wanted != depth and wanted in _images(types) else None


def _index(
    bag: AnyReader, path: Path, images: list[str | None]
) -> tuple[dict[str, list[tuple[int, int]]], TfTree]:
    """One pass gives the tf tree, and the stamp and time of recording of each image."""
    times, tree = defaultdict(list), TfTree(str(path))
    tf_topics = [topic for topic, kind in types_of(bag).items() if kind in topics.TF]
    for topic, kind, at_ns, data in messages(bag, [*images, *tf_topics]):
        if kind in topics.TF:
            tree.add(bag.deserialize(data, kind), topic.endswith("static"))
        else:
            times[topic].append((header_stamp_ns(data, bag.is2), at_ns))
    return times, tree


def _stream(
    path: Path,
    topic: str,
    times: Mapping[str, list[tuple[int, int]]],
    decode: Callable[[Any], Array],
    warnings: list[str],
) -> Stream:
    stamps_ns = np.array([stamp_ns for stamp_ns, _ in times[topic]])
    kept = increasing(stamps_ns, stamps_ns >= 0, f"{path}, {topic}", warnings)
    recorded_ns = dict(reversed(times[topic]))
    return Stream(stamps_ns[kept], partial(read_stamped, path, topic, recorded_ns, decode=decode))


def _first(bag: AnyReader, topic: str) -> Any:
    _, kind, _, data = next(messages(bag, [topic]))
    return bag.deserialize(data, kind)


def _frame_of(bag: AnyReader, topic: str) -> str:
    return frame_name(_first(bag, topic).header.frame_id)


def _camera_of(bag: AnyReader, topic: str) -> Camera | None:
    """By the CameraInfo beside the images, or with the nearest name among those of their frame."""
    types, frame = types_of(bag), _frame_of(bag, topic)
    infos = [each for each, kind in types.items() if kind == topics.CAMERA_INFO]
    own = [each for each in infos if _frame_of(bag, each) in (frame, "")]
    info = topics.info_topic(types, _TRANSPORT.sub("", topic)) or _nearest(own, topic)
    return None if info is None else camera_from_info(_first(bag, info), topic)


def _colours(
    bag: AnyReader, topic: str, stream: Stream, tree: TfTree, of_depth: str, depth: Camera
) -> Colours | None:
    """None if nothing says where that camera is."""
    if _REGISTERED.search(of_depth):
        return Colours(stream)
    T_colour_depth = tree.fixed(_frame_of(bag, topic), _frame_of(bag, of_depth))
    if T_colour_depth is None:
        return None
    camera = _camera_of(bag, topic)
    if camera in (None, depth) and np.allclose(T_colour_depth, np.eye(4)):
        return Colours(stream)
    return None if camera is None else Colours(stream, camera, T_colour_depth)


def _poses(bag: AnyReader, topic: str, source: str, warnings: list[str]) -> tuple[Trajectory, str]:
    """The poses, and the frame that they are of if the messages name it."""
    stamps_ns, rows = [], []
    for _, kind, _, data in messages(bag, [topic]):
        stamps_ns.append(header_stamp_ns(data, bag.is2))
        rows.append(pose_row(bag.deserialize(data, kind)))
    positions, quaternions = np.hsplit(np.array(rows), [3])
    body = frame_name(getattr(_first(bag, topic), "child_frame_id", "")) or "an unnamed frame"
    return trajectory_of(np.array(stamps_ns), positions, quaternions, source, warnings), body
