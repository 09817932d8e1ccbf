"""Chooses keyframes and packs them for the server."""

from dataclasses import astuple

import numpy as np

from flock_slam.agent.msckf.state import Motion
from flock_slam.agent.odometry import OdometrySource
from flock_slam.frontend.corners import Peaks
from flock_slam.frontend.describer import PATCH_FOCAL_PX, Describer
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import angle_of, apply, inverse
from flock_slam.model.messages import PIXEL_STEPS, Keyframe, intrinsics_of
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples
from flock_slam.model.settings import AgentSettings

_MAX_GAP_S = 1.0
# ORB is most of a keyframe's bytes and time. A keyframe that follows sooner than this after one
# with ORB carries only its tracks, and descriptors for the new ones.
_ORB_GAP_S = 0.55
_JITTER_S = 0.01  # of image stamps
_BASELINE_M = 0.08
_TURN_RAD = 0.15
_CHANGED_SHARE = 0.75  # of the last keyframe's tracks are left: the view has changed
_URGENT_SHARE = 0.45  # so few are left that waiting out the gap could break the chain
_URGENT_GAP_SHARE = 0.5
_JOLT_M, _JOLT_SPEED = 0.005, 0.03  # m, m/s: the most that a robot on the ground is shaken
_POINT_MOVED_SHARE = 0.1  # of its distance: a map point is sent again


def _corrected(camera: Camera, pixels: Array, source: OdometrySource) -> Array:
    xy = camera.undistort(pixels)
    if (true := source.corrected(xy)) is xy:
        return pixels
    moved = camera.pixels_of(true).clip(0.0, max(camera.width, camera.height))
    return np.where(np.isfinite(moved), moved, pixels)


