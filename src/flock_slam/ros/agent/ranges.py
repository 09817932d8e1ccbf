"""An agent node's ranges: from the radio's driver, and on to the server or a fusion on board."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from flock_slam_msgs import msg

from flock_slam.model.errors import MessageError
from flock_slam.model.range_messages import Correction, RangeReport, can_name_radio
from flock_slam.model.ranges import Ranges
from flock_slam.model.results import MapResult
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.ranges import FARTHEST_M, read_radios
from flock_slam.report.layout import POINTS
from flock_slam.ros import names
from flock_slam.ros.agent.flight import Flight
from flock_slam.ros.common.diagnostics import Diagnostics
from flock_slam.ros.common.inputs import Input
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.options import AgentOptions
from flock_slam.runtime.outputs import ply_of, write_atomically, write_runs
from flock_slam.runtime.runs import in_one_frame
from flock_slam.runtime.worker import Worker

_DEPTH = 2000
_MOST_APART_NS = 30 * NS_PER_S  # a range and the newest image, if they are on one clock


class AgentRanges:
    def __init__(
        self, loop: Loop, name: str, options: AgentOptions, flight: Flight, diagnostics: Diagnostics
    ) -> None:
        self._name, self._flight, self._diagnostics = name, flight, diagnostics
        self.input = Input(
            loop, "range_topic", options.range_topic, [msg.Range], _DEPTH, self._hear
        )
        self.answered: Callable[[Correction], object] = lambda correction: None
        self.on_board = None
        if options.on_board:
            from flock_slam.runtime.on_board import FUNCTION, OnBoard

            radios = read_radios(Path(options.anchors).expanduser())
            self.on_board = OnBoard(radios, loop.node.get_logger().error, Worker(FUNCTION))
        else:
            self._reports = Outlet(loop.node, ros_type(RangeReport), names.RANGES_TOPIC, 50)
            loop.subscribe(ros_type(Correction), names.correction_topic(name), 50, self._on_answer)

    def send(self, reports: list[RangeReport]) -> None:
        if self.on_board is None:
            for report in reports:
                self._reports.publish(to_ros(report))
            return
        for correction in self.on_board.exchange(reports):
            self._take(correction)
        if self.on_board.station.has_tried and self.on_board.is_idle:
            for line in self.on_board.station.complaints([self._name]):
                self._diagnostics.warn(line[:40], line)

    def conclude(self) -> None:
        """On board: fuse the whole flight once more, and hand the result to its runs."""
        if self.on_board is not None:
            self.on_board.conclude([run.agent for run in self._flight.runs], self._take)

    def write(self, folder: Path) -> None:
        """What a thin link leaves on board: the points and, with no server, the final poses."""
        runs = [
            (run, key) for run in self._flight.runs for key in run.logs if run.agent.ranging.thin
        ]
        if not runs:
            return
        map_ids = [run.map_ids.get(key) for run, key in runs]
        points = [run.agent.ranging.points(key) for run, key in runs]
        labels = np.repeat([each or 0 for each in map_ids], list(map(len, points)))
        ply = ply_of(MapResult((), np.concatenate(points), labels, (), ()))
        write_atomically(folder / self._name / POINTS, lambda path: path.write_bytes(ply))
        if self.on_board is not None:
            paths = [run.agent.ranging.corrected(k, run.logs[k].odometry()) for run, k in runs]
            write_runs(folder, self._name, "final", paths, in_one_frame(paths, map_ids))

    def close(self) -> None:
        if self.on_board is not None:
            self.on_board.close()

    def _hear(self, message: Any, received_ns: int) -> None:
        tag, newest_ns = message.tag or self._name, self._flight.newest_ns.get("image")
        if self._flight.run is None or newest_ns is None:
            return
        if not (can_name_radio(tag) and can_name_radio(message.other)):
            why = "it needs the names of both radios"
        elif not (message.range > 0.0 and 0.0 <= message.sigma < FARTHEST_M):
            why = f"it is {message.range:g} +- {message.sigma:g}, and neither may be negative"
        elif not message.range < FARTHEST_M:
            why = f"it is {message.range:g}, which seems to be millimetres; publish metres"
        elif message.stamp_ns < 0 or abs(message.stamp_ns - newest_ns) > _MOST_APART_NS:
            apart_s = (message.stamp_ns - newest_ns) / NS_PER_S
            why = f"its stamp is {apart_s:+.0f} s from the images'; the clocks must be one"
        else:
            values = np.array([message.stamp_ns]), np.array([message.range]), message.sigma
            return self._flight.run.agent.ranging.add(Ranges.between(tag, message.other, *values))
        self._diagnostics.warn(
            f"range {why[-12:]}", f"dropped a range of {self.input.topic}: {why}"
        )

    def _on_answer(self, received: Any, received_ns: int) -> None:
        try:
            self._take(from_ros(Correction, received))
        except MessageError as error:
            self._diagnostics.warn("malformed", f"dropped a malformed Correction: {error}")

    def _take(self, correction: Correction) -> None:
        for run in self._flight.runs:
            if run.owns(correction.run_id):
                run.agent.receive(correction)
                self.answered(correction)
                if len(correction.stamps_ns):
                    run.origins[correction.run_id] = correction.map_from_origin
                    run.map_ids[correction.run_id] = correction.map_id
