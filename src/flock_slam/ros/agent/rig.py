"""An agent's several cameras and depth: their topics in, its flight's frames out."""

from flock_slam.frontend.working_size import WorkingSize
from flock_slam.ros.agent.flight import Flight, Sight
from flock_slam.ros.agent.rig_check import RigCheck
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.diagnostics import ERROR, OK, Diagnostics, Finding
from flock_slam.ros.common.frames import Decoder, received_ns_of
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.rig_finder import FoundRig
from flock_slam.ros.common.rig_inputs import RigInputs
from flock_slam.ros.options import AgentOptions


class AgentRig:
    """Gives the flight its rig once that is known, and has the first frames checked."""

    def __init__(
        self,
        loop: Loop,
        options: AgentOptions,
        flight: Flight,
        diagnostics: Diagnostics,
        clock: SteadyClock | None,
    ) -> None:
        self._log, self._flight, self._mask_file = loop.node.get_logger(), flight, options.mask
        self._check: RigCheck | None = None
        self._faults: list[str] = []
        self.sensors = RigInputs(loop, options, diagnostics, self._on_rig, clock)

    def feed(self, ended: bool = False) -> None:
        """Call after each turn of the loop."""
        for joined in self.sensors.take(ended):
            self._flight.add_image(joined.stamp_ns, joined, received_ns_of(joined))
            if self._check is not None:
                self._check.add(joined)
        for fault in self._check.findings(wait=ended) if self._check else ():
            self._log.error(fault)
            self._faults.append(fault)

    def finding(self) -> Finding:
        finding = self.sensors.finding()
        if finding.level == OK and self._faults:
            return Finding(finding.part, ERROR, self._faults[0], logged=False)
        return finding

    def _on_rig(self, found: FoundRig, decoder: Decoder) -> None:
        flight, rig = self._flight, found.rig
        flight.rig, self._check = rig, RigCheck(found)
        flight.sight = Sight(len(rig.cameras), found.depth, found.metric, decoder.frame)
        if flight.mask is not None:  # so that a wrong one is refused before any image
            WorkingSize(rig).mask_of(flight.mask, self._mask_file)
        if not rig.has_imu:
            scale = "are in metres" if found.metric else "have no scale, as no two cameras overlap"
            self._log.info(f"going with no IMU: poses are the first camera's, and {scale}")
