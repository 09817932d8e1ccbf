"""The messages of either direction from their bytes, for a transport that knows no kinds."""

from typing import cast, get_args

from flock_slam.model.messages import Feedback, Uplink
from flock_slam.model.range_messages import Correction
from flock_slam.model.wire import decode

Downlink = Feedback | Correction


def decode_uplink(data: bytes) -> Uplink:
    """What an agent sent, for `Server.receive`; `MessageError` if it is anything else."""
    return cast(Uplink, decode(bytes(data), *get_args(Uplink)))


def decode_downlink(data: bytes) -> Downlink:
    """What the server sent, for `Agent.receive`; `MessageError` if it is anything else."""
    return cast(Downlink, decode(bytes(data), *get_args(Downlink)))
