"""All agents and the server, taking turns on one simulated clock that starts at 0."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from flock_slam.model.messages import KeyframeImage
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.model.wire import kind_of
from flock_slam.replay.agent_driver import AgentDriver
from flock_slam.replay.radio import Radio

if TYPE_CHECKING:  # a run with no server never loads the server's libraries
    from flock_slam.replay.server_driver import ServerDriver

_IDLE_STEP_NS = 50_000_000  # how the clock moves once there are no images left
_PATIENCE_NS = 120 * NS_PER_S  # of a link that is up, with nothing acknowledged


def fly(
    drivers: Sequence[AgentDriver],
    server_driver: "ServerDriver | None",
    radio: Radio,
    on_frame: Callable[[int, AgentDriver, Frame, AgentOutput | None], None],
) -> int:
    """Play every image in order of time, then wait as long as keyframes are being delivered.

    Returns the time at the end.
    """
    now_ns = 0
    while due := [(f.next_ns, index) for index, f in enumerate(drivers) if f.next_ns is not None]:
        now_ns, index = min(due)
        frame, output = drivers[index].step()
        on_frame(now_ns, drivers[index], frame, output)
        if server_driver is not None:
            _exchange(drivers, drivers[index], server_driver, radio, now_ns)

    waiting, since_ns = 0, now_ns
    while server_driver is not None and (left := sum(map(_undelivered, drivers))):
        if left != waiting or radio.is_down(now_ns):
            waiting, since_ns = left, now_ns
        elif now_ns > since_ns + _PATIENCE_NS:
            break
        now_ns += _IDLE_STEP_NS
        _exchange(drivers, None, server_driver, radio, now_ns)
    return now_ns


def _undelivered(driver: AgentDriver) -> int:
    return driver.agent.unacknowledged + len(driver.agent.images)


def _exchange(
    drivers: Sequence[AgentDriver],
    active: AgentDriver | None,
    server_driver: "ServerDriver",
    radio: Radio,
    now_ns: int,
) -> None:
    """An agent is on the air until its recording has ended and its keyframes are delivered."""
    on_air = {f.name: f for f in drivers if f.next_ns is not None or _undelivered(f)}
    for driver in on_air.values():
        if driver is active or driver.next_ns is None:
            for packet in driver.send(now_ns, images=True):
                if kind_of(packet) == KeyframeImage.kind:
                    radio.send_image(packet, now_ns)
                else:
                    radio.send(None, packet, now_ns)
    for name, packet in server_driver.exchange(radio.arrivals(None, now_ns), now_ns):
        if name in on_air:
            radio.send(name, packet, now_ns)
    for name, driver in on_air.items():
        for packet in radio.arrivals(name, now_ns):
            driver.receive(packet, now_ns)
