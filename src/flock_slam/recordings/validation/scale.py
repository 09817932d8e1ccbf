"""The unit of a baseline or of depth, held against the accelerometer's metres and each other."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.dense.stereo import stereo_pairs
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.depth.images import usual_unit_m
from flock_slam.recordings.depth.validation import UNIT_OPTION, UNITS_M
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.cameras import with_camera_at
from flock_slam.recordings.validation.matches import (
    fit_of,
    image_pairs,
    matched,
    placed,
    shared_stamps,
)
from flock_slam.recordings.validation.travel import Travel, depths_felt

Points = tuple[Array, Array]  # pixels (N, 2) in the first camera, and depths (N,) in metres

_WRONG = 3.0  # times; two seconds of travel give the scale to within a factor of about 1.5
_NEAR = 1.8  # times, within which an error is taken for a unit's
_APART = 1.3  # times, by which stereo and depth may differ
_LONG_BASELINE_M = 2.0
_NEIGHBOUR = 0.03  # of the image's width
_FEWEST_POINTS = 10
_GRID = 60  # depth pixels across and down
_BASELINE_UNITS = {10.0: "decimetres", 100.0: "centimetres", 1000.0: "millimetres"}


def with_scale_judged(recording: Recording, travels: Sequence[Travel] = ()) -> Recording:
    """The recording, corrected. `travels` are those that clearly agree with the accelerometer."""
    cameras = recording.rig.cameras[: recording.cameras]
    right = next((b for a, b in stereo_pairs(cameras) if not a), None)
    felt = [(each.stamp_ns, depths_felt(each, cameras[0].T_imu_cam[:3, 3])) for each in travels]
    if right is not None:
        seen = [(_by_stereo(recording, right, stamp_ns), points) for stamp_ns, points in felt]
        recording = _with_baseline(recording, right, _ratio(recording, seen))
    if recording.depth is not None:
        seen = [(_by_depth(recording, stamp_ns), points) for stamp_ns, points in felt]
        recording = _with_depth_unit(recording, _ratio(recording, seen))
    if right is not None and recording.depth is not None:
        stamps_ns = shared_stamps(recording, 0, right, 2).tolist()
        both = [(_by_depth(recording, ns), _by_stereo(recording, right, ns)) for ns in stamps_ns]
        if (ratio := _ratio(recording, both)) and _off_by(ratio) > _APART:
            recording.warnings.append(
                f"{recording.path}: its depth is {ratio:.3g} times that of its stereo pair; check "
                f"that the baseline is in metres, and set {UNIT_OPTION}"
            )
    return recording


def _with_baseline(recording: Recording, right: int, ratio: float | None) -> Recording:
    T_a_b = placed(recording, 0, right)[1]
    baseline_m = float(np.linalg.norm(T_a_b[:3, 3]))
    found = f"{recording.path}: the baseline of cam0 and cam{right} is given as {baseline_m:.3g} m"
    if ratio is None and baseline_m > _LONG_BASELINE_M:
        recording.warnings.append(f"{found}; if that is in centimetres, give it in metres")
    if ratio is None or _off_by(ratio) < _WRONG:
        return recording
    found += f", but the accelerometer shows it to be about {baseline_m / ratio:.2g} m"
    factor = next((each for each in _BASELINE_UNITS if _off_by(ratio / each) < _NEAR), None)
    if factor is None:
        recording.warnings.append(f"{found}; calibrate the pair again, in metres")
        return recording
    recording.warnings.append(
        f"{found}; it is taken as {_BASELINE_UNITS[factor]}; give it in metres"
    )
    T_a_b = transform(T_a_b[:3, :3], T_a_b[:3, 3] / factor)
    return with_camera_at(recording, right, recording.rig.cameras[0].T_imu_cam @ T_a_b)


def _with_depth_unit(recording: Recording, ratio: float | None) -> Recording:
    depth = recording.depth
    if depth is None or ratio is None or _off_by(ratio) < _WRONG:
        return recording
    unit_m = depth.unit_m or usual_unit_m(depth.depth.first())
    found = (
        f"{recording.path}: the depth unit is wrong: read as {unit_m:g} m a unit, depth is "
        f"{ratio:.2g} times what the accelerometer shows"
    )
    likely = [each for each in UNITS_M if _off_by(each * ratio / unit_m) < _NEAR]
    fix = f"give the metres in a unit as {UNIT_OPTION}"
    if len(likely) > 1:
        raise RecordingError(f"{found}; {fix}, such as {' or '.join(f'{x:g}' for x in likely)}")
    if not likely:
        recording.warnings.append(f"{found}; {fix}")
        return recording
    recording.warnings.append(f"{found}; it is taken as {likely[0]:g}; give that as {UNIT_OPTION}")
    return replace(recording, depth=replace(depth, unit_m=likely[0]))


def _off_by(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def _ratio(
    recording: Recording, seen: Sequence[tuple[Points | None, Points | None]]
) -> float | None:
    """The median of the first's depths over the second's, where they are of the same spot."""
    reach_px, ratios = _NEIGHBOUR * recording.rig.cameras[0].camera.width, []
    for points, others in seen:
        if points is not None and others is not None and len(points[0]):
            apart_px, nearest = cKDTree(points[0]).query(others[0])
            ratios += (points[1][nearest] / others[1])[apart_px < reach_px].tolist()
    return float(np.median(ratios)) if len(ratios) >= _FEWEST_POINTS else None


def _by_stereo(recording: Recording, right: int, stamp_ns: int) -> Points | None:
    cameras, T_a_b = placed(recording, 0, right)
    matches = matched(image_pairs(recording, 0, right, np.array([stamp_ns])), cameras, fine=True)
    if matches is None:
        return None
    depths_m = fit_of(matches, cameras, T_a_b).depths_m
    return matches.a[np.isfinite(depths_m)], depths_m[np.isfinite(depths_m)]


def _by_depth(recording: Recording, stamp_ns: int) -> Points | None:
    """The sensors' offset is left out, since depth may be in any unit; it moves a pixel little."""
    assert recording.depth is not None
    depth, first = recording.depth.bare(), recording.rig.cameras[0]
    nearest_ns = depth.depth.stamps_ns[[np.abs(depth.depth.stamps_ns - stamp_ns).argmin()]]
    if abs(nearest_ns[0] - stamp_ns) > NS_PER_S // 10:
        return None
    try:
        with closing(depth.frames(nearest_ns)) as frames:
            depth_m = next(frames).depth_m
    except RecordingError:
        return None
    spans = (np.linspace(0, size - 1, _GRID).astype(int) for size in depth_m.shape[::-1])
    pixels = np.reshape(np.meshgrid(*spans), (2, -1)).T
    rays = np.column_stack([depth.sensor.camera.undistort(pixels), np.ones(len(pixels))])
    R_cam_depth = (inverse(first.T_imu_cam) @ depth.sensor.T_body_depth)[:3, :3]
    points = (rays * depth_m[pixels[:, 1], pixels[:, 0], None]) @ R_cam_depth.T
    points = points[np.isfinite(points).all(axis=1) & (points[:, 2] > 0)]
    return first.camera.project(points), points[:, 2]