class KeyframeMaker:
    """For one `camera` of the rig. Only the first camera's is offered frames, and sends points."""

    def __init__(
        self, name: str, run_id: int, rig: Rig, settings: AgentSettings, camera: int = 0
    ) -> None:
        self._name, self._run_id, self._rig, self._camera = name, run_id, rig, camera
        self._gap_s = settings.keyframe_gap_s
        self._describer = Describer(
            rig.cameras[camera].camera, settings.orb_features, PATCH_FOCAL_PX
        )
        self._last: Keyframe | None = None
        self._sent_points: dict[int, Array] = {}  # by track id, in the odometry frame
        self._frame_stamps_ns: list[int] = []
        self._rested = False  # at every frame since the last keyframe
        self._resting_frames = 0
        self._orb_stamp_ns = 0
        self.imu_sent_ns: int | None = None

    @property
    def has_unsent_frames(self) -> bool:
        return bool(self._frame_stamps_ns)

    def offer(self, stamp_ns: int, tracks: Tracks, source: OdometrySource) -> bool:
        """Note a tracked frame, and say whether it should be a keyframe."""
        self._frame_stamps_ns.append(stamp_ns)
        self._rested &= source.at_rest
        self._resting_frames += source.at_rest
        last, motion = self._last, source.motion
        if last is None or motion is None:
            return True
        gap_s = (stamp_ns - last.stamp_ns) / NS_PER_S + _JITTER_S
        if gap_s >= _MAX_GAP_S:
            return True
        if gap_s < _URGENT_GAP_SHARE * self._gap_s or self._rested or tracks.absent:
            return False
        left = np.count_nonzero(tracks.rows_of(last.track_ids) >= 0)
        if left < _URGENT_SHARE * len(last.track_ids):
            return True
        if gap_s < self._gap_s or stamp_ns not in source.past_poses():
            return False
        step = inverse(last.odom_from_imu) @ motion.T_odom_imu
        moved = np.linalg.norm(step[:3, 3]) > _BASELINE_M or angle_of(step) > _TURN_RAD
        return bool(moved or source.at_rest or left < _CHANGED_SHARE * len(last.track_ids))

    def make(
        self,
        frame: Frame,
        tracks: Tracks,
        source: OdometrySource,
        pose_covariance: Array,
        imu: ImuSamples,
        peaks: Peaks | None = None,
    ) -> tuple[Keyframe, Array]:
        """The keyframe for the frame last offered, and the descriptors that it leaves out.

        `imu` must reach back to `imu_sent_ns`.
        """
        motion, mounted = source.motion, self._rig.cameras[self._camera]
        assert motion is not None
        camera, T_odom_cam = mounted.camera, motion.T_odom_imu @ mounted.T_imu_cam
        carried = 0
        light = frame.stamp_ns - self._orb_stamp_ns < _ORB_GAP_S * NS_PER_S
        if self._last is not None and light:
            carried = int(np.count_nonzero(tracks.rows_of(self._last.track_ids) >= 0))
        else:
            self._orb_stamp_ns, light = frame.stamp_ns, False
        pixels, levels, descriptors = self._describer.describe(
            frame.image, tracks.pixels, T_odom_cam[2, :3], not light, peaks
        )
        if not (self._rig.has_imu or self._camera):  # the server could not undo a rolling shutter
            pixels = _corrected(camera, pixels, source)
        ids, points = (tracks.ids[:0], np.empty((0, 3))) if self._camera else source.landmarks_cam()
        point_ids, points_cam = self._changed_points(ids, points, T_odom_cam)
        past, last = source.past_poses(), self._last
        refined = {last.sequence: past[last.stamp_ns]} if last and last.stamp_ns in past else {}
        between = [] if self._rig.has_imu else [past[each] for each in self._frame_stamps_ns]
        # Up to the first sample past the image: the same samples, however far ahead the IMU is.
        first = np.searchsorted(
            imu.stamps_ns, self.imu_sent_ns or motion.stamp_ns - NS_PER_S // 10, "right"
        )
        imu = imu[first : np.searchsorted(imu.stamps_ns, motion.stamp_ns) + 1]
        keyframe = Keyframe(
            agent=self._name,
            run_id=self._run_id,
            sequence=self._last.sequence + 1 if self._last else 0,
            stamp_ns=frame.stamp_ns,
            time_offset_s=source.time_offset_s,
            camera_model=camera.model,
            image_size=np.array([camera.width, camera.height]),
            intrinsics=intrinsics_of(camera),
            imu_from_camera=mounted.T_imu_cam,
            imu_noise=np.array(astuple(self._rig.imu_noise)),
            odom_from_imu=motion.T_odom_imu,
            velocity=motion.v,
            bias=motion.bias,
            pose_covariance=pose_covariance,
            at_rest=self._stayed(motion),
            track_ids=tracks.ids,
            pixel_steps=np.round(pixels * (PIXEL_STEPS / max(camera.width, camera.height))),
            levels=levels,
            descriptors=descriptors[carried:],
            point_track_ids=point_ids,
            point_positions=points_cam,
            updated_sequences=np.array(list(refined)),
            updated_odom_from_imu=np.array(list(refined.values())),
            imu_stamps_ns=imu.stamps_ns,
            imu_gyro=imu.gyro,
            imu_accel=imu.accel,
            frame_stamps_ns=np.array(self._frame_stamps_ns),
            has_imu=self._rig.has_imu,
            keyframe_from_frames=inverse(motion.T_odom_imu) @ np.reshape(between, (-1, 4, 4)),
        )
        self._last, self._rested, self._frame_stamps_ns = keyframe, source.at_rest, []
        self._resting_frames = 0
        if len(imu):
            self.imu_sent_ns = int(imu.stamps_ns[-1])
        return keyframe, descriptors[:carried]

    def _stayed(self, motion: Motion) -> bool:
        """Whether it has stood since the last keyframe, though a jolt may have shaken the view."""
        if self._last is None or self._rested:
            return self._rested
        shift_m = np.linalg.norm(motion.p - self._last.odom_from_imu[:3, 3])
        mostly = 2 * self._resting_frames >= len(self._frame_stamps_ns)
        return bool(mostly and shift_m < _JOLT_M and np.linalg.norm(motion.v) < _JOLT_SPEED)

    def _changed_points(
        self, ids: Array, points_cam: Array, T_odom_cam: Array
    ) -> tuple[Array, Array]:
        """Those of the landmarks that the server has not heard of, or has wrong."""
        points = apply(T_odom_cam, points_cam)
        unsent = np.full(3, np.inf)
        sent = np.array([self._sent_points.get(i, unsent) for i in ids.tolist()]).reshape(-1, 3)
        moved = np.linalg.norm(points - sent, axis=1)
        changed = moved > _POINT_MOVED_SHARE * np.linalg.norm(points_cam, axis=1)
        sent[changed] = points[changed]
        self._sent_points = dict(zip(ids.tolist(), sent, strict=True))
        return ids[changed], points_cam[changed]
