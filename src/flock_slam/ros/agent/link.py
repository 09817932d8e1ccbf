"""An agent's end of the link to the server."""

import time
from typing import TYPE_CHECKING, Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import UInt32

from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, RigKeyframe, Status
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.wire import size_of
from flock_slam.ros import names
from flock_slam.ros.agent.flight import Flight
from flock_slam.ros.common.diagnostics import Diagnostics, Meter
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.outlet import Outlet

if TYPE_CHECKING:
    from flock_slam.ros.agent.ranges import AgentRanges

_DEPTH = 50  # what overflows is resent by the agent


class AgentLink:
    """Sends what each of a flight's runs has to say, and hands each its feedback.

    The keyframes of an agent that `has_rig`, of several cameras or depth, have their own `topic`.
    """

    def __init__(
        self,
        loop: Loop,
        name: str,
        flight: Flight,
        diagnostics: Diagnostics,
        ranges: "AgentRanges | None" = None,
        has_rig: bool = False,
    ) -> None:
        self._ranges = ranges
        if ranges is not None:
            ranges.answered = self._note_answer
        self.bytes_up, self.bytes_down, self.malformed = Meter(), Meter(), 0
        self._heard_s: float | None = None
        self._flight, self._diagnostics = flight, diagnostics
        self.topic = names.RIG_KEYFRAMES_TOPIC if has_rig else names.KEYFRAMES_TOPIC
        self._keyframes = (
            Outlet(loop.node, ros_type(RigKeyframe), names.RIG_KEYFRAMES_TOPIC, _DEPTH)
            if has_rig
            else Outlet(loop.node, ros_type(Keyframe), names.KEYFRAMES_TOPIC, _DEPTH)
        )
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._backlog, self._told = Outlet(loop.node, UInt32, names.BACKLOG_TOPIC, latched), 0
        self._publishers = {
            RigKeyframe if has_rig else Keyframe: self._keyframes,
            KeyframeImage: Outlet(loop.node, ros_type(KeyframeImage), names.IMAGES_TOPIC, 5),
            Status: Outlet(loop.node, ros_type(Status), names.STATUS_TOPIC, 5),
        }
        loop.subscribe(ros_type(Feedback), names.feedback_topic(name), _DEPTH, self._on_feedback)

    @property
    def server_found(self) -> bool:
        on_board = self._ranges is not None and self._ranges.on_board is not None
        return on_board or self._keyframes.heard

    @property
    def silence_s(self) -> float | None:
        """Since the last feedback; None if there has been none."""
        return None if self._heard_s is None else time.monotonic() - self._heard_s

    @property
    def unacknowledged(self) -> int:
        return sum(run.agent.unacknowledged for run in self._flight.runs)

    def send(self) -> None:
        if self.unacknowledged != self._told and self._backlog.heard:  # its mesher gives way
            self._told = self.unacknowledged
            self._backlog.publish(UInt32(data=self._told))
        if not self.server_found:
            return
        reports, images = [], self._publishers[KeyframeImage].heard  # an older server takes none
        for run in self._flight.runs:
            if run is self._flight.run or run.agent.unacknowledged or len(run.agent.images):
                for message in run.agent.outgoing(time.monotonic_ns(), images):
                    if isinstance(message, RangeReport):
                        reports.append(message)
                    # Heartbeats of two runs would pass for two agents of one name.
                    elif not isinstance(message, Status) or run is self._flight.runs[-1]:
                        self._publishers[type(message)].publish(to_ros(message))
                        self.bytes_up.add(size_of(message))
        if self._ranges is not None:
            self._ranges.send(reports)
            self.bytes_up.add(sum(map(size_of, reports)))

    def _note_answer(self, answer: Feedback | Correction) -> None:
        self._heard_s = time.monotonic()
        self.bytes_down.add(size_of(answer))

    def _on_feedback(self, received: Any, received_ns: int) -> None:
        try:
            feedback = from_ros(Feedback, received)
            for run in self._flight.runs:
                if run.owns(feedback.run_id):
                    run.agent.receive(feedback)
                    run.origins[feedback.run_id] = feedback.map_from_origin
                    run.map_ids[feedback.run_id] = feedback.map_id
                    self._note_answer(feedback)
        except MessageError as error:
            self.malformed += 1
            self._diagnostics.warn("malformed", f"dropped a malformed Feedback: {error}")
