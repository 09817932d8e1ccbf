"""Whether an agent's odometry can be relied on."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

TrackingState: TypeAlias = Literal["starting", "tracking", "coasting", "lost"]


@dataclass(frozen=True)
class OdometryStatus:
    """There are poses while `tracking`, and by the IMU alone while `coasting`.

    There are none while `starting`, or once they have stopped, while `lost`; `lacking` then says
    what it waits for. Each of `restarts` has left out some motion, which the covariance allows for.
    `failed_updates` are those of the filter that were left out, as they failed numerically.
    """

    state: TrackingState = "tracking"
    restarts: int = 0
    failed_updates: int = 0
    lacking: str = ""
