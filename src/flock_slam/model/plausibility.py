"""What a receiver asks of a well-formed message before acting on it.

Each bound is far beyond any real flight. They keep out what would wreck a map, not what is
merely wrong. A sender does not apply them, so that no estimate can make it stop.
"""

from dataclasses import astuple

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.geometry.similarity import rigid, scale_of
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import MAX_LOCAL_POINTS, Feedback, Keyframe, RigKeyframe, Uplink
from flock_slam.model.range_messages import RangeReport, check_report
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.views import views_of

MAX_IN_FLIGHT = 16  # of a run's keyframes, sent and not yet acknowledged
MAX_FEATURES = 8192  # in a keyframe; the settings allow 3,000
MAX_INTRINSICS = 20
_MAX_NAME = 64
_MAX_LEVEL = 31
_MAX_SIDE_PX = 32_768
_MAX_STAMP_NS = 2**62  # so that no difference of stamps overflows
_MAX_GAP_NS = 3600 * NS_PER_S  # between a keyframe and the one before, or anything that it carries
_MAX_RANGE_M = 1e8  # another system's odometry may be in Earth-centred coordinates
_MAX_SPEED_M_S = 500.0
_MAX_JUMP_M = 100.0  # on top of that speed
_MAX_SCALE = 1e6
_MAX_LEVER_M = 100.0
_MAX_INVERSE_DEPTH = 1e7  # 1/m, and the same for one over its sigma
_MAX_OFFSET_S = 10.0
_MAX_TURN_RAD_S, _MAX_FORCE_M_S2 = 1e3, 1e4
_ROTATION_TOLERANCE = 1e-2  # admits a calibration typed with three decimals


def check_uplink(message: Uplink) -> None:
    """Raise `MessageError` if no robot could have meant `message`."""
    name = message.agent
    if not (0 < len(name) <= _MAX_NAME and name.isprintable()):
        raise MessageError(f"{name[:_MAX_NAME]!r} cannot name an agent")
    if isinstance(message, Keyframe) and (flaw := _flaw_of_views(message)):
        raise MessageError(f"keyframe {message.sequence} of {name} has an impossible {flaw}")
    if isinstance(message, RangeReport):
        check_report(message)


def check_step(keyframe: Keyframe, rig: Rig, stamp_ns: int, T_odom_imu: Array) -> None:
    """Raise `MessageError` unless `keyframe` can follow one with that rig, stamp and pose."""
    gap_ns, flaw = keyframe.stamp_ns - stamp_ns, ""
    poses = np.concatenate([keyframe.odom_from_imu[None], keyframe.updated_odom_from_imu])
    reach_m = _MAX_JUMP_M + _MAX_SPEED_M_S * gap_ns / NS_PER_S
    if not 0 < gap_ns <= _MAX_GAP_NS:
        flaw = f"its stamp is {gap_ns / NS_PER_S:+.3f} s from that one's"
    elif not _within(poses[:, :3, 3] - T_odom_imu[:3, 3], reach_m):
        flaw = "it is too far away"
    elif keyframe.rig.cameras[0].camera != rig.cameras[0].camera:
        flaw = "it has another camera"
    elif keyframe.has_imu != rig.has_imu:
        flaw = "only one of them has an IMU"
    if flaw:
        raise MessageError(
            f"keyframe {keyframe.sequence} of {keyframe.agent} cannot follow the one before: {flaw}"
        )


def check_feedback(feedback: Feedback) -> None:
    """Raise `MessageError` if no server could have meant `feedback`."""
    moves = np.stack([feedback.map_from_origin, feedback.map_from_odom])
    points = np.concatenate([feedback.point_positions, feedback.moved_point_positions])
    if not (are_similarities(moves) and are_poses(feedback.posed_map_from_camera)):
        raise MessageError("a feedback has an impossible pose")
    if len(feedback.point_ids) > MAX_LOCAL_POINTS or not _within(points, 2 * _MAX_RANGE_M):
        raise MessageError("a feedback has impossible points")


def are_poses(T: Array, range_m: float = _MAX_RANGE_M) -> bool:
    """Whether all of `T` (..., 4, 4) are rigid transforms."""
    return _are_poses(np.array(T, np.float64, order="C").reshape(-1, 4, 4), float(range_m))


