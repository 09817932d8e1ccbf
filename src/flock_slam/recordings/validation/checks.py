"""Faults that would give a wrong result in silence: each is corrected with a warning, or refused.

What only motion can show is judged only where the images and the gyro clearly agree on a motion.
"""

from dataclasses import dataclass, replace
from math import degrees, radians

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of
from flock_slam.model.errors import CalibrationError, FlockError, RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.calibration.files import LONGEST_TIMESHIFT_S, NO_NOISE_GIVEN
from flock_slam.recordings.clock.imu_order import without_steps
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.accelerometer import with_travel_judged
from flock_slam.recordings.validation.agreement import FEWEST_TURNS, Agreement, Comparison
from flock_slam.recordings.validation.distortion import Reading, better_reading
from flock_slam.recordings.validation.imu_faults import (
    in_metres,
    note_aliasing,
    rests_between,
    without_spikes,
)
from flock_slam.recordings.validation.scale import with_scale_judged
from flock_slam.recordings.validation.turns import Turns, epipolar_error, measure_turns

AT_REST = ", while it is at rest"
FIXED_PATTERN = (
    "some corners are fixed to the image, as are parts of the vehicle in view; the agent learns "
    "to ignore them, and --mask hides them from the start"
)
_FIXED_CORNERS = 4
_GLANCE, _CLOSE_LOOK = 12, 40  # bursts of images
_WIDEST_SEARCH_S = 60.0  # for the offset; it covers the leap seconds between GPS, TAI and UTC
_SIGMAS = 4.0  # by which an estimate must differ from what is configured
_OFFSET_S = 0.01  # the filter finds a smaller error by itself
_SUSPECT_RAD, _WRONG_RAD = radians(3.0), radians(10.0)
_SUSPECT_SCALE, _WRONG_SCALE = 1.08, 1.3
_PLAIN_TURNING_RAD_S = 0.15  # travel past a flat scene can pass for less turning than this
_MANY_TURNS, _ROUGH_CLARITY = 80, 2.0
_PLAIN_OFFSET_S = 0.025  # so much counts even where noise hides most of the gain from it
_LARGEST_BIAS_RAD_S = 0.5
_SUSPECT_CENTRE, _WRONG_CENTRE = 0.07, 0.1  # of the image's size; real lenses are within 0.04
_WORSE = 1.5  # how much worse than the best fit the configured value must do


@dataclass(frozen=True)
class Look:
    """The turns seen in a recording's images, and their best fit to the gyro if it is sound.

    If they fit only by another `reading` of the distortion, they are by that one.
    """

    turns: Turns
    fit: Agreement | None
    reading: Reading | None = None


def look_at(recording: Recording, bursts: int = _CLOSE_LOOK) -> Look:
    turns, mounted, reading = (
        measure_turns(recording.alone(), bursts),
        recording.rig.cameras[0],
        None,
    )
    if len(turns) < FEWEST_TURNS:
        return Look(turns, None)
    recording = replace(recording, imu=without_steps(recording.imu))
    comparison, offset_s = Comparison(turns, recording.imu), mounted.time_offset_s
    fit = comparison.best(offset_s, LONGEST_TIMESHIFT_S)
    mirrored = comparison.best(offset_s, LONGEST_TIMESHIFT_S, mirrored=True)
    if 2 * mirrored.residual < fit.residual:
        fit = mirrored
    if fit.turning > _PLAIN_TURNING_RAD_S / 3 and (  # a wrong distortion hides turning too
        better := better_reading(mounted.camera, turns, fit, recording.imu, offset_s)
    ):
        reading, turns = better
        fit = Comparison(turns, recording.imu).best(offset_s, LONGEST_TIMESHIFT_S)
    if fit.is_clear or bursts <= _GLANCE or fit.turning < _PLAIN_TURNING_RAD_S:
        return Look(turns, fit if fit.is_clear else None, reading)
    if (far := comparison.best(offset_s, _WIDEST_SEARCH_S)).is_clear:
        return Look(turns, far)
    # Stamps that jitter, blur and a rolling shutter leave a rough fit, which many turns make sure.
    is_sure = len(turns) >= _MANY_TURNS and fit.turning > _ROUGH_CLARITY * fit.residual
    if is_sure:
        felt, seen, _ = _epipolar_errors(recording, turns)
        is_sure = felt > _WORSE * seen  # or else the roughness is that of a flat scene
    return Look(turns, fit if is_sure else None)


