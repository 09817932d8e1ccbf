"""How fast the camera turned at some moments of a recording, from its images alone."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import nearest_rotation
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.recording import Recording

_BURST = 5  # images in a row, so that most serve two pairs
_STEP_NS = 50_000_000  # between the images of a pair, if the camera is that fast
_LONGEST_STEP_NS = 250_000_000
_WIDTH_PX = 400  # images are shrunk by a whole factor to about this
_CORNERS, _FEWEST_CORNERS = 80, 20
_ROUND_TRIP_PX = 0.3  # tracked there and back, a corner must return this near
_NOISE_PX = 0.15  # in the shrunk image


@dataclass(frozen=True)
class Turns:
    """Mean turn rates (N, 3) in the optical frame, over spans (N, 2) of the camera's clock."""

    spans_ns: Array
    rates_cam: Array

    def __len__(self) -> int:
        return len(self.rates_cam)


def measure_turns(recording: Recording, bursts: int) -> Turns:
    """From a few images in each of `bursts` parts of the recording, where the gyro is liveliest."""
    camera, stamps_ns = recording.rig.cameras[0].camera, _chosen_stamps(recording, bursts)
    shrink = max(1, round(max(camera.width, camera.height) / _WIDTH_PX))
    spans, rates = [], []
    before: tuple[int, Array] | None = None
    corners = np.empty((0, 2), np.float32)
    with closing(recording.read_images(stamps_ns)) as images:
        for stamp_ns, image in zip(stamps_ns.tolist(), images, strict=False):
            if isinstance(image, RecordingError) or image.shape != (camera.height, camera.width):
                continue
            small = _shrunk(image, shrink)
            if before is None or stamp_ns - before[0] > _LONGEST_STEP_NS:
                corners = corners[:0]
            else:
                old, corners = _follow(before[1], small, corners)
                rays = [_rays(camera, (each + 0.5) * shrink - 0.5) for each in (old, corners)]
                seen = np.isfinite(rays).all(axis=(0, 2))
                if seen.sum() >= _FEWEST_CORNERS:
                    turn = _turn(rays[0][seen], rays[1][seen], _NOISE_PX * shrink / camera.fx)
                    spans.append((before[0], stamp_ns))
                    rates.append(turn * NS_PER_S / (stamp_ns - before[0]))
            before = stamp_ns, small
    return Turns(np.array(spans, np.int64).reshape(-1, 2), np.array(rates).reshape(-1, 3))


def _chosen_stamps(recording: Recording, bursts: int) -> Array:
    stamps_ns, imu = recording.frame_stamps_ns, recording.imu
    stamps_ns = stamps_ns[(stamps_ns > imu.stamps_ns[0]) & (stamps_ns < imu.stamps_ns[-1])]
    if len(stamps_ns) < 2:
        return stamps_ns
    stamps_ns = stamps_ns[:: max(1, round(_STEP_NS / np.median(np.diff(stamps_ns))))]
    if len(stamps_ns) <= bursts * _BURST:
        return stamps_ns
    sums = np.cumsum(imu.gyro - np.median(imu.gyro, axis=0), axis=0)
    rows = np.minimum(np.searchsorted(imu.stamps_ns, stamps_ns), len(imu) - 1)
    turned = np.linalg.norm(np.diff(sums[rows], axis=0), axis=1)
    parts = np.array_split(np.arange(len(stamps_ns) - _BURST + 1), min(bursts, len(turned) - 3))
    firsts = np.array([part[turned[part].argmax()] for part in parts])
    return stamps_ns[np.unique(firsts[:, None] + np.arange(_BURST))]


def _shrunk(image: Array, shrink: int) -> Array:
    height, width = (max(1, side // shrink) for side in image.shape)
    whole = image[: height * shrink, : width * shrink]
    return cv2.equalizeHist(cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA))


def _follow(before: Array, after: Array, corners: Array) -> tuple[Array, Array]:
    """Corners (N, 2) in both images: those given, or new ones if too few are left."""
    if len(corners) < 0.6 * _CORNERS:
        found = cv2.goodFeaturesToTrack(before, _CORNERS, 0.01, max(before.shape) / 25)
        if found is None:
            return corners[:0], corners[:0]
        corners = np.asarray(found).reshape(-1, 2)
    flow: Any = cv2.calcOpticalFlowPyrLK
    there, ok, _ = flow(before, after, corners, corners.copy(), winSize=(13, 13))
    back, ok_back, _ = flow(after, before, there, there.copy(), winSize=(13, 13))
    kept = np.logical_and(ok, ok_back).ravel() & (np.hypot(*(back - corners).T) < _ROUND_TRIP_PX)
    return corners[kept], there[kept]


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
