"""What a sensor's stamps say of its own clock."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array, kernel

TOLERANCE = 0.03  # of the period: a stamp this near to a tick is on it
_ON_TICK_SHARE = 0.6  # the rest may be a change of rate, or samples that a driver puts between
_SHORTEST_PERIOD = 0.4  # of the mean interval; closer stamps are a burst and not the sensor's rate
_OUTAGE_NS, _FASTEST_NS = 250e6, 120e3  # no sensor is read faster than 8 kHz
GAP_PERIODS = 1.5  # a longer interval has a tick inside it
CROWDED_PERIODS = 0.5


@dataclass(frozen=True)
class Cadence:
    """A sensor's period, and whether its stamps fall on its ticks, though it may skip some."""

    period_ns: float
    exact: bool


def cadence_of(intervals_ns: Array) -> Cadence:
    """From two or more positive intervals between consecutive stamps."""
    ordered = np.sort(intervals_ns).astype(np.float64)
    mean_ns = max(float(np.minimum(ordered[:-1], _OUTAGE_NS).mean()), _FASTEST_NS)
    for period_ns in ordered[[len(ordered) // 4, len(ordered) // 2]].tolist():
        ticks = np.maximum(np.round(ordered / period_ns), 1.0)
        on_tick = np.abs(ordered / period_ns - ticks) < TOLERANCE
        if period_ns > _SHORTEST_PERIOD * mean_ns and on_tick.mean() > _ON_TICK_SHARE:
            return Cadence(float(ordered[on_tick].sum() / ticks[on_tick].sum()), True)
    # A stamp before a long interval ends a burst, so it is about as late as any other such.
    rows = np.flatnonzero(intervals_ns > mean_ns)
    if len(rows) < 2:
        return Cadence(mean_ns, False)
    ends_ns, lag = (np.cumsum(intervals_ns) - intervals_ns)[rows], max(len(rows) // 6, 1)
    periods_ns = (ends_ns[lag:] - ends_ns[:-lag]) / (rows[lag:] - rows[:-lag])
    return Cadence(float(np.median(periods_ns)), False)


def stalled(intervals_ns: Array, period_ns: float) -> bool:
    """Whether a gap was followed by crowded stamps: those samples were late, and not lost."""
    gaps, crowded = (
        intervals_ns > GAP_PERIODS * period_ns,
        intervals_ns < CROWDED_PERIODS * period_ns,
    )
    return bool((gaps[:-1] & crowded[1:]).any())


@kernel
def delays_ns(stamps_ns: Array, first: int, period_ns: float, span: int) -> Array:
    """How late the stamps from `first` on are, if at least one in any `span` is prompt.

    A stamp is never early, so the ticks lie on the stamps' lower envelope. A sample was taken a
    period before the next at the latest, which holds across lost samples too. The newest have too
    few after them, and go by those before, unless a gap longer than `span` lies between.
    """
    count = len(stamps_ns)
    lateness = (stamps_ns - stamps_ns[-1]) - period_ns * np.arange(count)
    delays = np.empty(count - first, np.int64)
    for i in range(first, count):
        start = i
        while start > max(count - span, 0) and lateness[i] - lateness[start - 1] < span * period_ns:
            start -= 1
        delays[i - first] = lateness[i] - lateness[start : i + 4 * span].min()
    return delays
