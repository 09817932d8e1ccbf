"""The maps as named arrays, and back. `COLUMNS` is what a map file means, so it only ever grows.

Nothing that can be worked out again is saved: no index, no linked list, no merged-away point.
A reference is a row of the table that it names, and -1 is none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.image_warp import fitted_camera
from flock_slam.geometry.matching import packed
from flock_slam.model.calibration import (
    SIZE,
    WARP,
    CalibrationEstimate,
    DepthBias,
    extrinsics_before,
)
from flock_slam.model.errors import StoreError
from flock_slam.model.messages import DESCRIPTOR_BYTES
from flock_slam.model.plausibility import MAX_INTRINSICS, are_poses, are_similarities, flaw_of_rig
from flock_slam.model.rig import CAMERA_MODELS, ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import ImuSamples
from flock_slam.ranging import ledger
from flock_slam.server.map.atlas import Atlas, renumbered, reordered
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.run import Run

Arrays = Mapping[str, Array]
Pairs = Sequence[Sequence[int]]  # of keyframes: one that recognised a place, and that place's

_NEGLIGIBLE_WARP = 2e-4  # half diagonals: under a tenth of a pixel at the working size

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


def arrays_of(
    atlas: Atlas, loops: Pairs, merges: Pairs, reported: ledger.Ledger
) -> dict[str, Array]:
    runs, k, f, p = atlas.runs, atlas.keyframes, atlas.features, atlas.points
    features, points = atlas.living_features(), p.observations > 0
    cameras = [run.rig.cameras[0].camera for run in runs]
    intrinsics = [[c.fx, c.fy, c.cx, c.cy, *c.distortion] for c in cameras]
    frames = [np.concatenate(run.frame_stamps_ns) for run in runs]
    poses = [np.concatenate([np.empty((0, 4, 4)), *run.frame_poses]) for run in runs]
    samples = [run.imu.samples[: 0 if run.lead else None] for run in runs]
    imu, ranged = ImuSamples.join(samples), np.flatnonzero(f.depth[features, 1] > 0)
    imaged = sorted(atlas.images)

    def owners(counts: list[int]) -> Array:
        return np.repeat(np.arange(len(runs)), np.array(counts, np.int64))

    values = {
        "runs.agent": [run.agent for run in runs],
        "runs.run_id": [run.run_id for run in runs],
        "runs.map": [run.map_id for run in runs],
        "runs.map_from_origin": [run.T_map_origin for run in runs],
        "runs.camera_model": [camera.model for camera in cameras],
        "runs.image_size": [(camera.width, camera.height) for camera in cameras],
        "runs.intrinsics": [np.pad(each, (0, MAX_INTRINSICS - len(each))) for each in intrinsics],
        "runs.intrinsics_count": list(map(len, intrinsics)),
        "runs.imu_from_camera": [run.T_imu_cam for run in runs],
        "runs.imu_noise": [astuple(run.rig.imu_noise) for run in runs],
        "runs.accel_spectrum": [run.accel_spectrum for run in runs],
        "runs.time_offset_s": [run.time_offset_s for run in runs],
        "keyframes.run": k.run,
        "keyframes.stamp_ns": k.stamp_ns,
        "keyframes.culled": ~k.alive,
        "keyframes.anchor": k.anchor,
        "keyframes.at_rest": k.at_rest,
        "keyframes.map_from_imu": k.T_map_imu,
        "keyframes.velocity": k.velocity,
        "keyframes.bias": k.bias,
        "keyframes.odom_from_imu": k.T_odom_imu,
        "keyframes.refined_odom_from_imu": k.T_chain_imu,
        "keyframes.tracked_features": k.track_count * k.alive,
        "features.keyframe": f.keyframe[features],
        "features.xy": f.xy[features],
        "features.sigma": f.sigma[features],
        "features.descriptor": f.descriptors[features].view(np.uint8),
        "features.point": renumbered(f.point[features], points),
        "features.earlier": reordered(f.earlier[features], features, len(f)),
        "points.map": p.map_id[points],
        "points.position": p.position[points],
        "points.depth_spread": np.where(np.abs(p.spread[points]) < 1e30, p.spread[points], np.inf),
        "imu.run": owners(list(map(len, samples))),
        "imu.stamp_ns": imu.stamps_ns,
        "imu.gyro": imu.gyro,
        "imu.accel": imu.accel,
        "frames.run": owners(list(map(len, frames))),
        "frames.stamp_ns": np.concatenate([np.empty(0, np.int64), *frames]),
        "tracks.run": owners([len(run.track_ids) for run in runs]),
        "tracks.id": np.concatenate([np.empty(0, np.uint32), *(run.track_ids for run in runs)]),
        "loops.keyframes": loops,
        "merges.keyframes": merges,
        "runs.has_imu": [run.rig.has_imu for run in runs],
        "runs.metric": [run.metric for run in runs],
        "runs.lens": [run.lens for run in runs],
        "keyframes.odom_scale": k.odom_scale,
        "keyframes.size": k.size,
        "poses.run": owners(list(map(len, poses))),
        "poses.refined_odom_from_imu": np.concatenate([np.empty((0, 4, 4)), *poses]),
        "images.keyframe": imaged,
        "images.size": [len(atlas.images[keyframe]) for keyframe in imaged],
        "jpegs.byte": np.frombuffer(b"".join(atlas.images[keyframe] for keyframe in imaged), "u1"),
        "runs.calibration": [run.calibration.correction for run in runs],
        "runs.calibration_covariance": [run.calibration.covariance for run in runs],
        "runs.given_size": [run.image_size for run in runs],
        "keyframes.extra_offset_s": k.offset_s - np.array([r.time_offset_s for r in runs])[k.run],
        "features.shift": f.shift[features],
        "runs.lead": [run.lead.index if run.lead else NONE for run in runs],
        "runs.camera": [run.camera for run in runs],
        "runs.measures_depth": [run.metric_odometry and not run.rig.has_imu for run in runs],
        "runs.depth_bias": [astuple(run.depth_bias) for run in runs],
        "runs.baseline": [run.baseline for run in runs],
        "depths.feature": ranged,
        "depths.inverse": f.depth[features[ranged]],
        **reported.arrays(),
    }
    return {
        name: np.array(values[name], dtype).reshape(-1, *shape)
        for name, (dtype, shape) in COLUMNS.items()
    }


def fill(atlas: Atlas, reported: ledger.Ledger, saved: Arrays) -> None:
    """Give an empty atlas the saved maps; `StoreError` if they contradict themselves."""
    saved = _completed(saved)
    _check_columns(saved)
    _check_references(saved)
    reported.restore(saved)
    atlas.runs += [_run_of(saved, index) for index in range(len(saved["runs.agent"]))]
    depths = np.zeros((len(saved["features.keyframe"]), 2), np.float32)
    depths[saved["depths.feature"]] = saved["depths.inverse"]
    atlas.add_keyframes(
        saved["keyframes.map_from_imu"].copy(),
        run=saved["keyframes.run"],
        lead=_join_rigs(atlas.runs, saved),
        stamp_ns=saved["keyframes.stamp_ns"],
        offset_s=saved["runs.time_offset_s"][saved["keyframes.run"]]
        + saved["keyframes.extra_offset_s"],
        alive=~saved["keyframes.culled"],
        anchor=saved["keyframes.anchor"],
        at_rest=saved["keyframes.at_rest"],
        velocity=saved["keyframes.velocity"],
        bias=saved["keyframes.bias"],
        T_odom_imu=saved["keyframes.odom_from_imu"],
        T_chain_imu=saved["keyframes.refined_odom_from_imu"],
        odom_scale=saved["keyframes.odom_scale"],
        size=saved["keyframes.size"],
        track_count=saved["keyframes.tracked_features"],
    )
    unobserved = np.empty((len(saved["points.map"]), 0), np.int64)
    places = saved["points.position"], saved["points.depth_spread"]
    atlas.add_points(saved["points.map"], unobserved, *places)
    atlas.restore_features(
        saved["features.point"].astype(np.int64),
        keyframe=saved["features.keyframe"],
        xy=saved["features.xy"],
        shift=saved["features.shift"],
        sigma=saved["features.sigma"],
        depth=depths,
        descriptors=packed(saved["features.descriptor"]),
        earlier=saved["features.earlier"],
    )
    for keyframe, jpeg in images_of(saved).items():
        atlas.add_image(keyframe, jpeg)


def trajectory_runs(saved: Arrays) -> list[int]:
    """The run of each of a result's trajectories. The others are further cameras'."""
    return list(map(int, np.flatnonzero(_completed(saved)["runs.lead"] == NONE)))


def images_of(saved: Arrays) -> dict[int, bytes]:
    """JPEGs by keyframe."""
    jpegs = np.split(saved["jpegs.byte"], np.cumsum(saved["images.size"]))
    return dict(zip(saved["images.keyframe"].tolist(), map(bytes, jpegs), strict=False))


def rig_of(saved: Arrays, run: int) -> Rig:
    model = str(saved["runs.camera_model"][run])
    if model not in CAMERA_MODELS:
        raise StoreError(f"its camera model {model!r} is unknown to this release")
    intrinsics = saved["runs.intrinsics"][run, : max(4, saved["runs.intrinsics_count"][run])]
    fx, fy, cx, cy, *distortion = intrinsics.tolist()
    width, height = saved["runs.image_size"][run].tolist()
    camera = CAMERA_MODELS[model](width, height, fx, fy, cx, cy, tuple(distortion))
    mount = MountedCamera(
        camera, saved["runs.imu_from_camera"][run].copy(), float(saved["runs.time_offset_s"][run])
    )
    has_imu = bool(_completed(saved)["runs.has_imu"][run])
    return Rig((mount,), ImuNoise(*saved["runs.imu_noise"][run].tolist()), has_imu)


def calibrated_camera(saved: Arrays, run: int) -> Camera:
    """The camera that `rig_of` gives, as an inertial run's map has refined it."""
    terms = _completed(saved)["runs.calibration"][run, WARP]
    given = rig_of(saved, run).cameras[0].camera
    return given if np.abs(terms).max() < _NEGLIGIBLE_WARP else fitted_camera(given, terms)


