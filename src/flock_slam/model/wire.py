"""Bytes from link messages and back.

A message is a dataclass whose fields are made by `scalar`, `text` and `array`. That one
declaration gives its encoding, its validation and its mapping to `flock_slam_msgs`.
"""

import struct
from dataclasses import MISSING, dataclass, field, fields
from math import prod
from typing import Any, ClassVar, TypeVar

import numpy as np

from flock_slam.model.errors import MessageError

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 8 * 2**20  # a usual keyframe is hundreds of times smaller
_HEADER = struct.Struct("<BB")  # protocol version, kind of message
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Layout:
    """How a field travels: `dtype` None is text, `shape` () a scalar, and -1 any length."""

    dtype: np.dtype[Any] | None
    shape: tuple[int, ...]


def scalar(dtype: str, default: Any = MISSING) -> Any:
    return field(
        default=default, metadata={"layout": Layout(np.dtype(dtype).newbyteorder("<"), ())}
    )


def text(default: Any = MISSING) -> Any:
    return field(default=default, metadata={"layout": Layout(None, ())})


def array(dtype: str, *shape: int, default: Any = MISSING) -> Any:
    layout = Layout(np.dtype(dtype).newbyteorder("<"), shape)
    return field(default=default, metadata={"layout": layout})


@dataclass(frozen=True, eq=False)
class Message:
    """Casts each field to its wire type and shape, so sender and receiver see the same values."""

    kind: ClassVar[int]

    def __post_init__(self) -> None:
        for name, layout in layouts(type(self)).items():
            if layout.dtype is None:
                continue
            try:
                with np.errstate(over="ignore"):  # too large for its type is not finite
                    value = np.array(getattr(self, name), layout.dtype).reshape(layout.shape)
            except (ValueError, TypeError, OverflowError) as error:
                raise MessageError(f"{type(self).__name__}.{name}: {error}") from None
            if layout.dtype.kind == "f" and not np.isfinite(value).all():
                raise MessageError(f"{type(self).__name__}.{name} is not finite")
            object.__setattr__(self, name, value if layout.shape else value.item())

    def _same_length(self, *names: str) -> None:
        if len({len(getattr(self, name)) for name in names}) > 1:
            raise MessageError(f"{type(self).__name__}: {', '.join(names)} differ in length")


_Message = TypeVar("_Message", bound=Message)
_LAYOUTS: dict[type[Message], dict[str, Layout]] = {}


def layouts(message_type: type[Message]) -> dict[str, Layout]:
    """The fields of a message, in the order in which they travel."""
    if message_type not in _LAYOUTS:
        _LAYOUTS[message_type] = {x.name: x.metadata["layout"] for x in fields(message_type)}
    return _LAYOUTS[message_type]


def encode(message: Message) -> bytes:
    parts = [_HEADER.pack(PROTOCOL_VERSION, message.kind)]
    for name, layout in layouts(type(message)).items():
        value = getattr(message, name)
        data = value.encode() if layout.dtype is None else np.asarray(value, layout.dtype).tobytes()
        if layout.dtype is None or -1 in layout.shape:
            parts.append(_LENGTH.pack(len(data)))
        parts.append(data)
    return b"".join(parts)


def kind_of(data: bytes) -> int:
    """The `kind` of an encoded message."""
    return int(_HEADER.unpack_from(data)[1])


def size_of(message: Message) -> int:
    """The length of `encode(message)`."""
    size = _HEADER.size
    for name, layout in layouts(type(message)).items():
        value = getattr(message, name)
        size += _LENGTH.size * (layout.dtype is None or -1 in layout.shape)
        if layout.dtype is None:
            size += len(value.encode(errors="replace"))
        else:
            size += value.nbytes if layout.shape else layout.dtype.itemsize
    return size


def check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise MessageError(f"a message has {size:,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")


def decode(data: bytes, *expected: type[_Message]) -> _Message:
    """The message in `data`, which must be of one of the `expected` types, or extend one."""
    check_size(len(data))
    try:
        version, kind = _HEADER.unpack_from(data)
        if version != PROTOCOL_VERSION:
            raise MessageError(
                f"a message has protocol version {version}, not {PROTOCOL_VERSION}; "
                "run the same release on every machine"
            )
        types = [each for base in expected for each in (base, *base.__subclasses__())]
        message_type = {each.kind: each for each in types}[kind]
        values: dict[str, Any] = {}
        offset = _HEADER.size
        for name, layout in layouts(message_type).items():
            if layout.dtype is None or -1 in layout.shape:
                (size,) = _LENGTH.unpack_from(data, offset)
                offset += _LENGTH.size
            else:
                size = layout.dtype.itemsize * prod(layout.shape)
            part, offset = data[offset : offset + size], offset + size
            values[name] = (
                part.decode() if layout.dtype is None else np.frombuffer(part, layout.dtype)
            )
    except (struct.error, KeyError, ValueError) as error:
        raise MessageError(f"a message of {len(data)} bytes is malformed: {error!r}") from None
    if offset != len(data):
        raise MessageError(f"a message has {len(data)} bytes where its fields need {offset}")
    return message_type(**values)
