"""How fast the camera turned at some moments of a recording, from its images alone."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import nearest_rotation
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.flow import STEP_NS, followed, new_corners, shrink_for, shrunk

_BURST = 5  # images in a row, so that most serve two pairs
_LONGEST_STEP_NS = 250_000_000
_CORNERS, _FEWEST_CORNERS = 80, 20
_FIXED_TIMES = (
    3  # different seconds; a far point straight ahead stays put too, but not in one place
)
_NOISE_PX = 0.15  # in the shrunk image


class Pair(NamedTuple):
    """The same corners (N, 2) in two images, in whole pixels of which `noise_px` is their error."""

    span_ns: tuple[int, int]
    before: Array
    after: Array
    noise_px: float


@dataclass(frozen=True)
class Turns:
    """Mean turn rates (N, 3) in the optical frame, over spans (N, 2) of the camera's clock."""

    spans_ns: Array
    rates_cam: Array
    pairs: Sequence[Pair] = ()  # what they were measured from
    fixed_corners: int = 0  # places in the image where a corner stayed put, time after time

    def __len__(self) -> int:
        return len(self.rates_cam)


def measure_turns(recording: Recording, bursts: int) -> Turns:
    """From a few images in each of `bursts` parts of the recording, where the gyro is liveliest."""
    camera, stamps_ns = recording.rig.cameras[0].camera, _chosen_stamps(recording, bursts)
    shrink = shrink_for(camera)
    pairs = []
    fixed: dict[int, list[Array]] = defaultdict(list)  # by second
    before: tuple[int, Array] | None = None
    corners = np.empty((0, 2), np.float32)
    with closing(recording.read_images(stamps_ns)) as images:
        for stamp_ns, image in zip(stamps_ns.tolist(), images, strict=False):
            if isinstance(image, RecordingError) or image.shape != (camera.height, camera.width):
                continue
            small = shrunk(image, shrink)
            if before is None or stamp_ns - before[0] > _LONGEST_STEP_NS:
                corners = corners[:0]
            else:
                if len(corners) < 0.6 * _CORNERS:
                    more = new_corners(before[1], _CORNERS - len(corners), corners)
                    corners = np.vstack([corners, more])
                there, kept = followed(before[1], small, corners, fixed[stamp_ns // NS_PER_S])
                old, new = ((each + 0.5) * shrink - 0.5 for each in (corners[kept], there))
                pairs.append(Pair((before[0], stamp_ns), old, new, _NOISE_PX * shrink))
                corners = there
            before = stamp_ns, small
    cells = Counter(
        cell
        for found in fixed.values()
        for cell in {(x, y) for each in found for x, y in (each // 2).tolist()}
    )
    lasting = sum(count >= _FIXED_TIMES for count in cells.values())
    return replace(turns_of(pairs, camera), fixed_corners=lasting)


def turns_of(pairs: Sequence[Pair], camera: Camera) -> Turns:
    """The turns that these corners show, if `camera` took the images."""
    spans, rates = [], []
    for span_ns, *pixels, noise_px in pairs:
        rays = [_rays(camera, each) for each in pixels]
        seen = np.isfinite(rays).all(axis=(0, 2))
        if seen.sum() >= _FEWEST_CORNERS:
            turn = _turn(rays[0][seen], rays[1][seen], noise_px / camera.fx)
            spans.append(span_ns)
            rates.append(turn * NS_PER_S / (span_ns[1] - span_ns[0]))
    return Turns(np.array(spans, np.int64).reshape(-1, 2), np.array(rates).reshape(-1, 3), pairs)


def _chosen_stamps(recording: Recording, bursts: int) -> Array:
    stamps_ns, imu = recording.frame_stamps_ns, recording.imu
    stamps_ns = stamps_ns[(stamps_ns > imu.stamps_ns[0]) & (stamps_ns < imu.stamps_ns[-1])]
    if len(stamps_ns) < 2:
        return stamps_ns
    stamps_ns = stamps_ns[:: max(1, round(STEP_NS / np.median(np.diff(stamps_ns))))]
    if len(stamps_ns) <= bursts * _BURST:
        return stamps_ns
    sums = np.cumsum(imu.gyro - np.median(imu.gyro, axis=0), axis=0)
    rows = np.minimum(np.searchsorted(imu.stamps_ns, stamps_ns), len(imu) - 1)
    turned = np.linalg.norm(np.diff(sums[rows], axis=0), axis=1)
    parts = np.array_split(np.arange(len(stamps_ns) - _BURST + 1), min(bursts, len(turned) - 3))
    firsts = np.array([part[turned[part].argmax()] for part in parts])
    return stamps_ns[np.unique(firsts[:, None] + np.arange(_BURST))]


def _rays(camera: Camera, pixels: Array) -> Array:
    return _unit(np.column_stack([camera.undistort(pixels), np.ones(len(pixels))]))


def _unit(vectors: Array) -> Array:
    return vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True) + 1e-18)


def _hemisphere(count: int) -> Array:
    """Directions spread evenly along a Fibonacci spiral."""
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack([np.sqrt(1 - z * z) * f(angle) for f in (np.cos, np.sin)] + [z])


_DIRECTIONS = _hemisphere(40)
_AROUND = np.vstack([np.zeros(3), _hemisphere(6), -_hemisphere(6)])


def _turn(before: Array, after: Array, noise_rad: float) -> Array:
    """The rotation vector of `R_before_after`, from unit rays (N, 3) to the same points.

    Travel moves each ray within its epipolar plane. So for a given direction of travel, what is
    left across the planes is linear in the rotation; the direction is found by search.
    """
    R = nearest_rotation(before.T @ after)
    after = after @ R.T
    directions = _DIRECTIONS
    for reach in (0.25, 0.1, 0.04, 0.0):
        normals = _unit(np.cross(directions[:, None], before))
        J, across = np.cross(after, normals), (normals * after).sum(axis=2, keepdims=True)
        weights = np.ones_like(across)
        for _ in range(3):
            weighted = (J * weights).transpose(0, 2, 1)
            steps = -np.linalg.solve(weighted @ J + 1e-9 * np.eye(3), weighted @ across)
            weights = 1 / (1 + ((across + J @ steps) / noise_rad) ** 2)
        best = np.log(weights).sum(axis=(1, 2)).argmax()
        directions = _unit(directions[best] + reach * _AROUND)
    return cv2.Rodrigues(cv2.Rodrigues(steps[best])[0] @ R)[0].ravel()


def epipolar_error(turns: Turns, camera: Camera, rates_cam: Array) -> float:
    """What no travel explains of the corners' motion if the camera turned at these rates.

    It is the median over the pairs, in units of their noise.
    """
    errors, spans_ns = [], set(map(tuple, turns.spans_ns.tolist()))
    pairs = [pair for pair in turns.pairs if pair.span_ns in spans_ns]
    for (span_ns, *pixels, noise_px), rate in zip(pairs, rates_cam, strict=True):
        before, after = (_rays(camera, each) for each in pixels)
        seen = np.isfinite(before + after).all(axis=1)
        if seen.sum() >= _FEWEST_CORNERS:
            R = cv2.Rodrigues(rate * (span_ns[1] - span_ns[0]) / NS_PER_S)[0]
            before, after = before[seen], after[seen] @ R.T
            direction = np.linalg.eigh((planes := np.cross(before, after)).T @ planes)[1][:, 0]
            across = (_unit(np.cross(direction, before)) * after).sum(axis=1)
            errors.append(np.median(np.abs(across)) * camera.fx / noise_px)
    return float(np.median(errors)) if errors else 0.0
