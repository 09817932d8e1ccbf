"""The likeliest causes of a divergence, from what the sensors gave just before it."""

from collections.abc import Iterator

import numpy as np

from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples

_RECENT_NS = 3 * NS_PER_S  # the watchdog judges two seconds
_MOST_CAUSES = 3
_GAP_S, _GAP_PERIODS = 0.05, 8
_FORCE_RANGE_G = (0.5, 3.0)  # of any flight's median
_KNOCK_G = 4.0
_CLIPPED_SAMPLES = 3  # at exactly an axis's extreme, past the narrowest range that sensors have
_NARROWEST_RANGES = np.repeat([4.2, 1.9 * GRAVITY_M_S2], 3)  # 250 degrees a second, and 2 g
_SPIN_RAD_S = 5.0  # as a median; no camera tracks through that
_VIBRATION_M_S2 = 4.0  # of each sample about its neighbours; EuRoC's frame has up to 2
_SLOW_HZ = 80.0
_FEW_TRACKS = 30
_OFFSET_S = 0.03
_LONG_LEVER_M = 0.5
_SETTLED_S = 20.0  # a wrong calibration shows sooner


def likeliest_causes(
    imu: ImuSamples, mounted: MountedCamera, tracks: int, time_offset_s: float, flown_s: float
) -> str:
    """`tracks` and `time_offset_s` are the newest; `flown_s` is how long this run had lasted."""
    if len(imu):
        imu = imu.between(int(imu.stamps_ns[-1]) - _RECENT_NS, int(imu.stamps_ns[-1]))
    causes = [*_in_imu(imu), *_in_camera(mounted, tracks, time_offset_s, flown_s)]
    if causes:
        return "likeliest: " + ", or ".join(causes[:_MOST_CAUSES])
    if flown_s > _SETTLED_S:
        return (
            f"it had held for {flown_s:.0f} s and the IMU looks sound, so the likeliest cause is "
            "something large that moved through the view, a camera that shifted, or a step of one "
            "sensor's clock"
        )
    return (
        f"it lasted only {flown_s:.0f} s and the IMU looks sound, so the likeliest cause is the "
        "accelerometer's sign, the camera-IMU rotation, the distortion model or the time offset; "
        "`flock-slam check` tests each on a recording with turns and changes of speed"
    )


def _in_imu(imu: ImuSamples) -> Iterator[str]:
    if len(imu) < 10:
        yield f"the IMU gave only {len(imu)} samples in the last {_RECENT_NS // NS_PER_S} s"
        return
    steps_s, forces = np.diff(imu.stamps_ns) / NS_PER_S, np.linalg.norm(imu.accel, axis=1)
    if not _FORCE_RANGE_G[0] < (force := np.median(forces)) / GRAVITY_M_S2 < _FORCE_RANGE_G[1]:
        yield f"the acceleration is about {force:.2f}, so it is not in m/s^2 with gravity"
    if (spin := np.median(np.linalg.norm(imu.gyro, axis=1))) > _SPIN_RAD_S:
        yield f"the gyro reads about {spin:.0f}, so it is not in rad/s"
    if steps_s.max() > max(_GAP_S, _GAP_PERIODS * steps_s.mean()):
        yield f"the IMU's samples stopped for {steps_s.max():.2f} s"
    sizes = np.abs(np.hstack([imu.gyro, imu.accel]))
    at_extreme = (sizes >= np.maximum(sizes.max(axis=0), _NARROWEST_RANGES)).sum(axis=0)
    if at_extreme.max() >= _CLIPPED_SAMPLES:
        yield f"the {('gyro', 'accelerometer')[at_extreme.argmax() // 3]} clipped; widen its range"
    elif forces.max() > max(_KNOCK_G * GRAVITY_M_S2, 3 * np.quantile(forces, 0.9)):
        yield f"a knock of {forces.max() / GRAVITY_M_S2:.0f} g"
    scatter = float(np.sqrt(np.mean(np.diff(imu.accel, 2, axis=0) ** 2) / 6))
    if scatter > _VIBRATION_M_S2:
        yield f"vibration of {scatter:.0f} m/s^2; damp the IMU, or low-pass filter it"
    if (rate_hz := 1 / steps_s.mean()) < _SLOW_HZ:
        yield f"the IMU gives only {rate_hz:.0f} samples a second"


def _in_camera(
    mounted: MountedCamera, tracks: int, time_offset_s: float, flown_s: float
) -> Iterator[str]:
    if tracks < _FEW_TRACKS:
        yield f"only {tracks} corners were tracked, as in darkness, blur or a bare scene"
    if flown_s < _SETTLED_S:
        if np.array_equal(mounted.T_imu_cam[:3, :3], np.eye(3)):
            yield "the camera-IMU rotation is the identity, as in a template"
        if (lever_m := np.linalg.norm(mounted.T_imu_cam[:3, 3])) > _LONG_LEVER_M:
            yield f"the camera is given as {lever_m:.1f} m from the IMU, perhaps in centimetres"
    if abs(moved_s := time_offset_s - mounted.time_offset_s) > _OFFSET_S:
        yield f"the time offset had moved by {1000 * moved_s:+.0f} ms from the calibration's"
