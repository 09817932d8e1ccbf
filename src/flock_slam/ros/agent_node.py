"""The agent as a ROS 2 node."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu
from std_srvs.srv import Trigger

from flock_slam.agent.monocular.warm_up import warm_up_camera_only
from flock_slam.agent.warm_up import warm_up
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError, RecordingError, SettingsError
from flock_slam.model.rig import Rig
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.calibration import Calibration, read_calibration
from flock_slam.recordings.calibration_values import Section, camera_from_info
from flock_slam.replay.outputs import check_name
from flock_slam.ros import names
from flock_slam.ros.agent_health import LINK_PATIENCE_S, AgentHealth
from flock_slam.ros.agent_link import AgentLink
from flock_slam.ros.agent_ranges import AgentRanges
from flock_slam.ros.agent_topics import AgentTopics
from flock_slam.ros.conversions import stamp_of, transform_of_pose
from flock_slam.ros.diagnostics import PERIOD_S, Diagnostics
from flock_slam.ros.flight import Flight
from flock_slam.ros.inputs import Input
from flock_slam.ros.loop import Every, Loop, running
from flock_slam.ros.options import AgentOptions, prepare_out, transform_of
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.ros.transport import use_small_datagrams

_IMU_DEPTH = 4500  # held while the agent is busy: 22 s at 200 Hz, and under Fast DDS's limit
_SPARE_IMAGES = 40  # held by DDS beyond the queue, so that it is the agent that counts the drops
_IDLE_S = 0.05
_USUAL_WARM_UP_S = 15.0
_VIEW_PERIOD_S = 1.0
_DELIVERY_PATIENCE_S = 120.0  # for an acknowledgement; a new server may still be compiling


def run_agent(
    namespace: str, options: AgentOptions, settings: AgentSettings, ros_arguments: Sequence[str]
) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options` and `settings`."""
    use_small_datagrams()
    with running("agent", namespace, ros_arguments) as loop:
        options, settings = declare(loop.node, options), declare(loop.node, settings, "agent.")
        warn_of_unknown(loop.node)
        AgentNode(loop, options, settings).run()