def _epipolar_errors(recording: Recording, turns: Turns) -> list[float]:
    """By the gyro as configured, by the turns seen, and by the gyro at the wrong times.

    Two turns fit the images of a flat scene equally well, and the one seen may be the false one.
    """
    mounted = recording.rig.cameras[0]
    gyro = Comparison(turns, recording.imu).gyro_rates(np.array([mounted.time_offset_s]))[0]
    felt = gyro @ mounted.T_imu_cam[:3, :3]
    forms = felt, turns.rates_cam, np.roll(felt, len(felt) // 3, axis=0)
    return [epipolar_error(turns, mounted.camera, rates) for rates in forms]


def validated(recording: Recording, look: Look | None = None) -> Recording:
    """The recording, corrected. With no `look`, one glance decides whether to take a close one."""
    if not recording.rig.has_imu:
        _judge_centre(recording, None)
        return with_scale_judged(recording)
    source = str(recording.path)
    recording = replace(recording, imu=in_metres(recording.imu, source, recording.warnings))
    if look is None:
        look = look_at(recording, _GLANCE)
        if _finds_fault(recording, look):
            look = look_at(recording)
    recording = _judged(recording, look)
    if look.turns.fixed_corners >= _FIXED_CORNERS:
        recording.warnings.append(f"{source}: {FIXED_PATTERN}")
    imu = without_spikes(recording.imu, source, recording.warnings)
    note_aliasing(imu, source, recording.warnings)
    recording = replace(recording, imu=imu)
    if look.fit is None:
        return with_scale_judged(recording)
    in_degrees = _off_by(radians(look.fit.gyro_scale)) < _WRONG_SCALE
    gyro_bias = look.fit.gyro_bias * (radians(1) if in_degrees else 1)
    return with_scale_judged(*with_travel_judged(recording, gyro_bias))


def _finds_fault(recording: Recording, look: Look) -> bool:
    try:
        return bool(_judged(replace(recording, warnings=[]), look).warnings)
    except FlockError:
        return True


def _judged(recording: Recording, look: Look) -> Recording:
    if look.reading is not None:
        recording = _with_reading(recording, look.reading)
    _judge_centre(recording, look.fit)
    if look.fit is None:
        _judge_without_fit(recording, look.turns)
        return recording
    recording = _with_gyro_scale(recording, look.fit)
    _judge_rotation(recording, look.turns, look.fit)
    return _with_offset(recording, look.turns, look.fit)


def _with_reading(recording: Recording, reading: Reading) -> Recording:
    if not reading.known:
        raise CalibrationError(f"{recording.path}: {reading.finding}")
    recording.warnings.append(f"{recording.path}: {reading.finding}")
    mounted, *others = recording.rig.cameras
    cameras = replace(mounted, camera=reading.camera), *others
    return replace(recording, rig=replace(recording.rig, cameras=cameras))


def _judge_centre(recording: Recording, fit: Agreement | None) -> None:
    """Intrinsics of another resolution, beside the right image size, put the centre elsewhere."""
    camera, R = recording.rig.cameras[0].camera, recording.rig.cameras[0].T_imu_cam[:3, :3]
    if recording.cropped:
        return
    if fit is not None and angle_of(R.T @ fit.R_imu_cam) < _SUSPECT_RAD:
        return  # a wrong centre would have turned the optical axis; this image may be cropped
    off = np.abs(np.array([camera.cx / camera.width, camera.cy / camera.height]) - 0.5)
    problem = (
        f"{recording.path}: the intrinsics put the centre of a {camera.width}x{camera.height} "
        f"image at ({camera.cx:.0f}, {camera.cy:.0f}), so they seem to be of another resolution; "
        "calibrate at this one"
    )
    if off.min() > _WRONG_CENTRE:
        raise CalibrationError(problem)
    if off.max() > _SUSPECT_CENTRE:
        recording.warnings.append(problem)


def _judge_without_fit(recording: Recording, turns: Turns) -> None:
    mounted, source = recording.rig.cameras[0], recording.path
    if np.array_equal(mounted.T_imu_cam, np.eye(4)):
        recording.warnings.append(
            f"{source}: the camera-IMU transform is the identity, and the recording turns too "
            "little to check it; if it is a placeholder, calibrate with Kalibr"
        )
    if len(turns) < FEWEST_TURNS:
        return
    gyro = Comparison(turns, recording.imu).gyro_rates(np.array([mounted.time_offset_s]))[0]
    seen, felt = _typical(turns.rates_cam), _typical(gyro)
    if felt > _LARGEST_BIAS_RAD_S + 5 * seen:
        raise RecordingError(
            f"{source}: the gyro typically reads {felt:.2f} while the images turn at {seen:.2f} "
            "rad/s; it seems to be in degrees, so convert it to rad/s"
        )
    if _typical(turns.rates_cam - np.median(turns.rates_cam, axis=0)) < _PLAIN_TURNING_RAD_S:
        return
    in_step, at_best, out_of_step = _epipolar_errors(recording, turns)
    if in_step > max(_WORSE * at_best, out_of_step / _WORSE):
        recording.warnings.append(
            f"{source}: the gyro does not show the turns that the images do, at any time offset; "
            "check that camera and IMU are fixed to each other and stamped by one clock"
        )


def _typical(rates: Array) -> float:
    return float(np.median(np.linalg.norm(rates, axis=1)))


def _judge_rotation(recording: Recording, turns: Turns, fit: Agreement) -> None:
    source, R = recording.path, recording.rig.cameras[0].T_imu_cam[:3, :3]
    if np.linalg.det(fit.R_imu_cam) < 0:
        raise RecordingError(
            f"{source}: the gyro turns as the mirror image of the camera; undo any flip of the "
            "images, or make the IMU's axes right-handed"
        )
    comparison, angle = Comparison(turns, recording.imu), angle_of(R.T @ fit.R_imu_cam)

    def residual_of(R_imu_cam: Array) -> float:
        return comparison.best(fit.time_offset_s, 0.0, R_imu_cam).residual

    # Turns about one axis leave the rotation about it free, so a large angle alone proves nothing.
    if angle < max(_SUSPECT_RAD, _SIGMAS * fit.rotation_sigma_rad) or (
        residual_of(R) < _WORSE * fit.residual
    ):
        return
    found = f"{source}: the camera-IMU rotation is {degrees(angle):.0f} degrees off the data's"
    if residual_of(R.T) < 1.25 * fit.residual and angle > _WRONG_RAD:
        raise CalibrationError(
            f"{found}, and its inverse fits: the transform is inverted; invert it, or in a Kalibr "
            "file exchange the keys T_cam_imu and T_imu_cam"
        )
    cause = "it is the identity, as in a template" if angle_of(R) < 1e-6 else "it is not this rig's"
    if angle > _WRONG_RAD:
        raise CalibrationError(
            f"{found}: {cause}; calibrate with Kalibr (flock-slam check shows the implied rotation)"
        )
    recording.warnings.append(f"{found}; calibrate again with Kalibr")


def _off_by(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def _with_gyro_scale(recording: Recording, fit: Agreement) -> Recording:
    found = f"{recording.path}: the gyro reads {fit.gyro_scale:.3g} times the turning in the images"
    if _off_by(radians(fit.gyro_scale)) < _WRONG_SCALE:
        recording.warnings.append(
            f"{found}, so it is in degrees and was converted; have the driver give rad/s"
        )
        return replace(recording, imu=replace(recording.imu, gyro=np.radians(recording.imu.gyro)))
    problem = f"{found}; either the intrinsics are of another resolution or lens, so calibrate at "
    problem += "this one, or the gyro is not in rad/s"
    error = _off_by(fit.gyro_scale) - fit.residual / fit.turning
    if error > _WRONG_SCALE:
        raise CalibrationError(problem)
    if error > _SUSPECT_SCALE:
        recording.warnings.append(problem)
    return recording


def _with_offset(recording: Recording, turns: Turns, fit: Agreement) -> Recording:
    mounted, *others = recording.rig.cameras
    offset_s = round(fit.time_offset_s, 3)
    if abs(offset_s - mounted.time_offset_s) < max(_OFFSET_S, _SIGMAS * fit.offset_sigma_s):
        return recording
    configured = Comparison(turns, recording.imu).best(mounted.time_offset_s, 0.0)
    is_plain = abs(offset_s - mounted.time_offset_s) > max(_PLAIN_OFFSET_S, 8 * fit.offset_sigma_s)
    if configured.residual < _WORSE * fit.residual and not is_plain:
        return recording
    if abs(offset_s) > LONGEST_TIMESHIFT_S:
        raise RecordingError(
            f"{recording.path}: the camera's clock is {abs(offset_s):.3f} s "
            f"{'behind' if offset_s > 0 else 'ahead of'} the IMU's; stamp both by one clock"
        )
    recording.warnings.append(
        f"{recording.path}: the data imply a camera-IMU time offset of {1000 * offset_s:+.0f} ms, "
        f"not {1000 * mounted.time_offset_s:+.0f} ms; a run starts from it; for an agent node, "
        f"put timeshift_cam_imu: {offset_s:g} in its calibration"
    )
    late_s = offset_s - mounted.time_offset_s  # one clock stamps all the cameras
    others = [replace(each, time_offset_s=each.time_offset_s + late_s) for each in others]
    cameras = replace(mounted, time_offset_s=offset_s), *others
    return replace(recording, rig=replace(recording.rig, cameras=cameras))


def note_gaps(recording: Recording) -> None:
    """Warn of stretches with no images or no IMU samples."""
    for name, stamps_ns, shortest_s in (
        ("images", recording.frame_stamps_ns, 0.2),
        ("IMU samples", recording.imu.stamps_ns, 0.05),
    ):
        steps_s = np.diff(stamps_ns) / NS_PER_S
        if not len(steps_s):
            continue
        if len(gaps := np.flatnonzero(steps_s > max(shortest_s, 3.5 * np.median(steps_s)))):
            at_s = (stamps_ns[steps_s.argmax()] - recording.frame_stamps_ns[0]) / NS_PER_S
            rests = all(rests_between(recording.imu, *stamps_ns[i : i + 2]) for i in gaps)
            recording.warnings.append(
                f"{recording.path}: {len(gaps)} gap{'s' * (len(gaps) > 1)} in the {name}, the "
                f"longest of {steps_s.max():.2f} s at {at_s:.1f} s{AT_REST * rests}"
            )


def is_remark(warning: str) -> bool:
    """Whether it tells of something that the agent deals with by itself."""
    return warning == NO_NOISE_GIVEN or warning.endswith((AT_REST, FIXED_PATTERN))
