"""One UAV of a pair as a ROS 2 node: it sends its views, and places its peer by the peer's."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped

from flock_slam.agent.warm_up import warm_up
from flock_slam.model.errors import CalibrationError, MessageError, RecordingError, SettingsError
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import size_of
from flock_slam.pair.relative.estimator import RelativeEstimator, RelativePose
from flock_slam.pair.relative.views import PairView, ViewMaker
from flock_slam.pair.relative.warm_up import warm_up_relative
from flock_slam.ros import names
from flock_slam.ros.agent.flight import Flight
from flock_slam.ros.agent.health import finding_of
from flock_slam.ros.common.conversions import header_of, set_pose
from flock_slam.ros.common.diagnostics import OK, PERIOD_S, WARN, Diagnostics, Finding, Meter
from flock_slam.ros.common.inputs import PATIENCE_S, Input
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.common.sensors import ImageInput, ImuInput, rig_for
from flock_slam.ros.common.transport import use_small_datagrams
from flock_slam.ros.options import prepare_out
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.ros.relative.options import RelativeOptions, view_topic
from flock_slam.runtime.relative_outputs import write_poses

_VIEW_DEPTH = 20  # a second of them; older ones are not worth resending
_IMU_DEPTH, _SPARE_IMAGES = 4500, 40
_IDLE_S = 0.05
_LINGER_S = 1.0  # on stopping, for the peer's last views
_CLOCK_GAP_S = 1.0


def run_relative(
    namespace: str, options: RelativeOptions, settings: AgentSettings, ros_arguments: Sequence[str]
) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options` and `settings`."""
    use_small_datagrams()
    with running("relative", namespace, ros_arguments) as loop:
        options, settings = declare(loop.node, options), declare(loop.node, settings, "agent.")
        warn_of_unknown(loop.node, list(RelativeOptions.model_fields))
        RelativeNode(loop, options, settings).run()


