"""What an IMU's own samples say against its calibration file, and where they are clipped."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples

_PASSED_BANDS = 3  # of `geometry.spectrum`: up to 28 Hz, which an IMU's own low-pass lets through
_CREDIBLE_EXCESS = 3.0  # times the noise that the samples hold
# No MEMS bias wanders faster. The samples of a flight cannot show these two figures.
_MAX_GYRO_WALK, _MAX_ACCEL_WALK = 1e-3, 2e-2

_CLIP_SPAN_NS = NS_PER_S // 2  # before an interval, in which the sensor's limit is sought
_LEAST_LIMITS = np.repeat([0.5, 1.2 * GRAVITY_M_S2], 3)  # rad/s, m/s^2
_USUAL_LIMITS = GRAVITY_M_S2 * np.array([2.0, 4.0, 8.0, 16.0])
_NARROWEST_GYRO = 2.1  # rad/s, of usual ranges. Below it, a smooth peak may well repeat a value
_NEAR_LIMIT = 0.01  # as a share. A true peak has more samples this near its top than on it
# A leap to the limit says nothing of the peak's height. Too small a guess at that loses every
# landmark, and too large a one costs only a few frames.
_KNOCK_CAUTION = 2.5
_RINGING_NS = 120_000_000  # after a knock, the IMU moves in ways that the camera does not share


def overstatement(given: ImuNoise, bands: Array) -> float:
    """How many times more noise `given` claims than spectra `bands` (B, 6, 6) leave room for."""
    if given.gyro_walk > _MAX_GYRO_WALK or given.accel_walk > _MAX_ACCEL_WALK:
        return np.inf
    if len(bands) == 0:
        return 0.0
    powers = np.einsum("bii->bi", bands[:_PASSED_BANDS]).reshape(-1, 2, 3).max(axis=2).min(axis=0)
    usual = ImuNoise().in_flight()
    room = np.maximum(np.sqrt(powers), np.array([usual.gyro_density, usual.accel_density]) / 2)
    return float(np.max((given.gyro_density, given.accel_density) / room))


def credible_noise(given: ImuNoise, bands: Array) -> ImuNoise:
    """The least noise to assume. One figure that cannot be true discredits the other three."""
    return (given if overstatement(given, bands) <= _CREDIBLE_EXCESS else ImuNoise()).in_flight()


def clipping_spectrum(imu: ImuSamples, start_ns: int, end_ns: int) -> Array:
    """The noise spectrum (6,), gyro then accelerometer, that clipping adds between two stamps.

    A sensor at its limit repeats one extreme value while its other axes move on. What it missed is
    judged by how steeply it ran into the limit, and how long it stayed.
    """
    near, spectrum = imu.between(start_ns - _CLIP_SPAN_NS, end_ns), np.zeros(6)
    values = np.concatenate([near.gyro, near.accel], axis=1, dtype=float)
    if len(values) < 3 or end_ns <= start_ns or not _repeats_an_extreme(values):
        return spectrum
    for sign in (1.0, -1.0):
        limits = (sign * values).max(axis=0)
        at_limit = sign * values == limits
        for axis in np.flatnonzero((at_limit.sum(axis=0) > 1) & (limits > _LEAST_LIMITS)).tolist():
            if _is_clipped(sign * values, axis, at_limit[:, axis]):
                column = sign * values[:, axis]
                spectrum[axis] += _missed(near.stamps_ns, column, start_ns, end_ns)
    return spectrum


@kernel
def _repeats_an_extreme(values: Array) -> bool:
    """Whether any axis could be clipped. It seldom could, and this is far quicker to tell."""
    for axis in range(6):
        for sign in (1.0, -1.0):
            limit, count = _LEAST_LIMITS[axis], 0
            for i in range(len(values)):
                if sign * values[i, axis] > limit:
                    limit, count = sign * values[i, axis], 0
                count += sign * values[i, axis] == limit
            if count > 1:
                return True
    return False


def _is_clipped(values: Array, axis: int, at_limit: Array) -> bool:
    sensor, limit = values[at_limit, axis // 3 * 3 :][:, :3], values[:, axis].max()
    count = 1 + np.count_nonzero(np.diff(sensor, axis=0).any(axis=1))  # a held sample counts once
    near = np.count_nonzero(~at_limit & (values[:, axis] > (1.0 - _NEAR_LIMIT) * limit))
    return bool(count >= _telling_repeats(axis, limit) and count > near)


def _telling_repeats(axis: int, limit: float) -> int:
    """How often an extreme must recur: the less like a sensor's limit it is, the more often."""
    if axis < 3:
        return 6 if limit < _NARROWEST_GYRO else 3
    return 2 if (np.abs(limit / _USUAL_LIMITS - 1.0) < 0.02).any() else 3


def _missed(stamps_ns: Array, column: Array, start_ns: int, end_ns: int) -> float:
    """Each run at the limit leaves an unknown integral, spread over the run and the ringing."""
    limit, total = column.max(), 0.0
    step_s = (stamps_ns[-1] - stamps_ns[0]) / NS_PER_S / (len(stamps_ns) - 1)
    edges = np.flatnonzero(np.diff(column == limit, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        from_ns, to_ns = stamps_ns[max(first - 1, 0)], stamps_ns[end - 1] + _RINGING_NS
        share = (min(to_ns, end_ns) - max(from_ns, start_ns)) / (to_ns - from_ns)
        rise = limit - column[max(first - 2, 0) : first + 1].min()
        excess = min(0.5 * rise * (end - first), 2.0 * limit)
        excess *= 1.0 + _KNOCK_CAUTION * min(rise / limit, 1.0)
        total += max(share, 0.0) * (excess * (end - first) * step_s) ** 2
    return float(total * NS_PER_S / (end_ns - start_ns))
