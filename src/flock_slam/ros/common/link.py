"""Link messages as `flock_slam_msgs` and back, field by field as `model.wire` lays them out."""

from array import array
from typing import Any, TypeVar

import numpy as np
from flock_slam_msgs import msg

from flock_slam.model.errors import MessageError
from flock_slam.model.wire import PROTOCOL_VERSION, Message, layouts

_Message = TypeVar("_Message", bound=Message)


def ros_type(message_type: type[Message]) -> Any:
    return getattr(msg, message_type.__name__)


def to_ros(message: Message) -> Any:
    converted = ros_type(type(message))(protocol_version=PROTOCOL_VERSION)
    for name, layout in layouts(type(message)).items():
        value = getattr(message, name)
        if layout.shape:
            # Each field gets the container that it already holds, which spares a loop in Python.
            empty, value = getattr(converted, name), value.ravel()
            if isinstance(empty, array):
                value = array(empty.typecode, value.tobytes())
            elif not isinstance(empty, np.ndarray):
                value = value.tolist()
        setattr(converted, name, value)
    return converted


def from_ros(message_type: type[_Message], received: Any) -> _Message:
    """The validated message; `MessageError` if it is malformed."""
    if received.protocol_version != PROTOCOL_VERSION:
        raise MessageError(
            f"it has protocol version {received.protocol_version}, not {PROTOCOL_VERSION}; "
            "run the same release on every machine"
        )
    return message_type(**{name: getattr(received, name) for name in layouts(message_type)})
