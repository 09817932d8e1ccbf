"""What one UAV of a stereo pair did, frame by frame."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.pair.stereo.uav import StereoOutput


@dataclass
class StereoLog:
    """The lists have an entry for each frame that got a pose. A baseline is 0 while alone."""

    name: str
    stamps_ns: list[int] = field(default_factory=list)
    poses: list[Array] = field(default_factory=list)
    setpoints: list[Array] = field(default_factory=list)
    depths_m: list[float] = field(default_factory=list)
    baselines_m: list[float] = field(default_factory=list)
    frames: int = 0
    first_ns: int = 0
    last_ns: int = 0
    bytes_sent: int = 0
    cpu_s: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    truth: Trajectory | None = None

    def add(
        self, frame_ns: int, output: StereoOutput | None, sent: int, warnings: list[str]
    ) -> None:
        self.first_ns, self.last_ns = self.first_ns if self.frames else frame_ns, frame_ns
        self.frames, self.bytes_sent = self.frames + 1, self.bytes_sent + sent
        self.warnings += warnings
        if output is not None:
            self.stamps_ns.append(output.odometry.stamp_ns)
            self.poses.append(output.odometry.T_odom_imu)
            self.setpoints.append(output.setpoint.pose)
            self.depths_m.append(output.depth_m)
            apart = output.body.position - (output.peer or output.body).position
            self.baselines_m.append(float(np.linalg.norm(apart)))

    @property
    def seconds(self) -> float:
        return max((self.last_ns - self.first_ns) / NS_PER_S, 1e-3)

    @property
    def live(self) -> Trajectory:
        return Trajectory(np.array(self.stamps_ns, np.int64), np.reshape(self.poses, (-1, 4, 4)))

    @property
    def commanded(self) -> Trajectory:
        return Trajectory(self.live.stamps_ns, np.reshape(self.setpoints, (-1, 4, 4)))