def correction_of(saved: Arrays, run: int) -> IntrinsicsCorrection:
    """What has been applied to a run's features, on top of the camera that `rig_of` gives."""
    return IntrinsicsCorrection(*saved["runs.lens"][run].tolist())


def _completed(saved: Arrays) -> Arrays:
    rows = {name.split(".")[0]: column.shape[:1] for name, column in saved.items()}
    lacking = {}
    for name in _OPTIONAL.keys() - saved.keys():
        dtype, shape = COLUMNS[name]
        lacking[name] = np.full(rows.get(name.split(".")[0], (0,)) + shape, _OPTIONAL[name], dtype)
    return {**saved, **lacking}


def _run_of(saved: Arrays, index: int) -> Run:
    def own(name: str) -> Array:
        return saved[name][saved[name.split(".")[0] + ".run"] == index]

    rig = rig_of(saved, index)
    if flaw := flaw_of_rig(rig):
        raise StoreError(f"a run has an impossible {flaw}")
    run = Run.of(index, str(saved["runs.agent"][index]), int(saved["runs.run_id"][index]), rig)
    run.map_id, run.time_offset_s = int(saved["runs.map"][index]), rig.cameras[0].time_offset_s
    correction, mounted = saved["runs.calibration"][index].copy(), run.calibration.given
    given = MountedCamera(mounted.camera, extrinsics_before(mounted.T_imu_cam, correction))
    covariance = saved["runs.calibration_covariance"][index].copy()
    run.calibration = CalibrationEstimate(given, correction, covariance, None)
    if (saved["runs.given_size"][index] > 0).all():
        run.image_size = tuple(saved["runs.given_size"][index].tolist())
    run.T_map_origin = saved["runs.map_from_origin"][index].copy()
    run.accel_spectrum = saved["runs.accel_spectrum"][index].copy()
    if not (np.linalg.eigvalsh(run.accel_spectrum) > 0).all():
        raise StoreError("a run has an impossible noise spectrum")
    run.keyframes = np.flatnonzero(saved["keyframes.run"] == index).tolist()
    run.frame_stamps_ns, run.track_ids = [own("frames.stamp_ns")], own("tracks.id")
    run.metric, run.lens = bool(saved["runs.metric"][index]), correction_of(saved, index)
    run.metric_odometry = rig.has_imu or bool(saved["runs.measures_depth"][index])
    run.baseline = saved["runs.baseline"][index].copy()
    run.depth_bias = DepthBias(*saved["runs.depth_bias"][index].tolist())
    run.frame_poses = [own("poses.refined_odom_from_imu")]
    if len(run.frame_poses[0]) != (0 if rig.has_imu else len(run.frame_stamps_ns[0])):
        raise StoreError("a run's frames and their poses differ in number")
    run.imu.extend(ImuSamples(own("imu.stamp_ns"), own("imu.gyro"), own("imu.accel")))
    if (
        not run.keyframes
        or own("keyframes.culled")[-1]
        or own("keyframes.tracked_features")[-1] != len(run.track_ids)
        or (np.diff(own("keyframes.stamp_ns")) <= 0).any()
    ):
        raise StoreError("a run's keyframes are missing or out of order")
    return run


def _join_rigs(runs: list[Run], saved: Arrays) -> Array:
    """Make each further camera's run follow its lead. Returns the lead of each keyframe."""
    stamps_ns, culled = saved["keyframes.stamp_ns"], saved["keyframes.culled"]
    leads = np.full(len(stamps_ns), NONE)
    for index in np.flatnonzero(saved["runs.lead"] != NONE).tolist():
        run, lead, camera = (
            runs[index],
            runs[saved["runs.lead"][index]],
            saved["runs.camera"][index],
        )
        rows = rows_in(stamps_ns[lead.keyframes], stamps_ns[run.keyframes])
        leads[run.keyframes] = own = np.array(lead.keyframes)[rows]
        if (
            lead.index >= index
            or lead.lead
            or camera < 1
            or camera in lead.followers
            or (rows < 0).any()
            or (culled[own] != culled[run.keyframes]).any()
        ):
            raise StoreError("a camera's keyframes do not fit those of its rig")
        run.follow(lead, int(camera))
    return leads


def _check_columns(saved: Arrays) -> None:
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


def _check_references(saved: Arrays) -> None:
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
