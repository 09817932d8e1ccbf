"""The truth and the IMU of real flights, found by name."""

from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import ImuSamples, Trajectory
from flock_slam.recordings.formats.euroc import euroc_root, read_imu
from flock_slam.recordings.formats.kitti import read_kitti_truth
from flock_slam.recordings.opening import read_truth
from flock_slam.sim.flights import START_NS
from flock_slam.sim.rigs import R_FORWARD_CAM


def read_recorded(
    folder: Path | None, name: str, warnings: list[str], T_imu_cam: Array | None = None
) -> tuple[Trajectory, ImuSamples | None]:
    """The flight in `folder`/`name`, or in the only `name`_* there, such as MH_01_easy.

    It is a EuRoC folder, whose images are not needed, or holds `groundtruth.tum` and perhaps
    `imu.csv`, gzipped or not. A KITTI sequence has the poses of a camera, which is at `T_imu_cam`.
    """
    if folder is None:
        raise RecordingError(
            f"{name} is a real flight; name the folder that holds it with --motion"
        )
    flight = find_flight(folder, name)
    if driven := read_kitti_truth(flight / "image_0", warnings):
        T_level_first = transform(R_FORWARD_CAM, np.zeros(3))
        T_cam_imu = inverse(T_level_first if T_imu_cam is None else T_imu_cam)
        poses = T_level_first @ driven.poses @ T_cam_imu
        return Trajectory(driven.stamps_ns + START_NS, poses), None
    root = euroc_root(flight)
    truth = flight if root else _first(flight, "groundtruth.tum")
    if truth is None:
        raise RecordingError(
            f"{flight} holds neither mav0 nor groundtruth.tum, nor KITTI's poses; check --motion"
        )
    imu = _first(root / "imu0", "data.csv") if root else _first(flight, "imu.csv")
    trajectory = read_truth(truth, warnings)
    if len(trajectory) < 10:
        raise RecordingError(f"{truth} has only {len(trajectory)} poses; give a whole flight's")
    return trajectory, read_imu(imu, warnings) if imu else None


def find_flight(folder: Path, name: str) -> Path:
    """`folder`/`name`, or else the only folder there that is called `name`_something."""
    if (folder / name).is_dir():
        return folder / name
    found = [path for path in folder.glob("*_*") if path.name.startswith(f"{name}_")]
    found = [path for path in found if path.is_dir()]
    if len(found) != 1:
        raise RecordingError(f"{folder} has {len(found)} folders named {name} or {name}_*, not one")
    return found[0]


def _first(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)
