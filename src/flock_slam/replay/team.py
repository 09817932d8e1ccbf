"""All agents and the server, taking turns on one simulated clock that starts at 0."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.replay.flyer import Flyer
from flock_slam.replay.radio import Radio

if TYPE_CHECKING:  # a run with no server never loads the server's libraries
    from flock_slam.replay.ground import Ground

_IDLE_STEP_NS = 50_000_000  # how the clock moves once there are no images left
_PATIENCE_NS = 120 * NS_PER_S  # of a link that is up, with nothing acknowledged


def fly(
    flyers: Sequence[Flyer],
    ground: "Ground | None",
    radio: Radio,
    on_frame: Callable[[int, Flyer, Frame, AgentOutput | None], None],
) -> int:
    """Play every image in order of time, then wait as long as keyframes are being delivered.

    Returns the time at the end.
    """
    now_ns = 0
    while due := [(f.next_ns, index) for index, f in enumerate(flyers) if f.next_ns is not None]:
        now_ns, index = min(due)
        frame, output = flyers[index].step()
        on_frame(now_ns, flyers[index], frame, output)
        if ground is not None:
            _exchange(flyers, flyers[index], ground, radio, now_ns)

    waiting, since_ns = 0, now_ns
    while ground is not None and (left := sum(flyer.agent.unacknowledged for flyer in flyers)):
        if left != waiting or radio.is_down(now_ns):
            waiting, since_ns = left, now_ns
        elif now_ns > since_ns + _PATIENCE_NS:
            break
        now_ns += _IDLE_STEP_NS
        _exchange(flyers, None, ground, radio, now_ns)
    return now_ns


def _exchange(
    flyers: Sequence[Flyer], active: Flyer | None, ground: "Ground", radio: Radio, now_ns: int
) -> None:
    """An agent is on the air until its recording has ended and its keyframes are delivered."""
    on_air = {f.name: f for f in flyers if f.next_ns is not None or f.agent.unacknowledged}
    for flyer in on_air.values():
        if flyer is active or flyer.next_ns is None:
            for packet in flyer.send(now_ns):
                radio.send(None, packet, now_ns)
    for name, packet in ground.exchange(radio.arrivals(None, now_ns), now_ns):
        if name in on_air:
            radio.send(name, packet, now_ns)
    for name, flyer in on_air.items():
        for packet in radio.arrivals(name, now_ns):
            flyer.receive(packet, now_ns)
