"""The agent as a ROS 2 node."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo
from std_srvs.srv import Trigger

from flock_slam.agent.visual.warm_up import warm_up_camera_only
from flock_slam.agent.warm_up import warm_up
from flock_slam.frontend.working_size import WorkingSize
from flock_slam.geometry.camera import Camera
from flock_slam.model.errors import CalibrationError, RecordingError, SettingsError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.calibration import Calibration
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.formats.mask import read_mask
from flock_slam.recordings.formats.topics import base_topic
from flock_slam.ros import names
from flock_slam.ros.agent import forecast
from flock_slam.ros.agent.flight import Flight
from flock_slam.ros.agent.health import LINK_PATIENCE_S, AgentHealth
from flock_slam.ros.agent.link import AgentLink
from flock_slam.ros.agent.ranges import AgentRanges
from flock_slam.ros.agent.self_check import SelfCheck
from flock_slam.ros.agent.status import StatusTopic
from flock_slam.ros.agent.topics import AgentTopics
from flock_slam.ros.agent.tracks import TracksTopic
from flock_slam.ros.common.calibration import calibration_of
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.conversions import stamp_of, transform_of_pose
from flock_slam.ros.common.diagnostics import PERIOD_S, Diagnostics
from flock_slam.ros.common.inputs import Input, server_is_up
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.sensors import ImageInput, ImuInput
from flock_slam.ros.common.transport import use_small_datagrams
from flock_slam.ros.options import AgentOptions, prepare_out
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.runtime.outputs import check_name

if TYPE_CHECKING:
    from flock_slam.ros.agent.rig import AgentRig

_IMU_DEPTH = 4500  # held while the agent is busy: 22 s at 200 Hz, and under Fast DDS's limit
_SPARE_IMAGES = 40  # held by DDS beyond the queue, so that it is the agent that counts the drops
_IDLE_S = 0.05
_SLACK_S = 2e-4  # so that the sample that is due has come
_USUAL_WARM_UP_S = 15.0
_VIEW_PERIOD_S = 1.0
_NEWS_PERIOD_S = 0.25  # a change of state is reported at once, but no more often than this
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
        has_rig = options.cameras > 1 or options.depth or "," in options.image_topic
        self._image_topic = node.resolve_topic_name(options.image_topic.partition(",")[0])
        self._calibration = (
            Calibration() if has_rig else _calibration_of(options).for_topic(self._image_topic)
        )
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
        mask = read_mask(Path(options.mask).expanduser()) if options.mask else None
        self._flight = Flight(
            self._name, settings, options.image_queue, external, self._out, thin=thin, mask=mask
        )
        if self._calibration.describes(self._image_topic):
            self._set_rig(None)
        self._diagnostics = Diagnostics(node, self._name)
        # Ranges and another system's poses carry stamps that are not ours to move.
        alone = not (options.range_topic or external)
        self._clock = SteadyClock(self._log.warning) if alone else None
        self._rig: AgentRig | None = None
        if has_rig:
            from flock_slam.ros.agent import rig  # one camera needs none of what this loads

            self._rig = rig.AgentRig(loop, options, self._flight, self._diagnostics, self._clock)
        self._topics = AgentTopics(node, self._name, options, self._clock)
        self._flight.forecast = self._topics.forecast
        self._imu: ImuInput | None = None
        self._ranges = None
        if options.range_topic:
            self._ranges = AgentRanges(loop, self._name, options, self._flight, self._diagnostics)
        self._link = AgentLink(
            loop, self._name, self._flight, self._diagnostics, self._ranges, has_rig
        )
        self._health = AgentHealth(self._flight, self._link, lambda: server_is_up(node))
        self._self_check = SelfCheck()
        self._status = StatusTopic(node, self._name, self._flight)
        self._has_news, self._news = False, Every(_NEWS_PERIOD_S)
        self._tracks = TracksTopic(node, self._name, self._clock)
        self._map_id: int | None = None
        node.create_service(Trigger, "reset", self._on_reset)
        self._info: Input | None = None
        self._own_inputs = self._make_inputs()

    @property
    def _inputs(self) -> list[Input]:
        return self._own_inputs + (self._rig.sensors.inputs if self._rig else [])

    def run(self) -> None:
        reports, views, sending = Every(PERIOD_S), Every(_VIEW_PERIOD_S), Every(_IDLE_S)
        loading = warm_up_camera_only if self._options.no_imu else _warm_up_inertial
        self._loop.prepare(loading, lambda: self._report_while_loading(reports))
        for each in self._inputs:
            each.open()
        topics = dict.fromkeys(each.topic for each in self._inputs)
        self._log.info(f"{self._name} reads {', '.join(topics)}")
        try:
            while not self._loop.stopping:
                if not self._step(sending):
                    continue
                if reports.due() or (self._has_news and self._news.due()):
                    self._report()
                if views.due():
                    self._show()
            self._loop.turn(0.0)
            for each in self._inputs:
                each.close()
            if self._rig is not None:
                self._rig.feed(ended=True)
            while self._flight.ready and not self._loop.hurried:
                self._step(sending)
            self._flight.end_run()
            self._write()
            if self._ranges is not None and not self._loop.hurried:
                self._ranges.conclude()
            self._deliver()
        finally:
            self._self_check.close()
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
            self._publish_findings()
        if time.monotonic() - self._loop.started_s > _USUAL_WARM_UP_S:
            self._log.info(
                "compiling, this once; `flock-slam compile` does that beforehand", once=True
            )

    def _step(self, sending: Every) -> bool:
        """Whether it did more than follow the IMU, which is all that most steps have to do."""
        flight, topics = self._flight, self._topics
        self._wait()
        if self._rig is not None:
            self._rig.feed()
        flight.follow_imu(topics.publish_odometry, topics.publish_forecast)
        if has_image := flight.ready:
            self._process_image()
        if not (sending.due() or has_image):
            return False
        self._note_map()
        self._has_news |= self._status.update()
        self._link.send()
        return True

    def _wait(self) -> None:
        """With an odometry rate, the IMU does not wake it before a sample is due."""
        flight, imu = self._flight, self._imu
        if flight.waiting_images:
            return self._loop.turn(0.0 if flight.ready else _IDLE_S)
        if self._options.odometry_hz and imu is not None:
            ahead_ns = self._topics.due_ns - flight.newest_ns.get("imu", self._topics.due_ns)
            left_s = (ahead_ns - (time.time_ns() - imu.received_ns)) / NS_PER_S
            if 0.0 < left_s <= 1.0 / self._options.odometry_hz:
                return self._loop.turn(min(left_s + _SLACK_S, _IDLE_S), imu.subscriptions)
        self._loop.turn(_IDLE_S)

    def _note_map(self) -> None:
        """By the server's answers, which on a slow link may follow the last image."""
        run = self._flight.run
        map_id = run.map_ids.get(run.agent.run_id) if run else None
        if map_id is not None and map_id != self._map_id:
            self._log.info(f"now in {names.map_frame(self._options.map_frame, map_id)}")
        self._map_id = map_id

    def _process_image(self) -> None:
        try:
            output, received_ns = self._flight.process_image()
        except RecordingError as error:
            self._diagnostics.warn("image", f"dropped an image: {error}")
            return
        for warning in self._flight.run.agent.take_warnings() if self._flight.run else ():
            self._log.error(warning)
        self._self_check.follow(self._flight)
        if output is not None:
            if self._options.no_imu:
                self._topics.publish_odometry(output.odometry)
            self._topics.publish_pose(output)
            self._health.note_pose(received_ns)
        if self._flight.run is not None:
            self._tracks.follow(self._flight.run.agent)

    def _report(self) -> None:
        self._has_news = False
        if self._info in self._own_inputs and self._flight.rig is not None:
            self._own_inputs.remove(self._info)
            self._info.close()
        for each in self._inputs:
            each.follow_publishers()
        for finding in self._self_check.findings(self._flight.rig):
            self._log.error(finding)
        self._publish_findings()

    def _publish_findings(self) -> None:
        if self._rig is None:
            return self._diagnostics.publish(self._health.findings(self._inputs))
        sensors = self._rig.sensors
        findings = self._health.findings(self._inputs, sensors.cameras, sensors.streams)
        self._diagnostics.publish([*findings, self._rig.finding()])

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
        loop, options, flight, clock = self._loop, self._options, self._flight, self._clock
        depth = options.image_queue + _SPARE_IMAGES
        inputs = [] if self._ranges is None else [self._ranges.input]
        if not options.no_imu:
            given = options.imu_topic, _IMU_DEPTH, self._on_imu, options.accel_topic
            inputs.append(imu := ImuInput(loop, *given, clock))
            self._imu = imu
        if topic := options.odometry_topic:
            inputs.append(
                Input(loop, "odometry_topic", topic, [Odometry], _IMU_DEPTH, self._on_pose)
            )
        if self._rig is not None:
            return inputs
        if self._flight.rig is None:
            topic = options.camera_info_topic.partition(",")[0] or names.camera_info_topic(
                base_topic(self._image_topic)
            )
            self._info = Input(loop, "camera_info_topic", topic, [CameraInfo], 1, self._on_info)
            inputs.append(self._info)
        # Last, so that each turn has the IMU in hand before it judges whether an image waits.
        inputs.append(ImageInput(loop, options.image_topic, depth, flight.add_image, clock))
        return inputs

    def _on_imu(self, stamp_ns: int, gyro_accel: tuple[float, ...]) -> None:
        self._flight.add_imu(stamp_ns, gyro_accel)
        self._self_check.add_imu(stamp_ns, gyro_accel)

    def _on_pose(self, message: Any, received_ns: int) -> None:
        self._flight.add_pose(stamp_of(message), transform_of_pose(message.pose.pose))

    def _on_info(self, message: Any, received_ns: int) -> None:
        if self._flight.rig is None:
            self._set_rig(camera_from_info(message, self._image_topic))

    def _set_rig(self, camera: Camera | None) -> None:
        assumptions: list[str] = []
        if self._options.no_imu:
            camera = self._calibration.camera(camera, self._image_topic, assumptions)
            self._flight.rig = Rig.camera_only(camera)
            self._log.info("going by the camera alone: poses are the camera's, and have no scale")
        else:
            self._flight.rig = self._calibration.rig(camera, assumptions, self._image_topic)
        if self._flight.mask is not None:  # so that a wrong one is refused before any image
            WorkingSize(self._flight.rig).mask_of(self._flight.mask, self._options.mask)
        for assumption in assumptions:
            self._log.warning(assumption)

    def _on_reset(self, request: Any, response: Any) -> Any:
        self._flight.end_run()
        response.success, response.message = True, "the next image begins a new trajectory"
        self._log.info(f"reset: {response.message}")
        return response


def _warm_up_inertial() -> None:
    warm_up()
    forecast.warm_up()


def _calibration_of(options: AgentOptions) -> Calibration:
    calibration = calibration_of(options)
    if not (calibration.chains or options.no_imu):
        raise CalibrationError(
            "the agent has no camera calibration; give Kalibr's files with --calibration, or set "
            "imu_from_camera and publish CameraInfo"
        )
    return calibration
