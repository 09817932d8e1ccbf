"""What a node's parameters say of its rig."""

from pathlib import Path

from flock_slam.recordings.calibration import Calibration, read_calibration
from flock_slam.recordings.calibration.values import Section
from flock_slam.ros.options import RigOptions, transform_of


def calibration_of(options: RigOptions) -> Calibration:
    calibration = read_calibration([Path(each).expanduser() for each in options.calibration])
    if (T_imu_cam := transform_of(options.imu_from_camera)) is not None:
        calibration.chains.append([Section({"T_imu_cam": T_imu_cam.tolist()}, "imu_from_camera")])
    return calibration
