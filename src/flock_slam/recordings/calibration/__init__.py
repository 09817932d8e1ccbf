"""Rigs from calibration files of any dialect, and to Kalibr's."""

from flock_slam.recordings.calibration.files import (
    LONGEST_TIMESHIFT_S,
    Calibration,
    camera_keys,
    noise_keys,
    read_calibration,
    read_rig,
    write_kalibr,
)

__all__ = [
    "LONGEST_TIMESHIFT_S",
    "Calibration",
    "camera_keys",
    "noise_keys",
    "read_calibration",
    "read_rig",
    "write_kalibr",
]
