"""States for the frames that waited for the start, from a filter that runs back in time.

Run backwards, a motion has the same specific force and the opposite velocity and turn rate. So the
ordinary filter serves, on mirrored stamps. It begins at the present state, whose scale is the best.
"""

from collections.abc import Callable, Sequence

import numpy as np

from flock_slam.agent.backlog import EarlierFrame
from flock_slam.agent.msckf.filter import Filter
from flock_slam.agent.msckf.starter import Waiting
from flock_slam.agent.msckf.state import CALIBRATION, Motion, Start
from flock_slam.agent.msckf.watchdog import Watchdog
from flock_slam.agent.stillness import STILL_SPAN_NS
from flock_slam.model.calibration import READOUT
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import Frame, ImuSamples

_STEP_NS = 90_000_000  # between the frames that it takes; the filter keeps none closer
_LEAST_GAP_NS = 140_000_000  # from the last of these keyframes to the present one
_SIGNS = np.repeat([1.0, -1.0, 1.0, -1.0, 1.0], 3)  # of rotation, velocity, position and the biases


def backfill(
    present: Filter,
    mounted: MountedCamera,
    frames: Sequence[Waiting],
    imu: ImuSamples,
    make: Callable[[Start], Filter],
) -> list[EarlierFrame]:
    """What keyframes need of `frames`, oldest first. The filter `present` is at the last one."""
    now, offset_s = frames[-1], present.state.time_offset_s
    pivot_ns = now.stamp_ns

    def mirrored(motion: Motion) -> Motion:
        covariance, stamp_ns = (
            motion.covariance * np.outer(_SIGNS, _SIGNS),
            2 * pivot_ns - motion.stamp_ns,
        )
        R, p = motion.R.copy(), motion.p.copy()
        return Motion(stamp_ns, R, -motion.v, p, motion.bias * _SIGNS[9:], covariance)

    imu = ImuSamples(2 * pivot_ns - imu.stamps_ns[::-1], -imu.gyro[::-1], imu.accel[::-1].copy())
    estimator, watchdog = make(Start(mirrored(present.state.motion), -offset_s, 0.0)), Watchdog()
    calibration = estimator.state.calibration
    calibration[:] = present.state.calibration
    calibration[READOUT] = -2.0 * mounted.readout_s - calibration[READOUT]  # last row first
    estimator.state.P[CALIBRATION, CALIBRATION] = 0.0
    earlier: list[EarlierFrame] = []
    taken_ns = pivot_ns + _STEP_NS
    for stamp_ns, tracks, _, image in reversed(frames):
        is_keyframe = image is not None and pivot_ns - stamp_ns >= _LEAST_GAP_NS
        if is_keyframe or taken_ns - stamp_ns >= _STEP_NS:
            taken_ns = stamp_ns
            estimator.propagate(imu, 2 * pivot_ns - stamp_ns)
            estimator.update(tracks, now.looks_still and pivot_ns - stamp_ns < 1.1 * STILL_SPAN_NS)
            if watchdog.check(2 * pivot_ns - stamp_ns, estimator):
                break
        if stamp_ns < pivot_ns:
            frame = Frame(stamp_ns, image) if is_keyframe and image is not None else None
            motion, landmarks = mirrored(estimator.state.motion), estimator.landmarks_cam()
            state = motion, offset_s, estimator.at_rest, landmarks
            earlier.append(EarlierFrame(stamp_ns, frame, tracks, *state))
    while earlier and earlier[-1].frame is None:  # a trajectory begins with a keyframe
        earlier.pop()
    return earlier[::-1]
