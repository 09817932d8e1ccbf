"""The link between agents and server on the simulated clock, with seeded faults."""

from collections import defaultdict, deque
from dataclasses import dataclass
from random import Random

from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import NS_PER_S

_LONGEST_DELAY_S = 10.0
_LONGEST_OUTAGE_S = 3600.0


@dataclass(frozen=True)
class LinkFaults:
    """In each direction: the share of messages lost, their delay, and (start, seconds) outages."""

    loss: float = 0.0
    delay_s: float = 0.0
    outages: tuple[tuple[float, float], ...] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0.0 <= self.loss < 1.0:
            raise SettingsError(
                f"--link-loss is {self.loss:g}; give a share from 0 to below 1, such as 0.3"
            )
        if not 0.0 <= self.delay_s <= _LONGEST_DELAY_S:
            raise SettingsError(
                f"--link-delay is {self.delay_s:g}; give seconds, from 0 to {_LONGEST_DELAY_S:g}"
            )
        for start_s, seconds in self.outages:
            if not (start_s >= 0.0 and 0.0 < seconds <= _LONGEST_OUTAGE_S):
                raise SettingsError(
                    f"--link-outage is {start_s:g}:{seconds:g}; give a start from 0 on, and up to "
                    f"{_LONGEST_OUTAGE_S:g} seconds"
                )


class Radio:
    """Carries packets to an agent, by name, or to the server, as None."""

    def __init__(self, faults: LinkFaults | None = None) -> None:
        self.faults = faults or LinkFaults()
        self._random = Random(self.faults.seed)
        self._in_the_air: dict[str | None, deque[tuple[int, bytes]]] = defaultdict(deque)

    def is_down(self, now_ns: int) -> bool:
        now_s = now_ns / NS_PER_S
        return any(start <= now_s < start + seconds for start, seconds in self.faults.outages)

    def send(self, to: str | None, packet: bytes, now_ns: int) -> None:
        due_ns = now_ns + round(self.faults.delay_s * NS_PER_S)
        lost = self._random.random() < self.faults.loss
        if not (lost or self.is_down(now_ns) or self.is_down(due_ns)):
            self._in_the_air[to].append((due_ns, packet))

    def send_image(self, packet: bytes, now_ns: int) -> None:
        """To the server, as by `send`. A subclass's `send` need know only keyframes' kinds."""
        Radio.send(self, None, packet, now_ns)

    def arrivals(self, to: str | None, now_ns: int) -> list[bytes]:
        queue, packets = self._in_the_air[to], []
        while queue and queue[0][0] <= now_ns:
            packets.append(queue.popleft()[1])
        return packets
