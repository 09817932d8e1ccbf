"""An IMU's recent samples, on the sensor's own regular clock."""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from flock_slam.agent.sensors.cadence import (
    GAP_PERIODS,
    Cadence,
    cadence_of,
    delays_ns,
    stalled,
)
from flock_slam.agent.sensors.continuity import AFTER, log_odds_of_none_lost
from flock_slam.agent.sensors.notices import Notices
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.preintegration import SLOW_NS
from flock_slam.model.samples import NS_PER_S, ImuSamples

_LEAST_SAMPLES, _MOST_SAMPLES = 24, 600  # that the cadence is read from
_REVIEW_SAMPLES = 100
_LEAST_SPAN = 8  # samples, of which one is taken to have been stamped promptly
_NOTABLE_DELAY_NS = 1_000_000
_LEAST_STEP_NS = 12_000_000  # a smaller one is left to the filter's time offset
_MOST_STEP_NS = NS_PER_S // 4
_STEP_LOG_ODDS = 4.0  # lost samples are the commoner fault
_BACKWARD_SAMPLES = 3  # new ones in a row, all stamped before the newest: the clock was set back
_HELD_SHARE = 0.2


@dataclass
class Gap:
    """`length_ns` too many after the sample at `after_ns`. If `closed`, they were taken out."""

    after_ns: int
    length_ns: int
    closed: bool = False