class AgentNode:
    """Moves sensor messages into a `Flight`, and its results out to topics and the server."""

    def __init__(self, loop: Loop, options: AgentOptions, settings: AgentSettings) -> None:
        node = loop.node
        self._loop, self._log, self._options = loop, node.get_logger(), options
        self._name = names.check_agent_name(names.agent_name(node.get_namespace()))
        check_name(self._name)
        self._calibration = _calibration_of(options)
        external = bool(options.odometry_topic)
        if external and node.resolve_topic_name("odometry") == node.resolve_topic_name(
            options.odometry_topic
        ):
            raise SettingsError(
                f"odometry_topic {options.odometry_topic} is the agent's own output; "
                "name the other system's topic, or give the agent another namespace"
            )
        if external and options.no_imu:
            raise SettingsError("odometry_topic needs an IMU beside it; leave out no_imu")
        self._out = prepare_out(options.out)
        thin = options.thin or options.on_board
        if thin and not options.range_topic:
            raise SettingsError("thin and on_board need ranges; set range_topic")
        if options.on_board and not options.anchors:
            raise SettingsError("on_board needs anchors; name their file with --anchors")
        self._flight = Flight(
            self._name, settings, options.image_queue, external, self._out, thin=thin
        )
        if self._calibration.has_intrinsics:
            self._set_rig(None)
        self._diagnostics = Diagnostics(node, self._name)
        self._topics = AgentTopics(node, self._name, options)
        self._ranges = None
        if options.range_topic:
            self._ranges = AgentRanges(loop, self._name, options, self._flight, self._diagnostics)
        self._link = AgentLink(loop, self._name, self._flight, self._diagnostics, self._ranges)
        self._health = AgentHealth(self._flight, self._link)
        self._map_id: int | None = None
        node.create_service(Trigger, "reset", self._on_reset)
        self._info: Input | None = None
        self._inputs = self._make_inputs()

    def run(self) -> None:
        reports, views, sending = Every(PERIOD_S), Every(_VIEW_PERIOD_S), Every(_IDLE_S)
        loading = warm_up_camera_only if self._options.no_imu else warm_up
        self._loop.prepare(loading, lambda: self._report_while_loading(reports))
        for each in self._inputs:
            each.open()
        self._log.info(f"{self._name} reads {', '.join(each.topic for each in self._inputs)}")
        try:
            while not self._loop.stopping:
                self._step(sending)
                if reports.due():
                    self._report()
                if views.due():
                    self._show()
            self._loop.turn(0.0)
            for each in self._inputs:
                each.close()
            while self._flight.ready and not self._loop.hurried:
                self._step(sending)
            self._flight.end_run()
            self._write()
            if self._ranges is not None and not self._loop.hurried:
                self._ranges.conclude()
            self._deliver()
        finally:
            if self._ranges is not None:
                self._ranges.close()
            self._write()  # again: the last feedback may have told of a merge
        counts, runs = self._flight.counts, self._flight.runs
        self._log.info(f"made {sum(run.agent.keyframes for run in runs)} keyframes")
        self._log.info(
            f"processed {counts.frames} images and dropped {counts.overloaded}"
            + (f"; results are in {self._out / self._name}" if self._out and counts.frames else "")
        )

    def _report_while_loading(self, reports: Every) -> None:
        if reports.due():
            self._diagnostics.publish(self._health.findings(self._inputs))
        if time.monotonic() - self._loop.started_s > _USUAL_WARM_UP_S:
            self._diagnostics.warn("warm-up", "compiling; only the first start is this slow")

    def _step(self, sending: Every) -> None:
        self._loop.turn(0.0 if self._flight.ready else _IDLE_S)
        self._flight.follow_imu(self._topics.publish_odometry)
        if self._flight.ready:
            self._process_image()
        if sending.due():
            self._link.send()

    def _process_image(self) -> None:
        try:
            output, received_ns = self._flight.process_image()
        except RecordingError as error:
            self._diagnostics.warn("image", f"dropped an image: {error}")
            return
        for warning in self._flight.run.agent.take_warnings() if self._flight.run else ():
            self._log.error(warning)
        if output is not None:
            if self._options.no_imu:
                self._topics.publish_odometry(output.odometry)
            self._topics.publish_pose(output)
            self._health.note_pose(received_ns)
            if output.map_id not in (None, self._map_id):
                self._log.info(f"now in {self._topics.frame_of(output)}")
            self._map_id = output.map_id

    def _report(self) -> None:
        if self._info in self._inputs and self._flight.rig is not None:
            self._inputs.remove(self._info)
            self._info.close()
        for each in self._inputs:
            each.follow_publishers()
        self._diagnostics.publish(self._health.findings(self._inputs))

    def _show(self) -> None:
        run = self._flight.run
        if run is not None and run.newest is not None and self._topics.watched:
            live = run.logs[run.newest.run_id].live()
            self._topics.publish_views(run.newest, live, run.agent.local_points)

    def _deliver(self) -> None:
        """Stay until the server has every keyframe, for as long as it makes progress."""
        left, since_s = self._link.unacknowledged, time.monotonic()
        expected = self._link.server_found or self._link.silence_s is not None  # it may return
        while left and expected and not self._loop.hurried:
            self._link.send()
            self._loop.turn(_IDLE_S)
            if self._link.unacknowledged < left:
                left, since_s = self._link.unacknowledged, time.monotonic()
            elif (waited_s := time.monotonic() - since_s) > _DELIVERY_PATIENCE_S:
                break
            elif waited_s > LINK_PATIENCE_S:
                text = f"waiting to deliver {left} keyframes; a second Ctrl-C gives up"
                self._diagnostics.warn("delivery", text)
        if left:
            self._log.warning(f"{left} keyframes did not reach a server")

    def _write(self) -> None:
        if self._out is not None:
            self._flight.write(self._out)
            if self._ranges is not None:
                self._ranges.write(self._out)

    def _make_inputs(self) -> list[Input]:
        loop, options = self._loop, self._options
        images = [Image, CompressedImage]
        if loop.node.resolve_topic_name(options.image_topic).endswith("/compressed"):
            images.reverse()
        depth = options.image_queue + _SPARE_IMAGES
        inputs = [] if self._ranges is None else [self._ranges.input]
        if not options.no_imu:
            inputs.append(
                Input(loop, "imu_topic", options.imu_topic, [Imu], _IMU_DEPTH, self._on_imu)
            )
        if topic := options.odometry_topic:
            inputs.append(
                Input(loop, "odometry_topic", topic, [Odometry], _IMU_DEPTH, self._on_pose)
            )
        if self._flight.rig is None:
            image_topic = loop.node.resolve_topic_name(options.image_topic)
            topic = options.camera_info_topic or names.camera_info_topic(image_topic)
            self._info = Input(loop, "camera_info_topic", topic, [CameraInfo], 1, self._on_info)
            inputs.append(self._info)
        # Last, so that each turn has the IMU in hand before it judges whether an image waits.
        inputs.append(
            Input(loop, "image_topic", options.image_topic, images, depth, self._on_image)
        )
        return inputs

    def _on_imu(self, message: Any, received_ns: int) -> None:
        w, a = message.angular_velocity, message.linear_acceleration
        self._flight.add_imu(stamp_of(message), (w.x, w.y, w.z, a.x, a.y, a.z))

    def _on_image(self, message: Any, received_ns: int) -> None:
        self._flight.add_image(stamp_of(message), message, received_ns)

    def _on_pose(self, message: Any, received_ns: int) -> None:
        self._flight.add_pose(stamp_of(message), transform_of_pose(message.pose.pose))

    def _on_info(self, message: Any, received_ns: int) -> None:
        if self._flight.rig is None:
            self._set_rig(camera_from_info(message, self._inputs[-1].topic))

    def _set_rig(self, camera: Camera | None) -> None:
        if self._options.no_imu:
            self._flight.rig = Rig.camera_only(self._calibration.camera(camera))
            self._log.info("going by the camera alone: poses are the camera's, and have no scale")
            return
        assumptions: list[str] = []
        self._flight.rig = self._calibration.rig(camera, assumptions)
        for assumption in assumptions:
            self._log.warning(assumption)

    def _on_reset(self, request: Any, response: Any) -> Any:
        self._flight.end_run()
        response.success, response.message = True, "the next image begins a new trajectory"
        self._log.info(f"reset: {response.message}")
        return response


def _calibration_of(options: AgentOptions) -> Calibration:
    calibration = read_calibration([Path(each).expanduser() for each in options.calibration])
    if (T_imu_cam := transform_of(options.imu_from_camera)) is not None:
        calibration.chains.append([Section({"T_imu_cam": T_imu_cam.tolist()}, "imu_from_camera")])
    if not (calibration.chains or options.no_imu):
        raise CalibrationError(
            "the agent has no camera calibration; give Kalibr's files with --calibration, or set "
            "imu_from_camera and publish CameraInfo"
        )
    return calibration
