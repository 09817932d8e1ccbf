"""The true poses of the vehicles' IMUs, kept for `flock-slam eval`. No other node sees them."""

from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flock_slam.gazebo.firefly import Topics
from flock_slam.geometry.lie import rotation_of, transform
from flock_slam.model.samples import Trajectory
from flock_slam.ros.gz_bridge.routes import Route
from flock_slam.runtime.outputs import write_trajectory


class TruthLog:
    """`names` gives the vehicle of each ROS topic that it wants: none, with no `folder`."""

    def __init__(self, routes: Sequence[Route], folder: Path | None) -> None:
        self._folder, self.names = folder, dict[str, str]()
        for route in routes if folder else ():
            name = route.ros_topic.lstrip("/").partition("/")[0]
            if route.kind == "Odometry" and route.ros_topic == Topics(name).imu_truth:
                self.names[route.ros_topic] = name
        self._rows = {topic: (array("q"), array("d")) for topic in self.names}

    def add(self, topic: str, stamp_ns: int, pose: Sequence[float]) -> None:
        """`pose` is x, y, z, qx, qy, qz, qw."""
        stamps_ns, poses = self._rows[topic]
        if not stamps_ns or stamp_ns > stamps_ns[-1]:
            stamps_ns.append(stamp_ns)
            poses.extend(pose)

    def write(self) -> None:
        for topic, (stamps_ns, poses) in self._rows.items():
            if self._folder and stamps_ns:
                rows = np.array(poses).reshape(-1, 7)
                truth = Trajectory(
                    np.array(stamps_ns), transform(rotation_of(rows[:, 3:]), rows[:, :3])
                )
                write_trajectory(self._folder, self.names[topic], "truth", truth)
