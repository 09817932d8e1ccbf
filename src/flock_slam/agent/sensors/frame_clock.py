"""When each image was taken, on the camera's own regular clock."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from flock_slam.agent.sensors.cadence import TOLERANCE, cadence_of
from flock_slam.agent.sensors.notices import Notices
from flock_slam.agent.sensors.tick_fit import TickFit
from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S

# For guesses at the stamps of the last three frames: `Smoothness.log_roughness`.
Judge = Callable[[Sequence[Sequence[int]]], Array]

_CADENCE_FRAMES = 32
_STEADY_SHARE = 0.5  # of intervals equal the one before: the rate changes, but the stamps are true
_LEAST_STEP_PERIODS = 0.15
_CLEARLY = float(np.log(2.0))  # half as rough
_SURE, _SUREST = 3.0, 6.0  # sums of log ratios of roughness
_SURE_PACE = 8  # once sure, it asks the images at every so many frames
_NOTABLE_SIGMA_NS = 1_000_000


class FrameClock:
    """Stamps that fall on the camera's ticks pass unchanged. Others are moved to them, if the
    images bear that out: a camera whose rate is truly irregular keeps its stamps.

    For each frame, call `expect`, track it, and call `decide`. A repeated picture gets `expect`.
    """

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._given_ns: deque[int] = deque(maxlen=_CADENCE_FRAMES)
        self._tracked: deque[tuple[int, int]] = deque(maxlen=3)  # stamps as given, and as decided
        self._fit: TickFit | None = None  # while the stamps scatter
        self._evidence, self._frames = 0.0, 0  # that they scatter about regular ticks
        self._period_ns = 0.0
        self._steps_ns = 0  # by how much an exact clock has been set forward
        self._last_step_ns = 0  # if the frame before had one
        self._lead_ns = 0.0
        self.jump_ns = 0  # by how much an exact clock's newest stamp is past a whole period

    @property
    def decided_ns(self) -> list[int]:
        """The stamps of the last three tracked frames."""
        return [decided_ns for _, decided_ns in self._tracked]

    def latest_ns(self, given_ns: int) -> int:
        """The latest that a frame with this stamp is likely to have been taken."""
        return given_ns + max(round(self._lead_ns) - self._steps_ns, 0)

    def expect(self, given_ns: int) -> int:
        """The frame's stamp by the stamps alone."""
        stamps_ns = self._given_ns
        interval_ns = given_ns - stamps_ns[-1] if stamps_ns else 0
        stamps_ns.append(given_ns)
        self._confirm_step(interval_ns)
        self.jump_ns = 0
        if (
            self._fit is not None
            or abs(interval_ns - self._period_ns) > TOLERANCE * self._period_ns
        ):
            self._review(interval_ns)
        regular = self._fit is not None and self._evidence >= 0
        return self._after_last(self._fit.newest_ns if self._fit and regular else given_ns)

    def decide(self, judge: Judge) -> int:
        """The stamp of the frame last expected, now that it has been tracked."""
        given_ns = stamp_ns = self._given_ns[-1]
        if len(self._tracked) > 1 and self._fit is not None:
            stamp_ns = self._among_ticks(self._fit, judge)
        elif len(self._tracked) > 1 and self.jump_ns:
            self._judge_jump(judge)
        stamp_ns = self._after_last(stamp_ns)
        self._tracked.append((given_ns, stamp_ns))
        return stamp_ns

    def _after_last(self, stamp_ns: int) -> int:
        stamp_ns -= self._steps_ns
        return max(stamp_ns, self._tracked[-1][1] + 1) if self._tracked else stamp_ns

    def _review(self, interval_ns: int) -> None:
        if self._fit is not None and self._evidence > _SURE and self._frames % _SURE_PACE > 0:
            return self._fit.add(self._given_ns[-1])
        intervals_ns = np.diff(self._given_ns)
        if len(intervals_ns) < 2:
            self._period_ns = interval_ns
            return
        cadence = cadence_of(intervals_ns)
        steady = np.abs(np.diff(intervals_ns)) < TOLERANCE * intervals_ns[1:]
        if cadence.exact or steady.mean() > _STEADY_SHARE:
            if steady[-1] or self._fit is not None:
                self._period_ns = interval_ns if steady[-1] else cadence.period_ns
            periods = interval_ns / self._period_ns
            if abs(periods - max(round(periods), 1)) > _LEAST_STEP_PERIODS and self._fit is None:
                self.jump_ns = round(interval_ns - self._period_ns)
            self._fit, self._lead_ns = None, 0.0
            return
        fresh_ns = [self._given_ns[-1]] if self._fit is not None else list(self._given_ns)
        self._fit = self._fit or TickFit()
        for stamp_ns in fresh_ns:
            self._fit.add(stamp_ns)
        self._lead_ns = 2.0 * self._fit.sigma_ns * (self._evidence >= 0)

    def _among_ticks(self, fit: TickFit, judge: Judge) -> int:
        given_ns = [*(each for each, _ in list(self._tracked)[-2:]), self._given_ns[-1]]
        self._frames += 1
        if fit.uncertain and self._evidence >= 0:
            ticks_ns = [fit.newest_ns + round(each * fit.period_ns) for each in (0, -1, 1)]
            earliest_ns = self.decided_ns[-1] + self._steps_ns + fit.period_ns / 2
            latest_ns = given_ns[-1] + 3.0 * fit.sigma_ns  # a stamp is never early
            others_ns = (t for t in (*ticks_ns[1:], given_ns[-1]) if earliest_ns < t <= latest_ns)
            options = [ticks_ns[0], *others_ns]
            costs = judge([[*self.decided_ns[-2:], each - self._steps_ns] for each in options])
            if costs.min() < costs[0] - 0.5 * _CLEARLY:
                fit.move_newest(options[int(costs.argmin())])
        elif abs(self._evidence) < _SURE or self._frames % _SURE_PACE == 0:
            back = [
                len(self._given_ns) - self._given_ns.index(t)
                for t in given_ns
                if t in self._given_ns
            ]
            if len(back) == 3 and back[0] <= len(fit):
                ticks_ns = fit.ticks_ns(back[0])
                guesses = np.array([given_ns, [ticks_ns[-each] for each in back]]) - self._steps_ns
                as_given, on_ticks = judge(guesses.tolist())
                self._evidence = float(
                    np.clip(self._evidence + as_given - on_ticks, -_SUREST, _SUREST)
                )
        if (
            self._evidence > _SURE
            and len(fit) > _CADENCE_FRAMES
            and fit.sigma_ns > _NOTABLE_SIGMA_NS
        ):
            self._notices.once(
                "late images",
                f"image stamps scatter by {fit.sigma_ns / 1e6:.0f} ms, as when they are set on "
                f"arrival; the agent goes by the camera's own clock of "
                f"{NS_PER_S / fit.period_ns:.0f} Hz, but have the driver stamp them at exposure",
            )
        return fit.newest_ns if self._evidence >= 0 else given_ns[-1]

    def _judge_jump(self, judge: Judge) -> None:
        """An exact clock has left its ticks: the camera did, or the stamp alone."""
        before_ns, stamp_ns = self.decided_ns[-2:], self._given_ns[-1] - self._steps_ns
        jump_ns = self.jump_ns
        if self._steps_ns and abs(jump_ns + self._steps_ns) < TOLERANCE * self._period_ns:
            self._steps_ns = 0  # it is back, so one stamp was late
            return
        as_given, on_tick = judge([[*before_ns, stamp_ns], [*before_ns, stamp_ns - jump_ns]])
        if on_tick < as_given - _CLEARLY and abs(jump_ns) < NS_PER_S // 2:
            self._steps_ns += jump_ns
            self._last_step_ns = jump_ns

    def _confirm_step(self, interval_ns: int) -> None:
        step_ns, self._last_step_ns = self._last_step_ns, 0
        if not step_ns:
            return
        if abs(interval_ns - self._period_ns - step_ns) < TOLERANCE * interval_ns:
            self._steps_ns -= step_ns  # the rate has changed
        else:
            self._notices.once(
                "camera step",
                f"an image's stamp jumped by {step_ns / 1e6:+.0f} ms, and the picture did not; the "
                "agent takes such jumps out, but have the driver stamp by a steady clock",
            )
