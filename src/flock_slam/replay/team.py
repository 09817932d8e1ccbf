"""All agents and the server, taking turns on one simulated clock that starts at 0."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.replay.flyer import Flyer

if TYPE_CHECKING:  # a run with no server never loads the server's libraries
    from flock_slam.replay.ground import Ground

_IDLE_STEP_NS = 50_000_000  # how the clock moves once there are no images left
_LONGEST_DELIVERY_NS = 120 * NS_PER_S


def fly(
    flyers: Sequence[Flyer],
    ground: "Ground | None",
    on_frame: Callable[[int, Flyer, Frame, AgentOutput | None], None],
) -> None:
    """Play every image in order of time, then wait until the server holds every keyframe."""
    now_ns = 0
    while due := [(f.next_ns, index) for index, f in enumerate(flyers) if f.next_ns is not None]:
        now_ns, index = min(due)
        frame, output = flyers[index].step()
        on_frame(now_ns, flyers[index], frame, output)
        if ground is not None:
            _exchange(flyers, flyers[index], ground, now_ns)

    landed_ns = now_ns
    while ground is not None and any(flyer.agent.unacknowledged for flyer in flyers):
        now_ns += _IDLE_STEP_NS
        if now_ns > landed_ns + _LONGEST_DELIVERY_NS:
            raise RuntimeError("the server never acknowledged the last keyframes")
        _exchange(flyers, None, ground, now_ns)


def _exchange(flyers: Sequence[Flyer], active: Flyer | None, ground: "Ground", now_ns: int) -> None:
    """An agent is on the air until its recording has ended and its keyframes are delivered."""
    on_air = {f.name: f for f in flyers if f.next_ns is not None or f.agent.unacknowledged}
    senders = [flyer for flyer in on_air.values() if flyer is active or flyer.next_ns is None]
    packets = [packet for flyer in senders for packet in flyer.send(now_ns)]
    for name, packet in ground.exchange(packets, now_ns):
        if name in on_air:
            on_air[name].receive(packet, now_ns)
