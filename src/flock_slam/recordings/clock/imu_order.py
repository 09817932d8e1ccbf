"""IMU rows whose order in the file is right and whose stamps are not."""

from dataclasses import replace

import numpy as np

from flock_slam.agent.sensors.continuity import AFTER, log_odds_of_none_lost
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import ImuSamples

_AROUND = 40  # samples on each side of a step that must be regular
_LEAST_STEP_NS, _MOST_STEP_NS = 12_000_000, 250_000_000
_HISTORY = 600  # samples before a gap, by which it is judged
_STEP_LOG_ODDS = 2.0
_MOST_STEPS = 20
_MOST_IN_A_BURST = 64


def in_order_taken(stamps_ns: Array, values: Array, source: str, warnings: list[str]) -> Array:
    """The stamps with small backward steps taken out, and those of a burst a nanosecond apart.

    The agent then spreads bursts over the sensor's own ticks.
    """
    intervals_ns = np.diff(stamps_ns)
    if (intervals_ns > 0).all():
        return stamps_ns
    stamps_ns, backs = stamps_ns.copy(), np.flatnonzero(intervals_ns < 0)
    for at in backs[backs >= _AROUND].tolist() if len(backs) <= _MOST_STEPS else []:
        near_ns = np.delete(intervals_ns[at - _AROUND : at + _AROUND], _AROUND)
        period_ns = round(near_ns.mean())
        step_ns = int(intervals_ns[at]) - period_ns
        # Rows that were overtaken leave a gap nearby, and rows listed twice are alike.
        unbroken = near_ns.min() > 0 and near_ns.max() < 1.5 * period_ns
        listed = (values[max(at - 10 * _AROUND, 0) : at + 1] == values[at + 1]).all(axis=1).any()
        if unbroken and not listed and -step_ns < _MOST_STEP_NS and at + _AROUND < len(stamps_ns):
            stamps_ns[at + 1 :] -= step_ns * (stamps_ns[at + 1 :] >= 0)
            warnings.append(
                f"{source}: the IMU's clock steps by {step_ns / 1e6:+.0f} ms; its later stamps are "
                "moved to close the gap; let the clocks settle before recording"
            )
    rows = np.arange(len(stamps_ns))
    shared = np.append(False, (intervals_ns == 0) & (stamps_ns[1:] > 0))
    firsts = np.maximum.accumulate(rows * ~shared)
    if (rows - firsts).max() < _MOST_IN_A_BURST:  # or else the stamps were rounded
        news = np.cumsum(shared & np.append(False, np.diff(values, axis=0).any(axis=1)))
        stamps_ns += news - news[firsts]
    return stamps_ns


def without_steps(imu: ImuSamples) -> ImuSamples:
    """With the forward steps that the agent will take out, so that one time offset fits it all."""
    if len(imu) <= _AROUND:
        return imu
    intervals_ns = np.diff(imu.stamps_ns)
    period_ns = int(np.median(intervals_ns))
    gaps = 1 + np.flatnonzero(intervals_ns > period_ns + max(_LEAST_STEP_NS, period_ns // 2))
    stamps_ns, values = imu.stamps_ns.copy(), np.hstack([imu.gyro, imu.accel])
    for at in gaps[gaps <= len(imu) - AFTER].tolist() if len(gaps) <= _MOST_STEPS else []:
        step_ns, before = int(intervals_ns[at - 1]) - period_ns, values[max(at - _HISTORY, 0) : at]
        if step_ns > _MOST_STEP_NS or intervals_ns[at : at + AFTER].min() < period_ns / 2:
            continue  # an outage, or samples that were held up
        odds = log_odds_of_none_lost(before, values[at : at + AFTER], round(step_ns / period_ns))
        stamps_ns[at:] -= step_ns * (odds > _STEP_LOG_ODDS)
    return replace(imu, stamps_ns=stamps_ns)
