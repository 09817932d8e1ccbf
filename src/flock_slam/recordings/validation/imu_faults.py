"""What the IMU's own numbers tell of their units and their health."""

from dataclasses import replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples

GYRO_RANGE_RAD_S = 70.0  # 4000 degrees a second, the widest range of a MEMS gyro
_ACCEL_RANGE_M_S2 = 2000.0  # 200 g
_FORCE_RANGE_M_S2 = (0.5 * GRAVITY_M_S2, 3.0 * GRAVITY_M_S2)  # of any flight's median
_SLOW_HZ = 80.0  # rotors turn about this fast
_ROUGH_M_S2 = 0.5  # flying changes the acceleration by less from one sample to the next
_REST = np.repeat([0.03, 0.2], 3)  # rad/s and m/s^2: the range of smoothed samples at rest
_SMOOTHING_NS = NS_PER_S // 4  # takes out the rotors' vibration


def forces(imu: ImuSamples) -> Array:
    """The size of the mean acceleration in each quarter of a second."""
    _, starts, counts = np.unique(
        (imu.stamps_ns - imu.stamps_ns[0]) // _SMOOTHING_NS, return_index=True, return_counts=True
    )
    return np.linalg.norm(np.add.reduceat(imu.accel, starts), axis=1) / counts


def rests_between(imu: ImuSamples, first_ns: int, last_ns: int) -> bool:
    """Whether the IMU covers this time, and neither turns nor accelerates in it."""
    during, count = imu.between(first_ns, last_ns), max(2, (last_ns - first_ns) // _SMOOTHING_NS)
    if len(during) < 5 * count:
        return False
    parts = np.array_split(np.hstack([during.gyro, during.accel]), count)
    return bool((np.ptp([part.mean(axis=0) for part in parts], axis=0) < _REST).all())


def acceleration_unit(imu: ImuSamples) -> str | None:
    """By the size of gravity: "m/s^2", "g", or None if it is neither."""
    low, middle, high = np.quantile(forces(imu), (0.2, 0.5, 0.8))
    if _FORCE_RANGE_M_S2[0] < middle < _FORCE_RANGE_M_S2[1]:
        return "m/s^2"
    # With gravity removed, a flight's accelerations may be near 1 too, but never so steadily.
    return "g" if low > 0.85 and 0.93 < middle < 1.1 and high < 1.25 else None


def in_metres(imu: ImuSamples, source: str, warnings: list[str]) -> ImuSamples:
    """The samples with their acceleration in m/s^2."""
    unit, force = acceleration_unit(imu), float(np.median(forces(imu)))
    if unit == "m/s^2":
        return imu
    found = f"{source}: the IMU's acceleration is typically {force:.2f}"
    if unit == "g":
        warnings.append(f"{found}, so it is in g and was converted; have the driver give m/s^2")
        return replace(imu, accel=imu.accel * GRAVITY_M_S2)
    fix = (
        "gravity seems to be removed, so record the raw acceleration, which must include gravity"
        if force < GRAVITY_M_S2
        else "convert it to m/s^2"
    )
    raise RecordingError(f"{found}, not about {GRAVITY_M_S2}; {fix}")


def note_aliasing(imu: ImuSamples, source: str, warnings: list[str]) -> None:
    """Vibration that is sampled slowly and unfiltered passes for motion. SI units."""
    if len(imu) < 20:
        return
    rate_hz = (len(imu) - 1) * NS_PER_S / float(imu.stamps_ns[-1] - imu.stamps_ns[0])
    scatter = float(np.sqrt(np.mean(np.diff(imu.accel, 2, axis=0) ** 2) / 6))
    if rate_hz < _SLOW_HZ and scatter > _ROUGH_M_S2:
        warnings.append(
            f"{source}: the IMU gives {rate_hz:.0f} samples a second that scatter by {scatter:.1f} "
            "m/s^2, so vibration will pass for motion; raise its rate, or low-pass filter it"
        )


def without_spikes(imu: ImuSamples, source: str, warnings: list[str]) -> ImuSamples:
    """The samples that an IMU can have measured. They must be in SI units."""
    sound: Array = (np.abs(imu.gyro) < GYRO_RANGE_RAD_S) & (np.abs(imu.accel) < _ACCEL_RANGE_M_S2)
    lost = int((~sound.all(axis=1)).sum())
    if lost > 0.01 * len(imu):
        raise RecordingError(
            f"{source}: {lost} of {len(imu)} IMU samples are past any sensor's range; give rad/s, "
            "not degrees, and m/s^2"
        )
    if lost:
        warnings.append(f"{source}: {lost} IMU samples dropped for being past any sensor's range")
    return imu[np.flatnonzero(sound.all(axis=1))] if lost else imu
