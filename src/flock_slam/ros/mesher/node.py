"""The mesher as a ROS 2 node: depth and an agent's poses in, a mesh and nearest surfaces out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from flock_slam_msgs.srv import NearestSurface
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from flock_slam.dense.surface import finished_mesh
from flock_slam.dense.warm_up import warm_up
from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.depth import DenseSettings
from flock_slam.model.errors import CalibrationError, FlockError, SettingsError
from flock_slam.recordings.calibration.cameras import camera_from_info
from flock_slam.recordings.depth.calibration import DepthCalibration, read_depth_calibration
from flock_slam.ros import names
from flock_slam.ros.common.conversions import stamp_of, transform_of_pose
from flock_slam.ros.common.diagnostics import OK, PERIOD_S, WARN, Diagnostics, Finding
from flock_slam.ros.common.frames import Decoder
from flock_slam.ros.common.inputs import Input
from flock_slam.ros.common.loop import Every, Handler, Loop, running
from flock_slam.ros.common.rig_finder import FoundRig
from flock_slam.ros.common.rig_inputs import RigInputs
from flock_slam.ros.common.transport import use_small_datagrams
from flock_slam.ros.mesher.depth_feed import DepthFeed
from flock_slam.ros.mesher.link import MesherLink
from flock_slam.ros.mesher.markers import MeshMarkers
from flock_slam.ros.mesher.options import MesherOptions
from flock_slam.ros.mesher.rig_depth import RigDepth
from flock_slam.ros.mesher.sharing import Sharing
from flock_slam.ros.options import prepare_out, transform_of
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.runtime.meshing import save_mesh

_IMAGE_DEPTH, _POSE_DEPTH = 10, 2000
_IDLE_S, _MESH_PERIOD_S = 0.02, 0.5
_MEGABYTE = 1e6


def run_mesher(
    namespace: str, options: MesherOptions, settings: DenseSettings, ros_arguments: Sequence[str]
) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options` and `settings`."""
    use_small_datagrams()
    with running("mesher", namespace, ros_arguments) as loop:
        options, settings = declare(loop.node, options), declare(loop.node, settings, "dense.")
        warn_of_unknown(loop.node)
        MesherNode(loop, options, settings).run()