@kernel
def _are_poses(poses: Array, range_m: float) -> bool:
    sound = True
    for T in poses:
        determinant = 0.0
        for i in range(3):
            a, b = (i + 1) % 3, (i + 2) % 3
            determinant += T[0, i] * (T[1, a] * T[2, b] - T[1, b] * T[2, a])
            sound &= abs(T[i, 3]) <= range_m and abs(T[3, i]) <= 1e-9
            for j in range(3):
                product = T[i, 0] * T[j, 0] + T[i, 1] * T[j, 1] + T[i, 2] * T[j, 2]
                sound &= abs(product - (i == j)) <= _ROTATION_TOLERANCE
        sound &= determinant > 0.0 and abs(T[3, 3] - 1.0) <= 1e-9
    return sound


def are_similarities(S: Array) -> bool:
    """Whether all of `S` (..., 4, 4) are rigid transforms but for a scale."""
    return bool(
        _within(S[..., :3, :3], _MAX_SCALE)
        and (scale_of(S) > 1.0 / _MAX_SCALE).all()
        and _within(S[..., 3, :] - (0.0, 0.0, 0.0, 1.0), 1e-9)
        and are_poses(rigid(S))
    )


def flaw_of_rig(rig: Rig) -> str:
    """Which part of `rig` no real one has; empty if there is none."""
    mounted, camera = rig.cameras[0], rig.cameras[0].camera
    side = max(camera.width, camera.height)
    sound = {
        "image size": min(camera.width, camera.height) > 0 and side <= _MAX_SIDE_PX,
        "intrinsics": all(side / 100 < focal < side * 1000 for focal in (camera.fx, camera.fy))
        and _within(np.array([camera.cx, camera.cy]), 10 * side)
        and 4 + len(camera.distortion) <= MAX_INTRINSICS
        and _within(np.array(camera.distortion), 1e4),
        "extrinsics": are_poses(mounted.T_imu_cam, _MAX_LEVER_M),
        "time offset": abs(mounted.time_offset_s) <= _MAX_OFFSET_S,
        "IMU noise": all(0.0 <= each <= 100.0 for each in astuple(rig.imu_noise)),
    }
    return next((part for part, holds in sound.items() if not holds), "")


def _flaw_of_views(keyframe: Keyframe) -> str:
    flaws = [_flaw_of(view.keyframe) for view in views_of(keyframe)]
    if isinstance(keyframe, RigKeyframe):
        flaws += [flaw_of_rig(Rig((each,))) for each in keyframe.cameras]
        sound = _within(keyframe.depths, _MAX_INVERSE_DEPTH) and (keyframe.depths[:, 1] >= 0).all()
        flaws.append("" if sound else "depth")
    return next(filter(None, flaws), "")


def _flaw_of(keyframe: Keyframe) -> str:
    if not abs(keyframe.stamp_ns) < _MAX_STAMP_NS:
        return "stamp"
    imu, tracks = keyframe.imu, keyframe.track_ids
    carried_ns = np.concatenate([imu.stamps_ns, keyframe.frame_stamps_ns]).astype(np.float64)
    sound = {
        "pose": are_poses(keyframe.odom_from_imu) and are_poses(keyframe.updated_odom_from_imu),
        "pose of a frame": are_poses(keyframe.keyframe_from_frames),
        "velocity": _within(keyframe.velocity, _MAX_SPEED_M_S),
        "bias": _within(keyframe.bias, 100.0),
        "set of features": len(keyframe.levels) <= MAX_FEATURES
        and _within(keyframe.levels, _MAX_LEVEL),
        "order of tracks": bool((tracks[1:] > tracks[:-1]).all()),
        "map point": len(keyframe.point_positions) <= MAX_FEATURES
        and _within(keyframe.point_positions, _MAX_RANGE_M),
        "IMU sample": _within(imu.gyro, _MAX_TURN_RAD_S) and _within(imu.accel, _MAX_FORCE_M_S2),
        "stamp of a sample or a frame": _within(carried_ns - keyframe.stamp_ns, _MAX_GAP_NS),
    }
    flaws = (part for part, holds in sound.items() if not holds)
    return flaw_of_rig(keyframe.rig) or next(flaws, "")


def _within(values: Array, bound: float) -> bool:
    return bool((np.abs(values) <= bound).all())
