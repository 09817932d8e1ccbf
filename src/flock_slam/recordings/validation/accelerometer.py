"""The accelerometer's sign and the lever's unit, which only the travel in the images can show."""

from dataclasses import replace
from functools import reduce

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.excerpts import chosen_spans, tracked
from flock_slam.recordings.validation.travel import Travel, agreement, lever_share, travel_in

_MOST_EXCERPTS = 6
_SOUND_PX = 1.0  # the median reprojection error of a fit, in the images that were tracked
_CLEAR, _CERTAIN = 0.8, 0.95  # correlations of the travel seen with that felt
_NEEDED = (0.95, 0.8, 0.6, 0.5)  # of their mean to reverse the sign, by the count of excerpts
_LONG_LEVER_M = 0.25  # a shorter one does little harm even if it is wrong
_SIGMAS = 4.0


def with_travel_judged(recording: Recording, gyro_bias: Array) -> tuple[Recording, list[Travel]]:
    """The recording, corrected, and the stretches whose travel the accelerometer clearly shows.

    Its gyro, rotation and time offset must be right already.
    """
    mounted = recording.rig.cameras[0]
    lever_m = mounted.T_imu_cam[:3, 3]
    is_long = bool(np.linalg.norm(lever_m) > _LONG_LEVER_M)
    travels, scores = [], []
    for span in chosen_spans(_with_every_camera(recording), _MOST_EXCERPTS):
        if (excerpt := tracked(recording, span)) is None:
            continue
        travel = travel_in(excerpt, mounted, recording.imu, gyro_bias)
        score = max((agreement(travel, share * lever_m) for share in (0.0, 1.0)), key=abs)
        if travel.error_px > _SOUND_PX * excerpt.pixel_px:
            continue
        scores.append(score)
        travels += [travel] * (abs(score) > _CLEAR)
        if agreement(travel, lever_m) > (_CERTAIN if is_long else _CLEAR) and min(scores) > 0:
            return recording, travels
    if scores and np.mean(scores) < -_NEEDED[min(len(scores), len(_NEEDED)) - 1]:
        recording.warnings.append(
            f"{recording.path}: the accelerometer has the opposite sign to the travel in the "
            "images, so it was negated; have the driver give +9.81 along the axis that points up"
        )
        recording = replace(recording, imu=replace(recording.imu, accel=-recording.imu.accel))
        travels = [replace(each, forced=-each.forced) for each in travels]
    return _with_lever(recording, travels) if is_long and travels else recording, travels


def _with_every_camera(recording: Recording) -> Recording:
    """Its first camera, while the others run too if they mostly do; their scale is then tested."""
    first_ns = recording.footage[0].stamps_ns
    all_ns = reduce(np.intersect1d, (each.stamps_ns for each in recording.others), first_ns)
    return replace(
        recording, frame_stamps_ns=all_ns if 3 * len(all_ns) > len(first_ns) else first_ns
    )


def _with_lever(recording: Recording, travels: list[Travel]) -> Recording:
    mounted, *others = recording.rig.cameras
    T_imu_cam = mounted.T_imu_cam.copy()
    share, sigma = lever_share(travels, T_imu_cam[:3, 3])
    if 1 - share < _SIGMAS * sigma or abs(share) > max(0.25, 2 * sigma):
        return recording
    length_m = float(np.linalg.norm(T_imu_cam[:3, 3]))
    recording.warnings.append(
        f"{recording.path}: the calibration puts the camera {length_m:.2f} m from the IMU, but its "
        f"travel shows a lever of under {(abs(share) + 2 * sigma) * length_m:.2f} m; the "
        "translation seems to be in centimetres or millimetres, and is taken as centimetres; give "
        "it in metres"
    )
    T_imu_cam[:3, 3] /= 100
    T_new_old = T_imu_cam @ inverse(mounted.T_imu_cam)  # the other sensors move with it
    others = [replace(each, T_imu_cam=T_new_old @ each.T_imu_cam) for each in others]
    cameras = replace(mounted, T_imu_cam=T_imu_cam), *others
    if (depth := recording.depth) is not None:
        sensor = replace(depth.sensor, T_body_depth=T_new_old @ depth.sensor.T_body_depth)
        depth = replace(depth, sensor=sensor)
    return replace(recording, rig=replace(recording.rig, cameras=cameras), depth=depth)
