"""A level vehicle whose velocity follows its commands with a lag, as a multicopter's does."""

import numpy as np

from flock_slam.geometry.lie import transform, yaw_rotation

STEP_S, STEP_NS = 0.02, 20_000_000
_LAG_S = 0.33


class Vehicle:
    def __init__(self, position=(0.0, 0.0, 0.0), yaw_rad=0.0):
        self.position, self.yaw_rad, self.stamp_ns = np.array(position, float), yaw_rad, 10**9
        self.velocity, self._yaw_rate = np.zeros(3), 0.0

    @property
    def pose(self):
        return transform(yaw_rotation(self.yaw_rad), self.position)

    def step(self, twist):
        """With no twist, its motors are off."""
        self.stamp_ns += STEP_NS
        if twist is not None:
            self.velocity += (self.pose[:3, :3] @ twist[:3] - self.velocity) * STEP_S / _LAG_S
            self._yaw_rate += (twist[5] - self._yaw_rate) * STEP_S / _LAG_S
            self.position = self.position + self.velocity * STEP_S
            self.yaw_rad += self._yaw_rate * STEP_S
