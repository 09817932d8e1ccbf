"""Runs a stereo pair on the simulated clock. All that passes between the two is encoded bytes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol, cast

from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import Ranges
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.model.wire import decode, encode
from flock_slam.pair.stereo.formation import Waypoint
from flock_slam.pair.stereo.messages import StereoConsensus, StereoKeyframe, StereoMessage
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.pair.stereo.uav import StereoOutput, StereoUav
from flock_slam.pair.stereo.views import FrontEnd
from flock_slam.replay.radio import LinkFaults, Radio
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.report.stereo_log import StereoLog


class Craft(Protocol):
    """One UAV's sensors, recorded or simulated."""

    name: str
    rig: Rig
    antenna_m: Array
    frame_stamps_ns: Array
    warnings: list[str]

    @property
    def truth(self) -> Trajectory | None: ...

    @property
    def next_ns(self) -> int | None:
        """The stamp of the next frame; None after the last."""

    def take(self) -> tuple[ImuSamples, Frame]:
        """The next frame, and the IMU's samples up to it that have not been taken."""

    def steer(self, output: StereoOutput) -> None: ...


class Scene(Protocol):
    @property
    def craft(self) -> Sequence[Craft]:
        """Two of them."""

    def new_ranges(self, now_ns: int) -> Ranges: ...

    def goal(self, now_ns: int) -> Waypoint | None: ...


@dataclass
class Member:
    """One of the pair, and its record."""

    craft: Craft
    uav: StereoUav
    log: StereoLog
    stopwatch: Stopwatch = field(repr=False)


class PairRun:
    """Hands out frames in the order of their stamps. `front_ends` replace the image processing."""

    def __init__(
        self,
        scene: Scene,
        settings: StereoSettings,
        faults: LinkFaults | None = None,
        front_ends: Sequence[FrontEnd | None] = (None, None),
    ) -> None:
        self._scene, self._radio = scene, Radio(faults)
        self._first_ns = min(int(craft.frame_stamps_ns[0]) for craft in scene.craft)
        self.members: list[Member] = []
        for craft, other, front_end in zip(scene.craft, scene.craft[::-1], front_ends, strict=True):
            watch = Stopwatch()
            uav = StereoUav(
                craft.name, other.name, craft.rig, settings, craft.antenna_m, None, watch, front_end
            )
            self.members.append(Member(craft, uav, StereoLog(craft.name), watch))

    def step(self) -> tuple[Member, ImuSamples, Frame] | None:
        """Process the next frame of either UAV, and return it; None when there is none left."""
        waiting = [
            (m.craft.next_ns, i) for i, m in enumerate(self.members) if m.craft.next_ns is not None
        ]
        if not waiting:
            return None
        member = self.members[min(waiting)[1]]
        uav, (imu, frame) = member.uav, member.craft.take()
        clock_ns, ranges = frame.stamp_ns - self._first_ns, self._scene.new_ranges(frame.stamp_ns)
        for each in self.members if len(ranges) else ():
            each.uav.add_ranges(ranges)
        uav.formation.goal = self._scene.goal(frame.stamp_ns)
        with member.stopwatch("messages"):
            uav.add_imu(imu)
            for packet in self._radio.arrivals(uav.name, clock_ns):
                uav.receive(cast(StereoMessage, decode(packet, StereoKeyframe, StereoConsensus)))
            output = uav.process(frame)
            packets = [encode(message) for message in uav.outgoing()]
        for packet in packets:
            self._radio.send(uav.peer, packet, clock_ns)
        member.log.add(frame.stamp_ns, output, sum(map(len, packets)), uav.take_warnings())
        if output is not None:
            member.craft.steer(output)
        return member, imu, frame

    def finish(self, on_frame: Callable[[int], object] = lambda done: None) -> list[StereoLog]:
        """Run to the end."""
        while self.step():
            on_frame(sum(member.log.frames for member in self.members))
        for member in self.members:
            log = member.log
            log.truth, log.cpu_s = member.craft.truth, dict(member.stopwatch.seconds)
            log.warnings[:0] = [f"{log.name}: {each}" for each in member.craft.warnings]
            if not log.stamps_ns:
                log.warnings.append(f"{log.name} never started: it waited for {member.uav.awaited}")
        return [member.log for member in self.members]
