"""Drift over the distance flown, and scale error, against the truth."""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.alignment import align_points
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.poses import poses_between

STRETCH_M = 50.0
_SHORTEST_FLIGHT_M = 2.0


@dataclass(frozen=True)
class Drift:
    """Shares, not percentages. The arrays have an entry for each stretch, which ends at its stamp.

    A stretch's drift is how far its end is off, once its first pose is laid on the truth's, over
    its length. `scale_error` is that of the similarity that best fits the whole flight.
    """

    flown_m: float
    stretch_m: float
    stamps_ns: Array
    drifts: Array
    true_heights_m: Array
    scale_error: float
    ate_m: float

    @property
    def mean(self) -> float:
        return float(self.drifts.mean())


def drift_of(estimate: Trajectory, truth: Trajectory | None) -> Drift | None:
    """None if the truth does not cover enough of a flight. A short one is cut into half-lengths."""
    if truth is None or len(truth) < 2:
        return None
    covered = (estimate.stamps_ns >= truth.stamps_ns[0]) & (
        estimate.stamps_ns <= truth.stamps_ns[-1]
    )
    if covered.sum() < 3:
        return None
    stamps_ns, poses = estimate.stamps_ns[covered], estimate.poses[covered]
    true = poses_between(truth, stamps_ns)
    flown = np.append(0.0, np.linalg.norm(np.diff(true[:, :3, 3], axis=0), axis=1).cumsum())
    if not flown[-1] >= _SHORTEST_FLIGHT_M:
        return None
    stretch_m = min(STRETCH_M, flown[-1] / 2)
    ends = np.searchsorted(flown, flown + stretch_m)
    starts, ends = np.flatnonzero(ends < len(flown)), ends[ends < len(flown)]
    off = inverse(poses[starts]) @ poses[ends] - inverse(true[starts]) @ true[ends]
    drifts = np.linalg.norm(off[:, :3, 3], axis=1) / (flown[ends] - flown[starts])
    ours, theirs = poses[:, :3, 3], true[:, :3, 3]
    scale = align_points(theirs, ours, with_scale=True)[1]
    errors = apply(align_points(theirs, ours)[0], ours) - theirs
    ate_m = float(np.sqrt((errors**2).sum(axis=1).mean()))
    return Drift(
        float(flown[-1]),
        float(stretch_m),
        stamps_ns[ends],
        drifts,
        theirs[ends, 2],
        abs(1 / scale - 1),
        ate_m,
    )