class MesherNode:
    """The surface is in the frame of the poses, which for an agent is its odometry frame."""

    def __init__(self, loop: Loop, options: MesherOptions, settings: DenseSettings) -> None:
        node = loop.node
        calibration = DepthCalibration() if options.use_rig else _calibration_of(options)
        self._loop, self._log = loop, node.get_logger()
        self._name = names.check_agent_name(names.agent_name(node.get_namespace()))
        self._out, self._written = prepare_out(options.out), count(1)
        self._diagnostics = Diagnostics(node, f"{self._name} mesher")
        T_base_imu = transform_of(options.base_from_imu)
        self._T_base_imu = np.eye(4) if T_base_imu is None else T_base_imu
        self._link: MesherLink | None = None
        sharing = None
        if options.share:
            coarse = settings.model_copy(update={"voxel_m": options.team_voxel_m, "horizon_s": 0.0})
            sharing = Sharing(self._name, coarse, self._T_base_imu, 1e3 * options.team_kB_s)
            self._link = MesherLink(loop, self._name, sharing, self._diagnostics)
        self._feed, self._markers = DepthFeed(calibration, settings, sharing), MeshMarkers(node)
        self._body_frame = f"{self._name}/base_link"
        self._own_inputs = self._make_inputs(options, calibration.has_intrinsics)
        self._rig: RigInputs | None = None
        self._rig_depth: RigDepth | None = None
        if options.use_rig:
            self._rig = RigInputs(loop, _with_depth(options), self._diagnostics, self._on_rig)
        else:
            self._feed.topic = self._own_inputs[-1].topic

    @property
    def _inputs(self) -> list[Input]:
        return self._own_inputs + (self._rig.inputs if self._rig else [])

    def run(self) -> None:
        self._loop.prepare(warm_up, lambda: None)
        self._loop.node.create_service(NearestSurface, "nearest_surface", self._on_query)
        for each in self._inputs:
            each.open()
        self._log.info(f"{self._name} meshes {', '.join(each.topic for each in self._inputs)}")
        reports, meshing, feed = Every(PERIOD_S), Every(_MESH_PERIOD_S), self._feed
        try:
            while not self._loop.stopping:
                self._loop.turn(0.0 if feed.ready else _IDLE_S)
                self._take_frames()
                self._fuse()
                if self._link is not None:
                    self._link.send()
                if meshing.due():
                    watched = self._markers.watched()
                    self._markers.note(feed.surface.update())
                    if watched and feed.frame:
                        self._markers.publish(feed.surface, feed.frame)
                if reports.due():
                    self._report()
            self._loop.turn(0.0)
            for each in self._inputs:
                each.close()
            self._take_frames(ended=True)
            while feed.ready and not self._loop.hurried:
                self._fuse()
        finally:
            self._write("mesh.ply")
        if self._link is not None:
            self._link.deliver()
        self._log.info(f"fused {feed.fused} depth images and dropped {feed.dropped}")

    def _take_frames(self, ended: bool = False) -> None:
        for joined in self._rig.take(ended) if self._rig else ():
            if self._rig_depth is not None and (due := self._rig_depth.offer(joined)):
                self._add_depth(*due)

    def _on_rig(self, found: FoundRig, decoder: Decoder) -> None:
        self._rig_depth = RigDepth(found, decoder)
        sensor = self._rig_depth.sensor
        on_body = replace(sensor, T_body_depth=self._T_base_imu @ sensor.T_body_depth)
        self._feed.use(on_body, found.unit_m if found.depth else 1.0)

    def _fuse(self) -> None:
        try:
            if self._feed.ready:
                self._feed.fuse_next()
        except FlockError as error:
            self._diagnostics.warn("depth", f"dropped a depth image: {error}")

    def _write(self, name: str) -> None:
        if self._out is not None and len((mesh := finished_mesh(self._feed.surface)).triangles):
            save_mesh(self._out / self._name / name, mesh)
            self._log.info(f"wrote {self._out / self._name / name}")

    def _report(self) -> None:
        feed, findings = self._feed, []
        for each in self._inputs:
            if each.parameter == "depth_info_topic" and feed.camera is not None:
                self._own_inputs.remove(each)
                each.close()
                continue
            each.follow_publishers()
            complaint, rate = each.complaint(), {"rate_hz": each.meter.rate()}
            level, logged = WARN if complaint else OK, not (complaint and each.excused)
            findings.append(Finding(each.parameter, level, complaint or "", rate, logged))
        findings += [each.finding() for each in (self._rig, self._link) if each is not None]
        bricks = feed.surface.volume.bricks
        counts = {"fused": feed.fused, "dropped": feed.dropped, "bricks": len(bricks)}
        values = counts | {"memory_mb": bricks.nbytes / _MEGABYTE}
        self._diagnostics.publish([*findings, Finding("surface", OK, feed.frame, values)])

    def _make_inputs(self, options: MesherOptions, has_intrinsics: bool) -> list[Input]:
        loop, feed = self._loop, self._feed

        def images(parameter: str, handler: Handler) -> Input:
            topic = getattr(options, parameter)
            kinds = [CompressedImage, Image] if "/compressed" in topic else [Image, CompressedImage]
            return Input(loop, parameter, topic, kinds, _IMAGE_DEPTH, handler)

        def keep_in(held: deque[tuple[int, Any]]) -> Handler:
            return lambda message, _: held.append((stamp_of(message), message))

        poses = [Odometry, PoseStamped]
        inputs = [Input(loop, "pose_topic", options.pose_topic, poses, _POSE_DEPTH, self._on_pose)]
        if options.use_rig:
            return inputs
        if not has_intrinsics:
            depth_topic = loop.node.resolve_topic_name(options.depth_topic)
            topic = options.depth_info_topic or names.camera_info_topic(depth_topic)
            inputs.append(Input(loop, "depth_info_topic", topic, [CameraInfo], 1, self._on_info))
        if options.colour_topic:
            inputs.append(images("colour_topic", keep_in(feed.colours)))
        if options.noise_topic:
            inputs.append(images("noise_topic", keep_in(feed.noises)))
        return [*inputs, images("depth_topic", self._on_depth)]

    def _on_depth(self, message: Any, received_ns: int) -> None:
        self._add_depth(stamp_of(message), message)

    def _add_depth(self, stamp_ns: int, message: Any) -> None:
        try:
            self._feed.add_depth(stamp_ns, message)
        except FlockError as error:
            self._diagnostics.warn("depth", f"dropped a depth image: {error}")

    def _on_info(self, message: Any, received_ns: int) -> None:
        self._feed.camera = camera_from_info(message, self._feed.topic)

    def _on_pose(self, message: Any, received_ns: int) -> None:
        pose = transform_of_pose(getattr(message.pose, "pose", message.pose))
        if pose is None:
            return
        self._body_frame = getattr(message, "child_frame_id", "") or self._body_frame
        stamped = stamp_of(message), message.header.frame_id or "odom", pose
        if reason := self._feed.break_before(*stamped):
            self._diagnostics.warn("poses", f"{reason}, so a new surface begins")
            self._write(f"mesh_{next(self._written)}.ply")
            self._feed.start_over()
            self._markers.start_over()
        self._feed.add_pose(*stamped)

    def _on_query(self, request: Any, response: Any) -> Any:
        feed, point, contact = self._feed, np.array(request.point), None
        frames = {self._body_frame: feed.newest_pose, feed.frame: np.eye(4), "": np.eye(4)}
        response.message = "there is no surface yet"
        if not np.abs(point).max() < 1e9:
            response.message = "the point is not a place; give finite metres"
        elif request.frame not in frames and feed.frame:
            response.message = (
                f"unknown frame {request.frame}; give {feed.frame} or {self._body_frame}"
            )
        elif (T := frames.get(request.frame)) is not None:
            self._markers.note(feed.surface.update())
            if contact := feed.surface.nearest(apply(T, point)):
                response.success, response.message = True, ""
                response.distance = contact.distance_m
                response.nearest = apply(inverse(T), contact.point)
                response.normal = contact.normal @ T[:3, :3]
        return response


def _with_depth(options: MesherOptions) -> MesherOptions:
    """An agent with one camera may leave a depth camera to its mesher."""
    if options.cameras > 1 or options.depth:
        return options
    if options.no_imu:
        raise SettingsError("one camera with no IMU has no metres to fuse depth in; set depth")
    return options.model_copy(update={"depth": True})


def _calibration_of(options: MesherOptions) -> DepthCalibration:
    """With extrinsics to the body whose poses come."""
    found = read_depth_calibration([Path(each).expanduser() for each in options.calibration])
    T_base_depth, T_base_imu = map(transform_of, (options.base_from_depth, options.base_from_imu))
    if T_base_depth is not None:
        return replace(found, T_body_depth=T_base_depth)
    if found.mount is None:
        raise CalibrationError(
            "the mesher does not know where the depth camera is; give the file of calibrate-depth "
            "or of Kalibr with --calibration, or set base_from_depth"
        )
    return found if T_base_imu is None else replace(found, T_body_depth=T_base_imu @ found.mount)
