"""Read a saved map: python read_map.py out/hall/map.flock"""

import sys

import numpy as np

from flock_slam import open_map

saved = open_map(sys.argv[1])
unit = "m" if saved.metric else "units"
print(f"map {saved.map_id} has {len(saved.points)} points and {len(saved.merges)} merge(s)")

for name, trajectory in saved.trajectories.items():
    length = np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1).sum()
    T_map_cam = trajectory.poses[-1] @ saved.T_imu_cam[name]
    nearest = np.linalg.norm(saved.points - T_map_cam[:3, 3], axis=1).min(initial=np.inf)
    print(f"{name} flew {length:.2f} {unit}, and ended {nearest:.2f} {unit} from the nearest point")
