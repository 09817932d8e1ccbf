"""The zero-velocity update: at rest, images give no parallax, and the IMU alone would drift."""

import numpy as np

from flock_slam.agent.msckf.state import FIRST_CLONE, MOTION, VELOCITY, FilterState
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import hat, log_so3

_REST_SPEED_SIGMA = 0.005  # m/s
_REST_POSE_SIGMAS = np.array([1e-3] * 3 + [2e-3] * 3)  # rad, m: what vibration leaves
_MAX_REST_SPEED = 0.1  # m/s; a distant scene looks still from a moving camera too
# Motion begins before images show it, and meanwhile is mistaken for accelerometer bias. So the
# end of a rest adds this much uncertainty: rotation, velocity, position, then the biases.
_LIFT_OFF_SIGMAS = np.repeat([0.0, 0.015, 0.0, 0.0, 0.01], 3)


def velocity_rows(state: FilterState) -> tuple[Array, Array]:
    """The whitened Jacobian and residual of a velocity that is measured as zero."""
    H = np.zeros((3, len(state.P)))
    H[:, VELOCITY] = np.eye(3) / _REST_SPEED_SIGMA
    return H, -state.motion.v / _REST_SPEED_SIGMA


class ZeroVelocity:
    """`resting_slot` is the clone at which the present rest began, once one has been kept."""

    def __init__(self, state: FilterState) -> None:
        self._state = state
        self.at_rest = False
        self.resting_slot: int | None = None

    def update(self, looks_still: bool) -> None:
        """Decide whether the newest clone is at rest, and if so correct the state by that."""
        was_at_rest, self.at_rest = self.at_rest, looks_still and self._hold()
        if was_at_rest and not self.at_rest:
            self._state.P[MOTION, MOTION] += np.diag(_LIFT_OFF_SIGMAS**2)
        if not self.at_rest:
            self.resting_slot = None

    def note_kept_clone(self) -> None:
        """The newest clone stays in the window, so a rest can be held to it."""
        if self.at_rest:
            self.resting_slot = self._state.newest

    def _hold(self) -> bool:
        """Hold velocity at zero, and the pose where it came to rest, if the state allows that."""
        state = self._state
        speed = state.motion.v
        spread = state.P[VELOCITY, VELOCITY] + np.eye(3) * (_MAX_REST_SPEED / 4) ** 2
        if speed @ np.linalg.solve(spread, speed) > 4**2:
            return False
        H, residual = velocity_rows(state)
        if self.resting_slot is not None:
            then, now = state.clones[self.resting_slot], state.clones[state.newest]
            moved = np.concatenate([log_so3(now[:3, :3] @ then[:3, :3].T), (now - then)[:3, 3]])
            J = np.eye(6)
            J[3:, :3] = -hat(now[:3, 3])
            H_pose = np.zeros((6, len(state.P)))
            for slot, sign in ((state.newest, 1.0), (self.resting_slot, -1.0)):
                at = FIRST_CLONE + 6 * slot
                H_pose[:, at : at + 6] = sign * J / _REST_POSE_SIGMAS[:, None]
            if np.all(np.abs(moved) < 3 * _REST_POSE_SIGMAS):
                H, residual = (
                    np.vstack([H, H_pose]),
                    np.append(residual, -moved / _REST_POSE_SIGMAS),
                )
            else:
                self.resting_slot = None  # it is creeping; rest anew from here
        HP = H @ state.P
        state.update(HP, HP @ H.T + np.eye(len(H)), residual)
        return True
