"""A map file's arrays, and their checks. `COLUMNS` is what a file means, and only grows.

A reference is a row of the table that it names, and -1 is none.
"""

from collections.abc import Mapping

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import (
    SIZE,
)
from flock_slam.model.errors import StoreError
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.model.plausibility import MAX_INTRINSICS, are_poses, are_similarities
from flock_slam.ranging import ledger
from flock_slam.server.map.observations import NONE

Arrays = Mapping[str, Array]

COLUMNS: dict[str, tuple[str, tuple[int, ...]]] = {
    "runs.agent": ("<U64", ()),
    "runs.run_id": ("<u8", ()),
    "runs.map": ("<i4", ()),
    "runs.map_from_origin": ("<f8", (4, 4)),
    "runs.camera_model": ("<U32", ()),
    "runs.image_size": ("<i4", (2,)),
    "runs.intrinsics": ("<f8", (MAX_INTRINSICS,)),  # fx, fy, cx, cy, the distortion, then zeros
    "runs.intrinsics_count": ("<i4", ()),
    "runs.imu_from_camera": ("<f8", (4, 4)),
    "runs.imu_noise": ("<f8", (4,)),
    "runs.accel_spectrum": ("<f8", (3, 3)),  # of the noise, as learnt in flight
    "runs.time_offset_s": ("<f8", ()),
    "keyframes.run": ("<i4", ()),  # a run's keyframes are in order of sequence, from 0
    "keyframes.stamp_ns": ("<i8", ()),
    "keyframes.culled": ("|b1", ()),  # then it has no features,
    "keyframes.anchor": ("<i4", ()),  # and its state moves with that of this living keyframe
    "keyframes.at_rest": ("|b1", ()),
    "keyframes.map_from_imu": ("<f8", (4, 4)),
    "keyframes.velocity": ("<f8", (3,)),
    "keyframes.bias": ("<f8", (6,)),
    "keyframes.odom_from_imu": ("<f8", (4, 4)),
    "keyframes.refined_odom_from_imu": ("<f8", (4, 4)),
    "keyframes.tracked_features": ("<i4", ()),  # these come first among its features
    "features.keyframe": ("<i4", ()),  # never decreasing
    "features.xy": ("<f4", (2,)),  # undistorted
    "features.sigma": ("<f4", ()),
    "features.descriptor": ("|u1", (DESCRIPTOR_BYTES,)),
    "features.point": ("<i4", ()),
    "features.earlier": ("<i4", ()),  # the same track in the run's keyframe before
    "points.map": ("<i4", ()),
    "points.position": ("<f8", (3,)),
    "points.depth_spread": ("<f4", ()),  # infinite while only the agent's word places it
    "imu.run": ("<i4", ()),
    "imu.stamp_ns": ("<i8", ()),
    "imu.gyro": ("<f4", (3,)),
    "imu.accel": ("<f4", (3,)),
    "frames.run": ("<i4", ()),
    "frames.stamp_ns": ("<i8", ()),
    "tracks.run": ("<i4", ()),  # the agent's ids for the tracked features of its newest keyframe
    "tracks.id": ("<u4", ()),
    "loops.keyframes": ("<i4", (2,)),
    "merges.keyframes": ("<i4", (2,)),
    "runs.has_imu": ("|b1", ()),  # if not, its map_from_origin also scales
    "runs.metric": ("|b1", ()),  # it gives its map a scale
    "runs.lens": ("<f8", (2,)),  # as `IntrinsicsCorrection`; features.xy has been corrected by it
    "keyframes.odom_scale": ("<f8", ()),  # the map's units in one of the odometry's
    "keyframes.size": ("<f8", ()),  # the length that counts as a metre in thresholds
    "poses.run": ("<i4", ()),  # one for each frame of a run with no IMU
    "poses.refined_odom_from_imu": ("<f8", (4, 4)),
    "images.keyframe": ("<i4", ()),  # increasing
    "images.size": ("<i4", ()),  # of its JPEG, which is the next so many of these bytes
    "jpegs.byte": ("|u1", ()),
    "runs.calibration": ("<f8", (SIZE,)),  # as in `model.calibration`; imu_from_camera includes it
    "runs.calibration_covariance": ("<f8", (SIZE, SIZE)),  # zero until it has been refined
    "runs.given_size": ("<i4", (2,)),  # of the camera's own images; zero if that is image_size
    "keyframes.extra_offset_s": ("<f8", ()),  # its time offset, less its run's
    "features.shift": ("<f2", (2,)),  # the part of xy that is its run's calibration
    # From format version 2. A run with a lead is of a further camera, and has no IMU samples or
    # frames of its own. Each of its keyframes comes after the lead's of the same stamp.
    "runs.lead": ("<i4", ()),
    "runs.camera": ("<i4", ()),  # its index in the rig
    "runs.measures_depth": ("|b1", ()),  # it has no IMU, and yet its odometry is in metres
    "runs.depth_bias": ("<f8", (2,)),  # as `DepthBias`; depths.inverse has been corrected by it
    "runs.baseline": ("<f8", (2,)),  # where its stereo partner is, or zeros
    "depths.feature": ("<i4", ()),  # increasing
    "depths.inverse": ("<f4", (2,)),  # an inverse depth, and one over its sigma
    **ledger.COLUMNS,
}
# The columns that a file may lack, and what each row then holds. A table with none has no rows.
_OPTIONAL: dict[str, object] = {
    "runs.has_imu": True,
    "runs.metric": True,
    "runs.lens": 0.0,
    "runs.calibration": 0.0,
    "runs.calibration_covariance": 0.0,
    "runs.given_size": 0,
    "keyframes.extra_offset_s": 0.0,
    "features.shift": 0.0,
    "keyframes.odom_scale": 1.0,
    "keyframes.size": 1.0,
    "runs.lead": NONE,
    "runs.baseline": 0.0,
    "runs.measures_depth": False,
    **dict.fromkeys(("runs.camera", "runs.depth_bias", "depths.feature", "depths.inverse"), 0),
    "poses.run": 0,
    "poses.refined_odom_from_imu": 0.0,
    **dict.fromkeys(("images.keyframe", "images.size", "jpegs.byte", *ledger.COLUMNS), 0),
}


