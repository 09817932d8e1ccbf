"""Mistakes that would give a mesh that is wrong rather than none: units, and inverted poses."""

from dataclasses import replace

import numpy as np

from flock_slam.dense.agreement import ViewPair, agreement, is_usual_depth, median_depth
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.depth.images import usual_unit_m
from flock_slam.recordings.depth.recording import DepthRecording

# Millimetres, TUM's, metres, the finer units of RealSense cameras, centimetres.
UNITS_M = (0.001, 0.0002, 1.0, 0.00025, 0.0001, 0.01)
UNIT_OPTION = "depth_unit in --depth-calibration"  # how `run` is told
_PAIRS = 10
_BASELINE = 0.12  # of the usual depth: enough to show scale, while the views still overlap
_GOOD, _POOR = 0.6, 0.25  # shares of points that agree
_CLEARLY_BETTER = 0.25
_FARTHEST_USUAL_CM = 600.0  # a smaller figure may be in either unit


def check_depth(
    recording: DepthRecording,
    path: Trajectory | None,
    unit_is_given: bool,
    option: str = "--depth-unit",
) -> None:
    """Refuse a unit that is evidently wrong; if the user gave it, only warn.

    `path` holds the body's poses at some of the images' stamps, if they can be relied on.
    """
    stamps_ns = recording.depth.stamps_ns if path is None else path.stamps_ns
    starts = np.unique(np.linspace(0, len(stamps_ns) - 1, _PAIRS + 1).astype(int))
    images = _read(recording, stamps_ns[starts])
    median_m = median_depth(list(images.values()))
    if np.isnan(median_m):
        raise RecordingError(
            f"{recording.path}: the depth images hold only zero or NaN; check the camera's driver"
        )
    unit_m = recording.unit_m or usual_unit_m(recording.depth.first())
    scales = [u / unit_m for u in UNITS_M if is_usual_depth(median_m * u / unit_m)]
    pairs = [] if path is None else _pairs(recording, path, starts, images, median_m)
    camera = recording.sensor.camera
    own = np.nan_to_num(agreement(camera, pairs), nan=-1.0)
    shares = np.nan_to_num([agreement(camera, pairs, scale) for scale in scales], nan=0.0)
    problem = None
    # Views of a flat wall that do not overlap would agree at any scale that made them.
    judged = own >= 0 or not is_usual_depth(median_m)
    if judged and len(shares) and shares.max() > max(_GOOD, own + _CLEARLY_BETTER):
        problem = (
            f"read as {unit_m:g} m a unit, the depth images disagree with the poses; if the poses "
            f"are in metres, give {option} {unit_m * scales[shares.argmax()]:g}"
        )
    elif not is_usual_depth(median_m) and not (unit_is_given and own > _GOOD):
        likely = f", such as {unit_m * scales[0]:g}" if scales else ""
        problem = (
            f"read as {unit_m:g} m a unit, the usual depth is {median_m:.3g} m; give the metres "
            f"in a unit with {option}{likely}"
        )
    elif own < _GOOD and pairs:
        recording.warnings.extend(_doubts(recording, pairs, float(own)))
    if problem and not unit_is_given:
        raise RecordingError(f"{recording.path}: the depth unit seems wrong: {problem}")
    if problem:
        recording.warnings.append(f"the depth unit seems wrong: {problem}")


def with_millimetres_found(recording: DepthRecording) -> DepthRecording:
    """Floats should be metres, but some drivers and converters leave them in millimetres."""
    if recording.unit_m or recording.depth.first().dtype == np.uint16:
        return recording
    stamps_ns = recording.depth.stamps_ns
    images = _read(recording, np.unique(stamps_ns[[0, len(stamps_ns) // 2, -1]]))
    median = median_depth(list(images.values()))
    if not (median > _FARTHEST_USUAL_CM and is_usual_depth(median / 1000)):
        return recording
    recording.warnings.append(
        f"{recording.path}: the depth unit is wrong: its floats are typically {median:.0f}, so "
        f"they are taken as millimetres; publish metres, or give {UNIT_OPTION}"
    )
    return replace(recording, unit_m=0.001)


def _doubts(recording: DepthRecording, pairs: list[ViewPair], own: float) -> list[str]:
    T = recording.sensor.T_body_depth
    turned = [
        pair._replace(T_a=T @ inverse(pair.T_a) @ T, T_b=T @ inverse(pair.T_b) @ T)
        for pair in pairs
    ]
    if agreement(recording.sensor.camera, turned) > max(_GOOD, own + _CLEARLY_BETTER):
        return ["the poses seem to be world-to-camera; invert them, or the surface is wrong"]
    if 0 <= own < _POOR:
        return [
            f"only {own:.0%} of the depth agrees from one view to the next; check the depth unit, "
            "the intrinsics, and that the poses are in metres and of the optical frame (z ahead, "
            "y down) unless --calibration gives its extrinsics"
        ]
    return []


def _read(recording: DepthRecording, stamps_ns: Array) -> dict[int, Array]:
    return {frame.stamp_ns: frame.depth_m for frame in recording.bare().frames(stamps_ns)}


def _pairs(
    recording: DepthRecording,
    path: Trajectory,
    starts: Array,
    images: dict[int, Array],
    median_m: float,
) -> list[ViewPair]:
    """Each start with the first view after it that has moved enough, or else the farthest."""
    poses, ends = path.poses @ recording.sensor.T_body_depth, {}
    baseline_m = _BASELINE * float(np.clip(median_m, 1.0, 3.0))  # the unit is not yet known
    for start in starts[:-1].tolist():
        moved_m = np.linalg.norm(poses[start + 1 :, :3, 3] - poses[start, :3, 3], axis=1)
        ends[start] = start + 1 + int(np.argmax(np.minimum(moved_m, baseline_m)))
    try:
        images = images | _read(recording, np.unique(path.stamps_ns[list(ends.values())]))
    except RecordingError:
        return []
    stamps = path.stamps_ns.tolist()
    return [
        ViewPair(images[stamps[a]], images[stamps[b]], poses[a], poses[b])
        for a, b in ends.items()
        if stamps[a] in images and stamps[b] in images
    ]
