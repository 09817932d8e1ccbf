"""Stamps from text and back, exactly, and the repair of streams that are out of order."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S

_UNITS_NS = (NS_PER_S, 1_000_000, 1_000, 1)
_SHORTEST_STEP_NS = 120_000  # no IMU is read faster than 8 kHz
_BURST = 40  # a step is the mean over so many, since drivers stamp in bursts
_LONGEST_STEP_NS = 100 * NS_PER_S
_LARGEST_NS = 2**62  # the year 2116; differences of such stamps still fit in int64
_STRAY_NS = 30 * NS_PER_S  # a lone stamp this far from all others is damage, not data


def seconds_text(stamp_ns: int) -> str:
    """Seconds with all nine decimals."""
    whole, part = divmod(abs(stamp_ns), NS_PER_S)
    return f"{'-' if stamp_ns < 0 else ''}{whole}.{part:09d}"


def duration_text(span_ns: int) -> str:
    """In the largest unit of which there are two."""
    seconds = span_ns / NS_PER_S
    for name, unit_s in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {name}"
    return f"{seconds:.3f}".rstrip("0").rstrip(".") + " s"


def to_nanoseconds(
    stamps: Sequence[Decimal], unit_ns: int, source: str, interleaved: bool = False
) -> Array:
    """Stamps as int64, with -1 for any that cannot be one.

    `unit_ns` is the format's own unit. It gives way to another only if it would make the stream
    impossibly fast, slow or late. Several streams that are `interleaved` may come in bursts.
    """
    distinct = sorted(set(stamps))
    middle = abs(distinct[len(distinct) // 2])
    span = 1 if interleaved else min(1 + len(distinct) // 20, _BURST)
    steps = sorted((b - a) / span for a, b in zip(distinct, distinct[span:], strict=False))
    step = steps[len(steps) * (19 if interleaved else 10) // 20] if steps else None
    for unit in (unit_ns, *_UNITS_NS[::-1]):
        # Units are 1000 apart, so from the finest up, the first above 0.5 ms is the likely one.
        shortest_ns = _SHORTEST_STEP_NS if unit == unit_ns else 500_000
        if middle * unit < _LARGEST_NS and (
            step is None or shortest_ns <= step * unit <= _LONGEST_STEP_NS
        ):
            scaled = (stamp * unit for stamp in stamps)
            return np.array([round(s) if 0 <= s < _LARGEST_NS else -1 for s in scaled], np.int64)
    raise RecordingError(
        f"{source}: stamps such as {stamps[0]} fit neither seconds nor nanoseconds; if a "
        "spreadsheet rounded them, use the original file"
    )


def increasing(stamps_ns: Array, usable: Array, source: str, warnings: list[str]) -> Array:
    """The indices of the `usable` samples, in order of time, each stamp once."""
    kept = np.flatnonzero(usable & (stamps_ns >= 0))
    if len(kept) < 0.5 * len(stamps_ns):
        raise RecordingError(
            f"{source}: {len(stamps_ns) - len(kept)} of {len(stamps_ns)} samples hold no valid "
            "numbers; check the driver or the export that wrote them"
        )
    distinct, first = np.unique(stamps_ns[kept], return_index=True)
    if len(distinct) < len(kept) / 3:
        cause = (
            "set header.stamp in the driver"
            if distinct[0] == 0
            else "if a spreadsheet rounded them, use the original file"
        )
        raise RecordingError(
            f"{source}: {len(kept)} samples have only {len(distinct)} different stamps, "
            f"the first {distinct[0]}; {cause}"
        )
    order = kept[first]
    if len(order) > 10:
        gaps = np.diff(distinct)
        far = np.concatenate([[True], gaps > max(_STRAY_NS, 100 * np.median(gaps)), [True]])
        order = order[~(far[:-1] & far[1:])]
    for count, what in (
        (len(stamps_ns) - len(kept), "dropped for invalid numbers"),
        (len(kept) - len(distinct), "dropped for a repeated stamp"),
        (len(distinct) - len(order), "dropped for a stamp far from all others"),
        (int((np.diff(order) < 0).sum()), "put back in order of time"),
    ):
        if count:
            warnings.append(f"{source}: {count} of {len(stamps_ns)} samples {what}")
    return order
