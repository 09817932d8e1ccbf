"""A calibration that was estimated in flight, as a file of Kalibr's form with uncertainties."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.calibration import LEVER, OFFSET, READOUT, TURN, WARP, CalibrationEstimate
from flock_slam.model.rig import MountedCamera
from flock_slam.recordings.calibration.files import READOUT_KEY, camera_keys, noise_keys

_STEP = 1e-4  # of a term of the warp
# The gyro is the ruler for focal length, and its own scale is taken as given.
_GYRO_SCALE_SIGMA = 0.003
_HEADER = (
    "# Estimated by {source}. To fly with it, give this file to --calibration.\n"
    "# `sigmas` are standard deviations; rotation and translation go by the IMU's axes.\n"
)


def write_estimate(path: Path, estimate: CalibrationEstimate, source: str) -> None:
    """One file with camera and IMU. `source` says what made the estimate."""
    mounted, sigmas = estimate.corrected(), estimate.sigmas
    camera = camera_keys(mounted, "distortion_coeffs")
    own = _intrinsics_sigmas(estimate)
    values: dict[str, Any] = {"cam0": camera}
    if estimate.imu_noise is None:
        del camera["timeshift_cam_imu"]
    else:
        focal = slice(-4, -2)  # some models put other numbers first
        own["intrinsics"][focal] = np.hypot(
            own["intrinsics"][focal], _GYRO_SCALE_SIGMA * np.array(camera["intrinsics"][focal])
        )
        camera["T_cam_imu"] = inverse(mounted.T_imu_cam).tolist()
        camera[READOUT_KEY] = float(mounted.readout_s)
        own |= {"rotation_deg": np.degrees(sigmas[TURN]), "translation": sigmas[LEVER]}
        own |= {"timeshift_cam_imu": sigmas[OFFSET], READOUT_KEY: sigmas[READOUT]}
        values["imu0"] = noise_keys(estimate.imu_noise)
    for index, (before, other) in enumerate(pairwise((mounted, *estimate.others)), 1):
        values[f"cam{index}"] = _further_keys(other, before, estimate.imu_noise is not None)
    camera["sigmas"] = {key: _rounded(each) for key, each in own.items()}
    text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None, width=1000)
    path.write_text(_HEADER.format(source=source) + text, encoding="utf-8")


def _further_keys(mounted: MountedCamera, before: MountedCamera, has_imu: bool) -> dict[str, Any]:
    keys = camera_keys(mounted, "distortion_coeffs")
    keys["T_cn_cnm1"] = (inverse(mounted.T_imu_cam) @ before.T_imu_cam).tolist()
    if has_imu:
        keys["T_cam_imu"] = inverse(mounted.T_imu_cam).tolist()
        keys[READOUT_KEY] = float(mounted.readout_s)
    else:
        del keys["timeshift_cam_imu"]
    return keys


def _intrinsics_sigmas(estimate: CalibrationEstimate) -> dict[str, Array]:
    """Those of the model's own numbers, through the fit that makes them from the warp."""

    def numbers(change: Array) -> dict[str, Any]:
        moved = replace(estimate, correction=estimate.correction + change)
        return camera_keys(moved.corrected(), "distortion_coeffs")

    steps = _STEP * np.eye(len(estimate.correction))[WARP]
    ends, sigmas = [(numbers(step), numbers(-step)) for step in steps], {}
    for key in ("intrinsics", "distortion_coeffs"):
        J = np.array([np.subtract(up[key], down[key]) for up, down in ends]) / (2 * _STEP)
        sigmas[key] = np.sqrt(np.abs((J * (estimate.covariance[WARP, WARP] @ J)).sum(axis=0)))
    return sigmas


def _rounded(values: Array) -> Any:
    return [_rounded(each) for each in values] if np.ndim(values) else float(f"{values:.2g}")
