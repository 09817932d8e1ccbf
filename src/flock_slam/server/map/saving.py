"""The maps as the named arrays of `saved_columns`, and back.

Nothing that can be worked out again is saved: no index, no linked list, no merged-away point.
"""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.image_warp import fitted_camera
from flock_slam.geometry.matching import packed
from flock_slam.model.calibration import (
    WARP,
    CalibrationEstimate,
    DepthBias,
    extrinsics_before,
)
from flock_slam.model.errors import StoreError
from flock_slam.model.plausibility import MAX_INTRINSICS, flaw_of_rig
from flock_slam.model.rig import CAMERA_MODELS, ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import ImuSamples
from flock_slam.ranging import ledger
from flock_slam.server.map.atlas import Atlas, renumbered, reordered
from flock_slam.server.map.intrinsics import IntrinsicsCorrection
from flock_slam.server.map.observations import NONE
from flock_slam.server.map.run import Run
from flock_slam.server.map.saved_columns import COLUMNS as COLUMNS
from flock_slam.server.map.saved_columns import Arrays as Arrays
from flock_slam.server.map.saved_columns import check_columns, check_references, completed

Pairs = Sequence[Sequence[int]]  # of keyframes: one that recognised a place, and that place's

_NEGLIGIBLE_WARP = 2e-4  # half diagonals: under a tenth of a pixel at the working size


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
    saved = completed(saved)
    check_columns(saved)
    check_references(saved)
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
    return list(map(int, np.flatnonzero(completed(saved)["runs.lead"] == NONE)))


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
    has_imu = bool(completed(saved)["runs.has_imu"][run])
    return Rig((mount,), ImuNoise(*saved["runs.imu_noise"][run].tolist()), has_imu)


def calibrated_camera(saved: Arrays, run: int) -> Camera:
    """The camera that `rig_of` gives, as an inertial run's map has refined it."""
    terms = completed(saved)["runs.calibration"][run, WARP]
    given = rig_of(saved, run).cameras[0].camera
    return given if np.abs(terms).max() < _NEGLIGIBLE_WARP else fitted_camera(given, terms)


def correction_of(saved: Arrays, run: int) -> IntrinsicsCorrection:
    """What has been applied to a run's features, on top of the camera that `rig_of` gives."""
    return IntrinsicsCorrection(*saved["runs.lens"][run].tolist())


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
