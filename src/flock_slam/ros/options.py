"""The parameters of the nodes, beside the settings that they share with `run`."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.model.errors import SettingsError
from flock_slam.ros import names

_MOST_CAMERAS = 16  # as the tracker has it, which the server need not load
_UNIT_TOLERANCE = 0.02  # admits a quaternion typed with two decimals


def _check_pose(values: list[float]) -> list[float]:
    if values and (len(values) != 7 or abs(np.linalg.norm(values[3:]) - 1) > _UNIT_TOLERANCE):
        raise ValueError("it should be [x, y, z, qx, qy, qz, qw], with a unit quaternion")
    return values


def _check_topic(topic: str) -> str:
    if topic and not re.fullmatch(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", topic, re.ASCII):
        raise ValueError("a topic name is words of letters, digits and _, joined by /")
    return topic


def _check_topics(topics: str) -> str:
    each = [_check_topic(topic.strip()) for topic in topics.split(",")]
    if topics and not all(each):
        raise ValueError("it should be a topic, or several with a comma between two")
    return ",".join(each)


def _joined(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list) else value


def _check_address(value: Any) -> str:
    if text := str(value):
        address_of(text)
    return text


def address_of(text: str) -> tuple[str, int]:
    """The host and port of `PORT` or `HOST:PORT`. With no host it is this machine alone."""
    found = re.fullmatch(r"(?:([\w.-]+):|\[([0-9a-fA-F:]+)\]:)?(\d{1,5})", text, re.ASCII)
    if not found or int(found[3]) > 65535:
        raise ValueError("it should be a port, such as 8080, or HOST:PORT, such as 0.0.0.0:8080")
    return found[1] or found[2] or "127.0.0.1", int(found[3])


def _listed(value: Any) -> Any:
    return [part for part in value.split(",") if part] if isinstance(value, str) else value


Pose = Annotated[list[float], AfterValidator(_check_pose)]
Topic = Annotated[str, AfterValidator(_check_topic)]
Topics = Annotated[str, BeforeValidator(_joined), AfterValidator(_check_topics)]
Address = Annotated[str, BeforeValidator(_check_address)]
Files = Annotated[list[str], BeforeValidator(_listed)]


def transform_of(pose: list[float]) -> Array | None:
    """The transform of a `Pose` parameter; None if it was not given."""
    return transform(rotation_of(np.array(pose[3:])), np.array(pose[:3])) if pose else None


class Options(BaseModel):
    """What both nodes take."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    out: str = Field(default="", description="Folder for the results; empty writes none.")
    map_frame: str = Field(
        default="map",
        min_length=1,
        description="Frame of the first map. Maps not yet merged with it get _1, _2 and so on.",
    )


class ServerOptions(Options):
    """What only the server takes."""

    anchors: str = Field(default="", description="The anchors file, if agents send ranges.")
    vocabulary: str = Field(
        default="", description="A DBoW2 or DBoW3 ORB vocabulary; empty uses the built-in index."
    )
    map: str = Field(default="", description="A map.flock to continue from. It is not altered.")
    localize_only: bool = Field(
        default=False, description="Only localise agents in that map; add nothing to it."
    )
    web: Address = Field(
        default="", description="Serve the live page on this PORT, or HOST:PORT; empty for none."
    )
    mesh: bool = Field(default=False, description="Join the meshers' sub-volumes into one mesh.")
    workers: int = Field(
        default=0,
        ge=0,
        le=256,
        description="Threads and processes; 0 takes all cores but one, up to 8.",
    )
    cluster: str = Field(default="", description="A Dask scheduler's address, to send jobs to.")


class RigOptions(BaseModel):
    """A robot's cameras and IMU, as its agent and its mesher take them."""

    model_config = Options.model_config

    calibration: Files = Field(
        default=[], description="Calibration files: a list, or joined by commas."
    )
    imu_from_camera: Pose = Field(
        default=[],
        description="Pose of the camera's optical frame in the IMU frame, [x, y, z, qx, qy, qz, "
        "qw], for a rig whose files do not give it.",
    )
    image_topic: Topics = Field(
        default=names.IMAGE_TOPIC,
        min_length=1,
        description="Image, CompressedImage or video topic; or each camera's, joined by commas.",
    )
    imu_topic: Topic = Field(
        default=names.IMU_TOPIC, min_length=1, description="Imu or PX4 SensorCombined topic."
    )
    no_imu: bool = Field(
        default=False,
        description="Go by the cameras alone. The first's optical frame then stands for the "
        "IMU's, and odometry has no scale unless there is stereo or depth.",
    )
    camera_info_topic: Topics = Field(
        default="", description="Each camera's CameraInfo; empty means camera_info beside it."
    )
    image_queue: int = Field(
        default=5,
        ge=1,
        le=4000,
        description="Images that may wait; past that the oldest is dropped.",
    )
    cameras: int = Field(default=1, ge=1, le=_MOST_CAMERAS, description="How many cameras to use.")
    depth: bool = Field(default=False, description="Measure with a depth camera too.")
    depth_topic: Topic = Field(
        default=names.DEPTH_TOPIC, min_length=1, description="Image or CompressedImage of depth."
    )
    depth_info_topic: Topic = Field(
        default="", description="Its CameraInfo; empty means camera_info beside the depth topic."
    )
    depth_calibration: Files = Field(
        default=[], description="The depth camera's files, in place of CameraInfo and /tf_static."
    )


class AgentOptions(Options, RigOptions):
    """Where an agent's data comes from, and the frames in which it reports."""

    accel_topic: Topic = Field(
        default="",
        description="The accelerometer's Imu topic, if imu_topic holds the gyro alone. Empty "
        "means that topic's name, with accel for gyro.",
    )
    odometry_topic: Topic = Field(
        default="",
        description="Another system's Odometry of the IMU, to use in place of the filter.",
    )
    range_topic: Topic = Field(default="", description="Range topic; empty reads no ranges.")
    thin: bool = Field(
        default=False, description="Send only poses and ranges; the points stay on board."
    )
    on_board: bool = Field(
        default=False, description="Fuse ranges to anchors in this node, with no server."
    )
    anchors: str = Field(default="", description="The anchors file, for on_board.")
    odom_frame: str = Field(default="", description="Odometry frame; empty means NAME/odom.")
    base_frame: str = Field(default="", description="Body frame; empty means NAME/base_link.")
    base_from_imu: Pose = Field(
        default=[],
        description="Pose of the IMU in the body frame, [x, y, z, qx, qy, qz, qw]. "
        "Empty means that the IMU frame is the body frame.",
    )
    odometry_hz: float = Field(
        default=0.0,
        ge=0.0,
        le=10_000.0,
        description="Odometry messages a second; 0 gives one for each IMU sample.",
    )
    publish_tf: bool = Field(
        default=True, description="Publish map to odom, and odom to body, on /tf."
    )
    mask: str = Field(
        default="", description="A PNG that is black where the vehicle is in view; empty for none."
    )


_Model = TypeVar("_Model", bound=BaseModel)


def validate(model: type[_Model], values: Mapping[str, Any], source: str) -> _Model:
    """`model` from `values`; an error gives `source`, the key and the reason."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    key = str(problem["loc"][0])
    reason = problem["msg"].removeprefix("Value error, ")
    raise SettingsError(f"{source}{key} is {values.get(key)!r}: {reason}")


def prepare_out(out: str) -> Path | None:
    """The folder for results, tried now so that no flight ends with nowhere to write."""
    if not out:
        return None
    folder = Path(out).expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise SettingsError(f"cannot write to {folder}: {error.strerror}; give another") from None
    return folder
