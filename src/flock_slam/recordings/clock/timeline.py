"""The breaks in one stream's stamps, and new stamps for any stream of the same clock."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S

_LEAST_STEP_NS = NS_PER_S // 10  # a smaller one is jitter, or is left to the agent
_LEAST_PERIODS = 2.5
_FEWEST_IN_A_STRETCH = 4  # fewer samples between two breaks are strays
_SPAN = 40  # samples over which a period is measured, since drivers stamp in bursts
_SEAM_NS = NS_PER_S  # stretches that meet this closely once sorted were only out of order


@dataclass(frozen=True)
class Break:
    """From the stamp `before_ns` the stream goes on at `after_ns`, in its row `row`.

    `step_ns` is how far the clock moved, if no sample was lost.
    """

    row: int
    before_ns: int
    after_ns: int
    step_ns: int
    period_ns: int


@dataclass
class Timeline:
    """`first_shift_ns` is added to every stamp, and each of `shifts` to those after its break.

    Stamps within one of the spans `dropped` are not to be used.
    """

    first_shift_ns: int = 0
    shifts: list[tuple[Break, int]] = field(default_factory=list)
    dropped: list[tuple[int, int]] = field(default_factory=list)

    @property
    def moves(self) -> bool:
        return bool(self.first_shift_ns or self.shifts)

    def restamped(self, stamps_ns: Array) -> Array:
        """For a stream in its file's order. Damaged stamps stay -1."""
        moved_ns, first = stamps_ns + self.first_shift_ns, 0
        for jump, shift_ns in sorted(self.shifts, key=lambda each: each[0].row):
            first = row_after(stamps_ns, jump, first)
            moved_ns[first:] += shift_ns
        return np.where(stamps_ns < 0, -1, moved_ns)

    def kept(self, stamps_ns: Array) -> Array:
        kept = np.ones(len(stamps_ns), bool)
        for first_ns, last_ns in self.dropped:
            kept &= (stamps_ns < first_ns) | (stamps_ns > last_ns)
        return kept


def row_after(stamps_ns: Array, jump: Break, first: int = 0) -> int:
    """The row, past `first`, at which a stream comes nearest to making this jump."""
    rows = first + np.flatnonzero(stamps_ns[first:] >= 0)
    if len(rows) < 2:
        return len(stamps_ns)
    before, after = stamps_ns[rows[:-1]] - jump.before_ns, stamps_ns[rows[1:]] - jump.after_ns
    misses = np.abs((after - before).astype(float)) + 0.5 * np.abs(before.astype(float))
    return int(rows[1 + misses.argmin()])


def usual_period_ns(stamps_ns: Array) -> int:
    span = max(1, min(_SPAN, len(stamps_ns) // 8))
    return round(float(np.median(stamps_ns[span:] - stamps_ns[:-span])) / span)


def breaks_in(stamps_ns: Array, identities: Array | None = None) -> list[Break]:
    """Where a stream in its file's order goes on from another time.

    Strays, rows that are listed twice, and rows that sorting would put right make no break.
    """
    rows = (
        np.flatnonzero(stamps_ns > 0) if (stamps_ns[1:] <= 0).any() else np.arange(len(stamps_ns))
    )
    rows = rows[stamps_ns[rows] >= 0]
    if identities is not None and (np.diff(stamps_ns[rows]) < 0).any():
        order = np.lexsort((identities[rows], stamps_ns[rows]))
        same = (np.diff(stamps_ns[rows][order]) == 0) & (np.diff(identities[rows][order]) == 0)
        rows = np.delete(rows, order[1:][same])
    if len(rows) < 2 * _FEWEST_IN_A_STRETCH or (period_ns := usual_period_ns(stamps_ns[rows])) <= 0:
        return []
    stretches = _stretches(stamps_ns, rows, period_ns)
    whole = [each for each in stretches if len(each) >= _FEWEST_IN_A_STRETCH]
    if 2 * sum(map(len, whole)) < len(rows):  # shuffled
        return []
    stretches = _stretches(stamps_ns, np.concatenate(whole), period_ns)
    in_time = sorted(stretches, key=lambda each: stamps_ns[each[0]])
    seams_ns = [
        stamps_ns[b[0]] - stamps_ns[a[-1]] for a, b in zip(in_time, in_time[1:], strict=False)
    ]
    reordered = any(a is not b for a, b in zip(stretches, in_time, strict=True))
    if reordered and all(0 < seam_ns < _SEAM_NS for seam_ns in seams_ns):
        return []
    found = []
    for earlier, later in zip(stretches, stretches[1:], strict=False):
        count = min(_SPAN, len(earlier), len(later))
        straddling_ns = stamps_ns[later[:count]] - stamps_ns[earlier[-count:]]
        step_ns = int(np.sort(straddling_ns)[count // 2]) - count * period_ns
        ends_ns = int(stamps_ns[earlier[-1]]), int(stamps_ns[later[0]])
        if abs(step_ns - (plain_ns := ends_ns[1] - ends_ns[0] - period_ns)) > _LEAST_STEP_NS // 2:
            step_ns = plain_ns  # samples are missing nearby
        found.append(Break(int(later[0]), *ends_ns, step_ns, period_ns))
    return found


def _stretches(stamps_ns: Array, rows: Array, period_ns: int) -> list[Array]:
    least_ns = max(_LEAST_STEP_NS, _LEAST_PERIODS * period_ns)
    apart = np.abs(np.diff(stamps_ns[rows]) - period_ns) > least_ns
    return np.split(rows, 1 + np.flatnonzero(apart))