class ImuStream:
    """Stamps that fall on the sensor's ticks pass unchanged. Others are moved back to them.

    The newest may still move a little as more come, and the last word on a `gap` is the camera's.
    """

    def __init__(self, notices: Notices) -> None:
        self.samples = ImuSamples.join([])
        self.gap: Gap | None = None  # the latest, while it may yet prove to be the other thing
        self._notices = notices
        self._arrivals_ns = self.samples.stamps_ns  # the given stamps less `_steps_ns`, increasing
        self._steps_ns = 0  # by how much the given clock has been set forward
        self._newest_given_ns = 0
        self._behind: list[ImuSamples] = []
        self._cadence: Cadence | None = None
        self._late = False  # whether the stamps are those of arrival
        self._span, self._delay_ns = _LEAST_SPAN, 0
        self._unreviewed = 0
        self._unjudged = 0  # samples among which a gap may lie

    def add(self, more: ImuSamples) -> None:
        """Take more samples, leaving out any that is not finite, or is repeated or out of order."""
        if not isfinite(more.gyro.sum() + more.accel.sum()):
            more = more[np.isfinite(more.gyro.sum(axis=1) + more.accel.sum(axis=1))]
        if not len(more):
            return
        stamps_ns = more.stamps_ns - self._steps_ns
        follows = not len(self.samples) or stamps_ns[0] > self._arrivals_ns[-1]
        if follows and (stamps_ns[1:] > stamps_ns[:-1]).all():
            for first in range(0, len(more), _MOST_SAMPLES):
                self._append(more[first : first + _MOST_SAMPLES])
        else:
            oldest_ns = self._arrivals_ns[-1] - _MOST_STEP_NS if len(self.samples) else -np.inf
            for index in np.flatnonzero(stamps_ns > oldest_ns):
                self._add_one(more[index : index + 1])

    def given_ns(self, instant_ns: int) -> int:
        """How far the given stamps must reach for `samples` to be known up to that instant."""
        wanted_ns = instant_ns + self._steps_ns + self._delay_ns
        if self.gap and not self.gap.closed:  # so that it can be tried closed
            wanted_ns += self.gap.length_ns
        return max(wanted_ns, self._newest_given_ns + 1) if self._unjudged else wanted_ns

    @property
    def plain_period_ns(self) -> float | None:
        """Between samples, if they are fast and their stamps pass unchanged."""
        if self._cadence is None or self._late or self._steps_ns or self.gap or self._unjudged:
            return None
        return self._cadence.period_ns if self._cadence.period_ns < SLOW_NS else None

    def forget(self, before_ns: int) -> None:
        first = max(int(np.searchsorted(self.samples.stamps_ns, before_ns)) - 1, 0)
        self.samples, self._arrivals_ns = self.samples[first:], self._arrivals_ns[first:]

    def settle(self, is_step: bool) -> None:
        """Have done with `gap`: it was a step of this clock alone, or time did pass."""
        assert self.gap is not None
        if is_step != self.gap.closed:
            self._toggle(self.gap)
        if is_step:
            self._note_step(self.gap.length_ns)
        self.gap = None

    def _add_one(self, one: ImuSamples) -> None:
        given_ns, held = int(one.stamps_ns[0]), self.samples[-_MOST_SAMPLES:]
        back_ns = int(self._arrivals_ns[-1]) + self._steps_ns - given_ns if len(held) else -1
        if back_ns < 0:
            return self._append(one)
        if ((held.gyro == one.gyro) & (held.accel == one.accel)).all(axis=1).any():
            return None
        if given_ns == self._newest_given_ns:  # a burst that was read under one stamp
            self._append(replace(one, stamps_ns=one.stamps_ns + back_ns + 1))
            self._newest_given_ns = given_ns
        elif back_ns < _MOST_STEP_NS and self._cadence is not None:
            if self._behind and given_ns <= self._behind[-1].stamps_ns[0]:
                self._behind.clear()
            self._behind.append(one)
            if len(self._behind) == _BACKWARD_SAMPLES:
                self._step_back(ImuSamples.join(self._behind), self._cadence.period_ns)

    def _step_back(self, behind: ImuSamples, period_ns: float) -> None:
        first_ns, arrivals_ns = int(behind.stamps_ns[0]) - self._steps_ns, self._arrivals_ns
        self._behind.clear()
        since = np.diff(arrivals_ns[max(int(np.searchsorted(arrivals_ns, first_ns)) - 1, 0) :])
        if self._late or not (since > GAP_PERIODS * period_ns).any():  # else they were overtaken
            step_ns = first_ns - int(arrivals_ns[-1]) - round(period_ns)
            self._steps_ns += step_ns
            self._note_step(step_ns)
            self._append(behind)

    def _append(self, more: ImuSamples) -> None:
        count, old = len(more), self.samples
        self._newest_given_ns = int(more.stamps_ns[-1])
        self._behind.clear()
        if self._steps_ns:
            more = replace(more, stamps_ns=more.stamps_ns - self._steps_ns)
        self._arrivals_ns = np.concatenate([self._arrivals_ns, more.stamps_ns])
        self.samples = ImuSamples(
            np.concatenate([old.stamps_ns, more.stamps_ns]),
            np.concatenate([old.gyro, more.gyro]),
            np.concatenate([old.accel, more.accel]),
        )
        self._unreviewed += count
        recent_ns = self._arrivals_ns[-count - 2 :]
        intervals_ns, cadence = recent_ns[1:] - recent_ns[:-1], self._cadence
        gapped = cadence is not None and intervals_ns.max() > GAP_PERIODS * cadence.period_ns
        stalls = cadence and gapped and not self._late and stalled(intervals_ns, cadence.period_ns)
        due = stalls or self._unreviewed >= min(_REVIEW_SAMPLES, len(old) // 2)
        if due and len(self.samples) >= _LEAST_SAMPLES:
            self._review()
        if self._cadence is None:
            return
        if self._late:
            young = due and len(old) < 2 * _REVIEW_SAMPLES  # so the period was barely known
            self._regularise(len(self.samples) if young else count + 4 * self._span)
        if (gapped or self._unjudged) and len(old) > 2 * _REVIEW_SAMPLES:
            self._look_for_step(self._unjudged + count)

    def _review(self) -> None:
        self._unreviewed = 0
        intervals_ns = np.diff(self._arrivals_ns[-_MOST_SAMPLES:])
        self._cadence = cadence = cadence_of(intervals_ns)
        self._late = not cadence.exact or stalled(intervals_ns, cadence.period_ns)
        self._delay_ns = 0
        if self._late:
            burst = np.quantile(intervals_ns, 0.98) / cadence.period_ns
            self._span = max(_LEAST_SPAN, round(2 * burst))
        self._note_held(cadence.period_ns)

    def _regularise(self, count: int) -> None:
        """Stamp the newest `count` samples afresh."""
        assert self._cadence is not None
        period_ns, arrivals_ns = self._cadence.period_ns, self._arrivals_ns[-count - self._span :]
        count = min(count, len(arrivals_ns))
        delays = delays_ns(arrivals_ns, len(arrivals_ns) - count, period_ns, self._span)
        stamps_ns = np.concatenate([self.samples.stamps_ns[:-count], arrivals_ns[-count:] - delays])
        tail, ramp = stamps_ns[-count - 1 :], np.arange(min(count + 1, len(stamps_ns)))
        tail[:] = np.maximum.accumulate(tail - ramp) + ramp  # they must still increase
        self.samples = replace(self.samples, stamps_ns=stamps_ns)
        self._delay_ns = min(max(self._delay_ns, int(delays.max())), round(self._span * period_ns))
        if self._delay_ns > _NOTABLE_DELAY_NS and len(stamps_ns) > 2 * _REVIEW_SAMPLES:
            self._notices.once(
                "late samples",
                f"IMU samples are stamped on arrival, in bursts or up to "
                f"{self._delay_ns / 1e6:.0f} ms late; the agent goes by the sensor's own clock of "
                f"{NS_PER_S / period_ns:.0f} Hz, but have the driver stamp them as they are taken",
            )

    def _look_for_step(self, count: int) -> None:
        """Judge a gap before one of the newest `count` samples, once enough have followed it."""
        assert self._cadence is not None
        self._unjudged, period_ns = 0, self._cadence.period_ns
        wait = max(AFTER, self._span) if self._late else AFTER
        recent = self.samples[-_MOST_SAMPLES - count - wait :]
        lengths_ns = np.diff(recent.stamps_ns) - period_ns
        gaps = np.flatnonzero(lengths_ns > max(_LEAST_STEP_NS, 0.5 * period_ns)) + 1
        # An IMU that often has gaps is losing samples.
        if len(gaps) != 1 or gaps[0] < len(recent) - count - wait * self._late:
            return
        at, length_ns = int(gaps[0]), round(lengths_ns[gaps[0] - 1])
        if length_ns > _MOST_STEP_NS or self.gap is not None:
            return
        if len(recent) - at < wait:
            self._unjudged = len(recent) - at
            return
        values, lost = np.hstack([recent.gyro, recent.accel]), round(length_ns / period_ns)
        self.gap = Gap(int(recent.stamps_ns[at - 1]), length_ns)
        if log_odds_of_none_lost(values[:at], values[at : at + AFTER], lost) > _STEP_LOG_ODDS:
            self._toggle(self.gap)

    def _toggle(self, gap: Gap) -> None:
        step_ns, gap.closed = -gap.length_ns if gap.closed else gap.length_ns, not gap.closed
        moves: Array = step_ns * (
            self.samples.stamps_ns > gap.after_ns + gap.length_ns // 2 * (step_ns > 0)
        )
        self._steps_ns += step_ns
        arrivals_ns, ramp = self._arrivals_ns - moves, np.arange(len(moves))
        self._arrivals_ns = np.maximum.accumulate(arrivals_ns - ramp) + ramp
        self.samples = replace(self.samples, stamps_ns=self.samples.stamps_ns - moves)

    def _note_step(self, step_ns: int) -> None:
        self._notices.once(
            "IMU step",
            f"the IMU's clock stepped by {step_ns / 1e6:+.0f} ms; the agent takes such steps out, "
            "but let the clocks settle before flying",
        )

    def _note_held(self, period_ns: float) -> None:
        recent = self.samples[-_MOST_SAMPLES:]
        gyro, accel = (
            (each[1:] == each[:-1]).all(axis=1).mean() for each in (recent.gyro, recent.accel)
        )
        if len(recent) > 2 * _REVIEW_SAMPLES and accel - gyro > _HELD_SHARE and accel < 0.95:
            rate_hz = NS_PER_S / period_ns
            self._notices.once(
                "held values",
                f"the accelerometer gives {(1 - accel) * rate_hz:.0f} new values a second and the "
                f"gyro {rate_hz:.0f}, so more vibration passes for motion; the agent allows for "
                "that, but raise the accelerometer's rate",
            )