class RelativeNode:
    """Both UAVs run one. Each that has a `peer` publishes that peer's pose."""

    def __init__(self, loop: Loop, options: RelativeOptions, settings: AgentSettings) -> None:
        node = loop.node
        self._loop, self._log, self._peer = loop, node.get_logger(), options.peer
        self._name = names.check_agent_name(names.agent_name(node.get_namespace()))
        if self._peer and names.check_agent_name(self._peer) == self._name:
            raise SettingsError(f"{self._name} is its own peer; give the other UAV's name")
        if not options.calibration:
            raise CalibrationError(
                "there is no calibration; give Kalibr's files with --calibration"
            )
        self._flight = Flight(self._name, settings, options.image_queue, False, mapping=False)
        self._flight.rig = rig_for(loop, options.calibration, options.image_topic)
        self._maker = ViewMaker(self._name, self._flight.rig.cameras[0])
        self._estimator = RelativeEstimator(options.distance_m)
        self._offset_ns, self._out = round(options.offset_s * NS_PER_S), prepare_out(options.out)
        self._views = Outlet(node, ros_type(PairView), view_topic(self._name), _VIEW_DEPTH)
        self._diagnostics, self._sent = Diagnostics(node, self._name), Meter()
        self._kept: list[RelativePose] = []
        self._newest: RelativePose | None = None
        self._stamps_ns: dict[str, int] = {}  # of each UAV's newest view
        self._times_s: dict[str, float] = {}  # when it came; and under "", the newest pose
        depth = options.image_queue + _SPARE_IMAGES
        self._inputs = [
            ImuInput(loop, options.imu_topic, _IMU_DEPTH, self._flight.add_imu),
            ImageInput(loop, options.image_topic, depth, self._flight.add_image),
        ]
        if self._peer:
            self._poses = Outlet(node, PoseWithCovarianceStamped, "relative_pose", 10)
            topic, kinds = view_topic(self._peer), [ros_type(PairView)]
            self._inputs.insert(
                0, Input(loop, "peer", topic, kinds, 10 * _VIEW_DEPTH, self._on_view)
            )

    def run(self) -> None:
        loop, reports = self._loop, Every(PERIOD_S)
        for load in (warm_up, warm_up_relative):
            loop.prepare(load, lambda: None)
        for each in self._inputs:
            each.open()
        self._log.info(f"{self._name} reads {', '.join(each.topic for each in self._inputs)}")
        try:
            while not loop.stopping:
                self._step()
                if reports.due():
                    self._report()
            loop.turn(0.0)
            for each in self._inputs[-2:]:
                each.close()
            while (self._flight.ready or self._awaits_peer) and not loop.hurried:
                self._step()
        finally:
            if self._out is not None and self._kept:
                (self._out / self._name).mkdir(exist_ok=True)
                write_poses(self._out / self._name, self._kept)
        counts = self._flight.counts
        self._log.info(f"processed {counts.frames} images and dropped {counts.overloaded}")

    @property
    def _awaits_peer(self) -> bool:
        behind = self._stamps_ns.get(self._peer, 0) < self._stamps_ns.get(self._name, 0)
        return bool(self._peer) and behind and self._age_s(self._peer) < _LINGER_S

    def _age_s(self, key: str) -> float:
        return time.monotonic() - self._times_s.get(key, -float("inf"))

    def _step(self) -> None:
        self._loop.turn(0.0 if self._flight.ready else _IDLE_S)
        if not self._flight.ready:
            return
        try:
            output, _ = self._flight.process_image()
        except RecordingError as error:
            self._diagnostics.warn("image", f"dropped an image: {error}")
            return
        assert self._flight.run is not None
        agent = self._flight.run.agent
        for warning in agent.take_warnings():
            self._log.error(warning)
        if output is not None and agent.frame is not None:
            frame = Frame(agent.frame.stamp_ns - self._offset_ns, agent.frame.image)
            view = self._maker.make(frame, agent.tracks, output, agent.time_offset_s)
            self._views.publish(to_ros(view))
            self._sent.add(size_of(view))
            self._take(self._name, view)

    def _take(self, sender: str, view: PairView) -> None:
        self._stamps_ns[sender], self._times_s[sender] = view.stamp_ns, time.monotonic()
        if not self._peer:
            return
        estimator = self._estimator
        for pose in (estimator.add_own if sender == self._name else estimator.add_peer)(view):
            self._publish(replace(pose, stamp_ns=pose.stamp_ns + self._offset_ns))
        while estimator.events:
            self._log.info(f"placed {self._peer}, since {estimator.events.pop(0)[1]}")

    def _publish(self, pose: RelativePose) -> None:
        header = header_of(pose.stamp_ns, f"{self._name}/camera_optical")
        message = PoseWithCovarianceStamped(header=header)
        set_pose(message.pose.pose, pose.T_a_b)
        message.pose.covariance[:] = pose.covariance.ravel()
        self._poses.publish(message)
        self._newest, self._times_s[""] = pose, time.monotonic()
        if self._out is not None:
            self._kept.append(pose)

    def _report(self) -> None:
        for each in self._inputs:
            each.follow_publishers()
        values: dict[str, object] = {
            "sent_kB_s": self._sent.rate() / 1000,
            "dropped_images": self._flight.counts.overloaded,
        }
        if (pose := self._newest) is not None:
            values |= {"distance_cm": 100 * pose.distance_m, "landmarks": len(pose.matches)}
            values["sigma_cm"] = 100 * pose.position_sigma_m
        problem, logged = self._problem(), not any(each.silent for each in self._inputs)
        well = f"placing {self._peer}" if self._peer else "sending views"
        state = Finding("relative pose", WARN if problem else OK, problem or well, values, logged)
        self._diagnostics.publish([*map(finding_of, self._inputs), state])

    def _problem(self) -> str | None:
        peer, pose = self._peer, self._newest
        if self._age_s(self._name) > PATIENCE_S:
            return "no odometry yet; it starts at rest, or after some seconds of manoeuvres"
        if not peer:
            return None
        if self._age_s(peer) > PATIENCE_S:
            return f"no views from {peer}"
        if pose is None or self._age_s("") > PATIENCE_S:
            gap_s = (self._stamps_ns[peer] - self._stamps_ns[self._name]) / NS_PER_S
            if abs(gap_s) > _CLOCK_GAP_S:
                return f"{peer}'s stamps are {gap_s:+.1f} s from ours; synchronise the clocks"
            return f"no view in common with {peer}; point both cameras at one scene"
        if pose.coasting:
            return f"no view in common with {peer}; its pose rests on odometry alone"
        return None if pose.converged else f"the distance to {peer} is a guess until either moves"

    def _on_view(self, message: Any, received_ns: int) -> None:
        try:
            view = from_ros(PairView, message)
        except MessageError as error:
            self._diagnostics.warn("view", f"ignored a view of {self._peer}'s: {error}")
        else:
            self._take(self._peer, view)
