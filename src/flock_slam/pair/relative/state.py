"""The filter's state, and the layout of its error.

Lengths are in a unit of the state's own, and `scale` says how many make a metre. Images then say
nothing of `scale`, and odometry is linear in it, so a wrong first distance does no harm. The unit
is the baseline: `baseline` is its bearing, and `scale` its inverse distance. Only while the UAVs
are too close for a bearing does the unit stay as it was, so that they can pass through zero.
"""

from dataclasses import dataclass

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import exp_so3

BASELINE, SCALE, ROTATION, RATIO = slice(0, 3), 3, slice(4, 7), 7
HEAD = 8  # entries before the landmarks
LANDMARK = 5  # entries of each: x and y, inverse depth, and an offset
INVERSE_DEPTH = 2


@dataclass(frozen=True)
class State:
    """B's camera in A's, and the landmarks (N, 5).

    A landmark is its undistorted `xy` in A, its inverse depth there, and how far B's track lies
    from where B sees A's point: two trackers never hold quite the same spot of a corner. B's
    odometry must be multiplied by 1 + `ratio` to agree with A's.
    """

    baseline: Array
    scale: float
    R_a_b: Array
    ratio: float
    landmarks: Array

    @property
    def size(self) -> int:
        return HEAD + self.landmarks.size

    @property
    def rays(self) -> Array:
        """(x, y, 1) of each landmark."""
        return rays_of(self.landmarks[:, :2])

    @property
    def inverse_depths(self) -> Array:
        return self.landmarks[:, INVERSE_DEPTH]

    @property
    def head(self) -> "State":
        """The state without its landmarks."""
        return State(self.baseline, self.scale, self.R_a_b, self.ratio, self.landmarks[:0])

    def moved(self, error: Array) -> "State":
        """The state plus an error. That of the rotation is about A's axes."""
        return State(
            self.baseline + error[BASELINE],
            self.scale + float(error[SCALE]),
            exp_so3(error[ROTATION].copy()) @ self.R_a_b,
            self.ratio + float(error[RATIO]),
            self.landmarks + error[HEAD:].reshape(-1, LANDMARK),
        )


@dataclass(frozen=True)
class Observations:
    """Where A and then B see some points, `xy` (N, 4), and the size of a pixel there (N, 4)."""

    xy: Array
    pixel_sizes: Array

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, which: Array) -> "Observations":
        return Observations(self.xy[which], self.pixel_sizes[which])


@dataclass(frozen=True)
class Noise:
    """Standard deviations. Those `a_root_s` are of random walks, after one second."""

    step_m_a_root_s: float = 0.012  # of each odometry, along each axis
    step_share_a_root_s: float = 0.02  # more of it for each m/s flown
    turn_rad_a_root_s: float = 0.002
    scale_share: float = 0.025  # how far an odometry's scale is off, for seconds on end
    scale_memory_s: float = 10.0
    corner_px: float = 0.3  # from one image to the next
    slide_px_a_root_s: float = 0.8  # a track's creep over what it follows
    offset_px: float = 0.8  # between the spots that the two trackers hold
    offset_memory_s: float = 4.0
    calibration_rad: float = 0.0015  # what two calibrations leave in the pose, whatever is seen
    calibration_m: float = 0.003

    @property
    def match_sigma_px(self) -> float:
        """Of a true match's distance from its epipolar line."""
        return float(np.sqrt(self.offset_px**2 + 2.0 * self.corner_px**2))

    @property
    def match_px(self) -> float:
        """How far from that line it may lie."""
        return 2.5 * self.match_sigma_px


def rays_of(xy: Array) -> Array:
    """(x, y, 1) for each of `xy` (N, 2)."""
    rays = np.ones((len(xy), 3))
    rays[:, :2] = xy
    return rays