def completed(saved: Arrays) -> Arrays:
    rows = {name.split(".")[0]: column.shape[:1] for name, column in saved.items()}
    lacking = {}
    for name in _OPTIONAL.keys() - saved.keys():
        dtype, shape = COLUMNS[name]
        lacking[name] = np.full(rows.get(name.split(".")[0], (0,)) + shape, _OPTIONAL[name], dtype)
    return {**saved, **lacking}


def check_columns(saved: Arrays) -> None:
    lengths: dict[str, int] = {}
    for name, (dtype, shape) in COLUMNS.items():
        column = saved.get(name)
        if column is None or column.dtype != dtype or column.shape[1:] != shape or not column.ndim:
            raise StoreError(f"{name} is missing or of the wrong type")
        if lengths.setdefault(name.split(".")[0], len(column)) != len(column):
            raise StoreError(f"{name} has the wrong length")
        if column.dtype.kind == "f" and not _is_sound(name, column):
            raise StoreError(f"{name} holds an impossible value")


def _is_sound(name: str, column: Array) -> bool:
    if name == "points.depth_spread":
        return True
    if name in ("runs.calibration", "keyframes.extra_offset_s"):
        return bool((np.abs(column) < 100.0).all())
    if name == "runs.depth_bias":
        return bool((np.abs(column) < (1e3, 0.9)).all())
    if name == "runs.lens":
        return bool((np.abs(column) < 0.9).all())
    if name == "runs.map_from_origin":
        return are_similarities(column)
    if name in ("keyframes.odom_scale", "keyframes.size") and not (column > 0).all():
        return False
    return are_poses(column) if column.shape[1:] == (4, 4) else bool(np.isfinite(column).all())


def check_references(saved: Arrays) -> None:
    """The kernels check no index, so every one is checked here."""
    runs, keyframes = len(saved["runs.map"]), len(saved["keyframes.run"])
    observers, points = saved["features.keyframe"].astype(np.int64), saved["features.point"]
    ranges = {
        **dict.fromkeys(("keyframes.run", "imu.run", "frames.run", "tracks.run"), (0, runs)),
        **dict.fromkeys(("runs.map", "points.map", "poses.run"), (0, runs)),
        **dict.fromkeys(("loops.keyframes", "merges.keyframes"), (0, keyframes)),
        "keyframes.anchor": (NONE, keyframes),
        "ranges.radios": (0, len(saved["radios.name"])),
        "features.keyframe": (0, keyframes),
        "images.keyframe": (0, keyframes),
        "images.size": (0, len(saved["jpegs.byte"]) + 1),
        "features.point": (NONE, len(saved["points.map"])),
        "features.earlier": (NONE, len(observers)),
        "depths.feature": (0, len(observers)),
        "runs.lead": (NONE, runs),
    }
    for name, (first, end) in ranges.items():
        if ((saved[name] < first) | (saved[name] >= end)).any():
            raise StoreError(f"{name} refers to something that is not there")
    observations = (observers * len(saved["points.map"]) + points)[points != NONE]
    tracked = saved["keyframes.tracked_features"]
    if (
        (np.diff(observers) < 0).any()
        or len(np.unique(observations)) < len(observations)
        or saved["keyframes.culled"][observers].any()
        or (saved["features.sigma"] <= 0).any()
        or ((tracked < 0) | (tracked > np.bincount(observers, minlength=keyframes))).any()
    ):
        raise StoreError("its features do not fit its keyframes")
    if (
        saved["images.size"].sum() != len(saved["jpegs.byte"])
        or saved["keyframes.culled"][saved["images.keyframe"]].any()
    ):
        raise StoreError("its images do not fit its keyframes")
