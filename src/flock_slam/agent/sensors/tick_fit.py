"""The ticks of a camera whose stamps scatter about them."""

import numpy as np

from flock_slam.geometry.arrays import Array, kernel

_MOST_FRAMES = 600
_SETTLED_FRAMES = 12  # before this, the line is too loose to count ticks by
_SHORTEST_FIT = 8
_AGREEMENT_SIGMAS = 3.3
_STRAY_SIGMAS = 4.0
_MOST_STRAYS = 5  # in a row; then the rate has changed


class TickFit:
    """A line through stamps against their ticks' numbers, with ticks skipped for lost frames."""

    def __init__(self) -> None:
        self._ticks: list[int] = []
        self._stamps_ns: list[int] = []
        self._strays = 0
        self.newest_ns, self.period_ns, self.sigma_ns = 0, 0.0, 0.0
        self.uncertain = False  # the newest stamp is far from every tick, or past a skipped one

    def __len__(self) -> int:
        return len(self._ticks)

    def add(self, stamp_ns: int) -> None:
        if self._strays >= _MOST_STRAYS:
            self._ticks, self._stamps_ns, self._strays = [], [], 0
        ticks, stamps_ns, self.uncertain = self._ticks, self._stamps_ns, False
        if len(ticks) < _SETTLED_FRAMES:
            stamps_ns.append(stamp_ns)
            ticks[:] = _counted(np.diff(stamps_ns))
        else:
            periods = (stamp_ns - self.newest_ns) / self.period_ns
            steps = max(round(periods), 1)
            if periods < 0.5 and ticks[-1] - ticks[-2] > 1:  # the one before was only very late
                ticks[-1] -= 1
                steps, periods = 1, periods + 1
                self.newest_ns -= round(self.period_ns)
            stray = abs(periods - steps) * self.period_ns > _STRAY_SIGMAS * self.sigma_ns
            self._strays = self._strays + 1 if stray else 0
            self.uncertain = stray or steps > 1
            if stray:  # late, more likely than early; it has little say in the line
                steps = max(int(periods), 1)
                pull_ns = np.sign(periods - steps) * 0.5 * _STRAY_SIGMAS * self.sigma_ns
                stamp_ns = self.newest_ns + round(steps * self.period_ns + pull_ns)
            ticks.append(ticks[-1] + steps)
            stamps_ns.append(stamp_ns)
            del ticks[:-_MOST_FRAMES], stamps_ns[:-_MOST_FRAMES]
        self._fit()

    def move_newest(self, to_ns: int) -> None:
        """The newest frame belongs there: on another tick, or the camera has changed its phase."""
        steps = round((to_ns - self.newest_ns) / self.period_ns)
        steps = max(steps, self._ticks[-2] + 1 - self._ticks[-1])
        phase_ns = round(to_ns - self.newest_ns - steps * self.period_ns)
        self._stamps_ns = [each + phase_ns for each in self._stamps_ns[:-1]] + [to_ns]
        self._ticks[-1] += steps
        self._fit()

    def ticks_ns(self, count: int) -> list[int]:
        """The instants of the newest frames."""
        newest = self._ticks[-1]
        return [self.newest_ns + round((n - newest) * self.period_ns) for n in self._ticks[-count:]]

    def _fit(self) -> None:
        last_ns = self._stamps_ns[-1]
        ticks, stamps_ns = np.array(self._ticks), np.array(self._stamps_ns) - last_ns
        offset_ns, self.period_ns, self.sigma_ns = _line(ticks - ticks[-1], stamps_ns)
        self.newest_ns = last_ns + round(offset_ns)


def _counted(intervals_ns: Array) -> list[int]:
    periods = intervals_ns / (np.median(intervals_ns) if len(intervals_ns) else 1.0)
    steps = np.where(periods > 1.8, np.round(periods), 1).astype(np.int64)
    return [0, *np.cumsum(steps).tolist()]


@kernel
def _line(ticks: Array, stamps_ns: Array) -> tuple[float, float, float]:
    """Its value at tick 0, its slope, and the scatter about it.

    The rate may change, as with exposure. So it is the fit to the most stamps that agrees with all
    fits to fewer: the intersection of confidence intervals, of Goldenshluger and Nemirovski.
    """
    count = len(ticks)
    if count < 3:
        return 0.0, float(stamps_ns[-1] - stamps_ns[0]) / max(ticks[-1] - ticks[0], 1), 0.0
    first = max(count - 64, 0)
    rough = (stamps_ns[-1] - stamps_ns[first]) / (ticks[-1] - ticks[first])
    total = 0.0
    for i in range(first + 1, count):
        total += (stamps_ns[i] - stamps_ns[i - 1] - rough * (ticks[i] - ticks[i - 1])) ** 2
    sigma = np.sqrt(0.5 * total / (count - first - 2))
    low, high, offset, period, size = -np.inf, np.inf, 0.0, rough, _SHORTEST_FIT
    sx = sy = sxx = sxy = 0.0
    for n in range(1, count + 1):
        x, y = float(ticks[-n]), float(stamps_ns[-n])
        sx, sy, sxx, sxy = sx + x, sy + y, sxx + x * x, sxy + x * y
        if n in (size, count):
            size, determinant = 2 * size, n * sxx - sx * sx
            value = (sxx * sy - sx * sxy) / determinant
            reach = _AGREEMENT_SIGMAS * sigma * np.sqrt(sxx / determinant) + 1.0
            if not low <= value <= high:
                break
            low, high = max(low, value - reach), min(high, value + reach)
            offset, period = value, (n * sxy - sx * sy) / determinant
    return offset, period, sigma
