"""Removes keyframes whose view others already give."""

import numpy as np

from flock_slam.model.samples import NS_PER_S
from flock_slam.server.atlas import Atlas
from flock_slam.server.local_ba import WINDOW
from flock_slam.server.problem import MAX_IMU_SPAN_S, rests_between
from flock_slam.server.run import Run

_OTHER_SIGHTINGS = 4
_REDUNDANT_SHARE = 0.8  # of its points are seen by that many other keyframes
_MAX_IMU_DRIFT_M = 0.005  # standard deviation over the joined interval, along the best axis


def cull_behind_window(atlas: Atlas, run: Run, spared: set[int]) -> None:
    """Cull the keyframe that has just left the run's local window, if it is redundant.

    Its two IMU intervals become one, since a link is always cut anew from the run's log.
    """
    living = atlas.living(run)
    if len(living) < WINDOW + 2:
        return
    before, keyframe, after = living[-WINDOW - 2 : -WINDOW + 1].tolist()
    if keyframe not in spared and _is_dispensable(atlas, run, before, keyframe, after):
        atlas.remove_keyframe(keyframe)


def _is_dispensable(atlas: Atlas, run: Run, before: int, keyframe: int, after: int) -> bool:
    if rests_between(atlas, before, after):
        return True
    seconds = (atlas.keyframes.stamp_ns[after] - atlas.keyframes.stamp_ns[before]) / NS_PER_S
    drift_m = np.sqrt(np.linalg.eigvalsh(run.accel_spectrum)[0] * seconds**3 / 3)
    if seconds > MAX_IMU_SPAN_S or drift_m > _MAX_IMU_DRIFT_M:
        return False
    sightings = atlas.points.sightings[atlas.points_of([keyframe])]
    return bool(np.count_nonzero(sightings > _OTHER_SIGHTINGS) > _REDUNDANT_SHARE * len(sightings))
