"""Faults between the cameras of a rig: swapped or copied images, a wrong baseline, lost frames."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from flock_slam.dense.stereo import stereo_pairs
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.matches import (
    Fit,
    Matches,
    are_copies,
    fit_of,
    image_pairs,
    matched,
    placed,
    shared_stamps,
)

_GLANCE, _CLOSE_LOOK = 3, 8  # pairs of images
_SUSPECT_PX, _WRONG_PX = 1.0, 20.0  # of epipolar error; a good calibration leaves 0.1 to 0.3
_BEHIND = 0.3  # of the matches; noise and a slight turn put only the farthest there
_SHORTEST_BASELINE_M = 0.005
_BETTER = 0.7  # times the error, by which another fault must fit better than swapped images
_LONGEST_PAUSE_S = {"image": 0.2, "depth image": 1.0}
_MISSING_SHARE, _MISSING_ALWAYS_BORNE = 0.02, 3


@dataclass(frozen=True)
class Overlap:
    """Two cameras that face the same way, as they will be used. With too few matches, no `fit`."""

    a: int
    b: int
    baseline_m: float
    fit: Fit | None


def with_cameras_judged(
    recording: Recording, close: bool = False
) -> tuple[Recording, list[Overlap]]:
    """The recording, corrected. Unless `close`, one glance decides whether to take a close look."""
    pairs, overlaps = stereo_pairs(recording.rig.cameras[: recording.cameras]), []
    for a, b in combinations(range(recording.cameras), 2):
        images = image_pairs(recording, a, b, shared_stamps(recording, a, b, _GLANCE))
        if are_copies(images):
            raise RecordingError(
                f"{recording.path}: cam{a} and cam{b} hold the same images; record each camera's "
                "own, or name another with --image-topic"
            )
        if (a, b) not in pairs:
            continue
        cameras, T_a_b = placed(recording, a, b)
        baseline_m = _baseline_m(recording, a, b)
        matches = None if close else matched(images, cameras, fine=False)
        fit = matches and fit_of(matches, cameras, T_a_b)
        if not (matches and fit and _is_sound(fit, matches)):
            images = image_pairs(recording, a, b, shared_stamps(recording, a, b, _CLOSE_LOOK))
            if matches := matched(images, cameras, fine=True):
                recording, fit = _judged(recording, a, b, matches)
        overlaps.append(Overlap(a, b, baseline_m, fit or None))
    return recording, overlaps


def _baseline_m(recording: Recording, a: int, b: int) -> float:
    baseline_m = float(np.linalg.norm(placed(recording, a, b)[1][:3, 3]))
    if baseline_m < _SHORTEST_BASELINE_M:
        raise CalibrationError(
            f"{recording.path}: the calibration gives cam{a} and cam{b} a baseline of "
            f"{1000 * baseline_m:.2g} mm; give each camera's own place, in metres"
        )
    return baseline_m


def _is_sound(fit: Fit, matches: Matches) -> bool:
    return fit.error_px < _SUSPECT_PX * matches.pixel_px and fit.behind < _BEHIND


def _judged(recording: Recording, a: int, b: int, matches: Matches) -> tuple[Recording, Fit]:
    (cameras, T_a_b), source = placed(recording, a, b), recording.path
    fit = fit_of(matches, cameras, T_a_b)
    if _is_sound(fit, matches):
        return recording, fit
    exchanged = fit_of(replace(matches, a=matches.b, b=matches.a), cameras, T_a_b)
    T_reversed, reversed_fit = min(
        ((T, fit_of(matches, cameras, T)) for T in _reversals(T_a_b)), key=lambda x: x[1].error_px
    )
    same_size = len({(each.width, each.height) for each in cameras}) == 1
    if _is_sound(reversed_fit, matches) and not (
        same_size
        and exchanged.behind < _BEHIND
        and _BETTER * exchanged.error_px <= reversed_fit.error_px
    ):
        recording.warnings.append(
            f"{source}: the calibration puts cam{b} on the wrong side of cam{a}, so their "
            "transform was inverted; correct it in the file"
        )
        return with_camera_at(
            recording, b, recording.rig.cameras[a].T_imu_cam @ T_reversed
        ), reversed_fit
    if same_size and _is_sound(exchanged, matches):
        recording.warnings.append(
            f"{source}: left and right are swapped: the images of cam{a} fit the calibration of "
            f"cam{b} and the reverse, so they were exchanged; swap the topics or folders, or check "
            "the sign of the baseline"
        )
        return _exchanged(recording, a, b), exchanged
    if fit.behind > _BEHIND:
        raise CalibrationError(
            f"{source}: {fit.behind:.0%} of what cam{a} and cam{b} both see lies behind them, by "
            "the calibration; left and right may be swapped; if not, calibrate the pair again"
        )
    problem = (
        f"{source}: the epipolar error of cam{a} and cam{b} is {fit.error_px:.1f} pixels, where a "
        "good calibration leaves 0.3; calibrate the pair again, and check that it is triggered "
        "together and that its images are raw or rectified as the calibration says"
    )
    if fit.error_px > _WRONG_PX * matches.pixel_px:
        raise CalibrationError(problem)
    recording.warnings.append(problem)
    return recording, fit


def _reversals(T_a_b: Array) -> list[Array]:
    """The transform the other way round, and with only its baseline so."""
    return [inverse(T_a_b), transform(T_a_b[:3, :3], -T_a_b[:3, 3])]


def with_camera_at(recording: Recording, index: int, T_imu_cam: Array) -> Recording:
    cameras = list(recording.rig.cameras)
    cameras[index] = replace(cameras[index], T_imu_cam=T_imu_cam)
    return replace(recording, rig=replace(recording.rig, cameras=tuple(cameras)))


def _exchanged(recording: Recording, a: int, b: int) -> Recording:
    footage = list(recording.footage)
    footage[a], footage[b] = footage[b], footage[a]
    blind_ns = np.setdiff1d(recording.frame_stamps_ns, footage[0].stamps_ns)
    return replace(
        recording, read_images=footage[0].read, others=tuple(footage[1:]), blind_ns=blind_ns
    )


def note_outages(recording: Recording) -> None:
    """Warn of a camera that stops, or often drops frames, while another goes on."""
    frames_ns = recording.frame_stamps_ns
    for index, footage in enumerate(recording.footage if recording.others else ()):
        missing = ~np.isin(frames_ns, footage.stamps_ns)
        _note_outage(recording, f"cam{index}", "image", missing, len(frames_ns))
    if recording.depth is not None:
        stamps_ns = recording.depth.depth.stamps_ns
        step_ns = np.median(np.diff(stamps_ns)) if len(stamps_ns) > 1 else 0
        first, end = (np.searchsorted(stamps_ns, frames_ns + x * step_ns) for x in (-1, 1))
        _note_outage(recording, "the depth camera", "depth image", first == end, np.inf)


def _note_outage(recording: Recording, name: str, kind: str, missing: Array, total: float) -> None:
    times_s = (recording.frame_stamps_ns - recording.frame_stamps_ns[0]) / NS_PER_S
    firsts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    spans_s = times_s[ends - 1] - times_s[firsts]
    stops = np.flatnonzero((spans_s > _LONGEST_PAUSE_S[kind]) & (ends - firsts > 3))
    if not len(stops) and missing.sum() <= max(_MISSING_ALWAYS_BORNE, _MISSING_SHARE * total):
        return
    shown = np.sort(stops[np.argsort(-spans_s[stops])[:2]])
    when = " and ".join(f"{times_s[firsts[i]]:.1f} to {times_s[ends[i] - 1]:.1f} s" for i in shown)
    recording.warnings.append(
        f"{recording.path}: {name} {f'stops from {when}' if when else 'drops frames'}, and has no "
        f"{kind} in {missing.sum()} of {len(missing)} frames; the agent goes on without it there"
    )
