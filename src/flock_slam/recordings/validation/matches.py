"""Features matched between two cameras by looks alone, and what a calibration makes of them."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.two_view import bearings
from flock_slam.model.errors import RecordingError
from flock_slam.recordings.recording import Recording

_WIDTH_PX = 800  # larger images are shrunk by a whole factor to about this
_FEATURES = 600
_RATIO = 0.75  # of the distance to the second-nearest descriptor
_RANSAC_PX = 2.0
_FEWEST_MATCHES = 40
_LEAST_INLIER_SHARE = 0.4
_PARALLAX_PX = 1.0  # less tells nothing of the side on which a point lies
_FLAT_GREY = 2.0  # standard deviation of an image that shows nothing
_SAME_GREY = 0.5  # two sensors differ by more, through their noise alone


@dataclass(frozen=True)
class Matches:
    """The same points' pixels (N, 2) in two cameras. `pixel_px` is the size of a matched pixel."""

    a: Array
    b: Array
    pixel_px: float = 1.0

    def __len__(self) -> int:
        return len(self.a)


@dataclass(frozen=True)
class Fit:
    """The median epipolar error, the share of points that lie behind the cameras, and each one's
    depth in the first camera (N,), which is NaN without parallax."""

    error_px: float
    behind: float
    depths_m: Array

    @property
    def usual_depth_m(self) -> float | None:
        known_m = self.depths_m[np.isfinite(self.depths_m)]
        return float(np.median(known_m)) if len(known_m) else None


def image_pairs(recording: Recording, a: int, b: int, stamps_ns: Array) -> list[list[Array]]:
    """Those at these stamps in which both cameras show something."""
    footage, cameras, pairs = recording.footage, recording.rig.cameras, []
    shapes = [(cameras[i].camera.height, cameras[i].camera.width) for i in (a, b)]
    with closing(footage[a].at(stamps_ns)) as first, closing(footage[b].at(stamps_ns)) as second:
        for pair in zip(first, second, strict=True):
            images = [x for x in pair if x is not None and not isinstance(x, RecordingError)]
            if [x.shape for x in images] == shapes and min(x.std() for x in images) > _FLAT_GREY:
                pairs.append(images)
    return pairs


def shared_stamps(recording: Recording, a: int, b: int, count: int) -> Array:
    """Up to `count` frames that both cameras have, spread over the recording."""
    footage = recording.footage
    both_ns = np.intersect1d(footage[a].stamps_ns, footage[b].stamps_ns)
    rows = ((np.arange(count) + 0.5) / count * len(both_ns)).astype(int)
    return both_ns[np.unique(rows[: len(both_ns) and count])]


def are_copies(pairs: list[list[Array]]) -> bool:
    return bool(pairs) and all(
        a.shape == b.shape and cv2.absdiff(a, b).mean() < _SAME_GREY for a, b in pairs
    )


def matched(pairs: list[list[Array]], cameras: tuple[Camera, Camera], fine: bool) -> Matches | None:
    """Those that fit one epipolar geometry, whichever it is; None if too few do.

    ORB is quick, and good to half a pixel. If `fine`, SIFT takes its place.
    """
    factory: Any = cv2
    detector = factory.SIFT_create(_FEATURES) if fine else factory.ORB_create(_FEATURES, nlevels=2)
    matcher = cv2.BFMatcher(cv2.NORM_L2 if fine else cv2.NORM_HAMMING)
    shrinks = [max(1, round(min(x.width, 2 * x.height) / _WIDTH_PX)) for x in cameras]
    rows = []
    for pair in pairs:
        (pixels_a, looks_a), (pixels_b, looks_b) = map(_features, [detector] * 2, pair, shrinks)
        if min(len(pixels_a), len(pixels_b)) >= 2:
            nearest = matcher.knnMatch(looks_a, looks_b, k=2)
            clear = [best for best, second in nearest if best.distance < _RATIO * second.distance]
            rows += [(*pixels_a[each.queryIdx], *pixels_b[each.trainIdx]) for each in clear]
    a, b = np.hsplit(np.array(rows).reshape(-1, 4), 2)
    # A fundamental matrix absorbs wrong intrinsics, so these serve only to straighten the lines.
    xy_a, xy_b = cameras[0].undistort(a), cameras[1].undistort(b)
    seen = np.flatnonzero(np.isfinite(xy_a + xy_b).all(axis=1))
    if len(seen) < _FEWEST_MATCHES:
        return None
    focal_px = cameras[0].fx / shrinks[0]
    fits = cv2.findFundamentalMat(
        focal_px * xy_a[seen], focal_px * xy_b[seen], cv2.FM_RANSAC, _RANSAC_PX, 0.999
    )[1]
    kept = seen[:0] if fits is None else seen[fits[:, 0] > 0]
    if len(kept) < max(_FEWEST_MATCHES, _LEAST_INLIER_SHARE * len(seen)):
        return None
    return Matches(a[kept], b[kept], float(shrinks[0]))


def fit_of(matches: Matches, cameras: tuple[Camera, Camera], T_a_b: Array) -> Fit:
    rays_a = bearings(cameras[0].undistort(matches.a))
    rays_b = bearings(cameras[1].undistort(matches.b)) @ T_a_b[:3, :3].T
    baseline_m = np.linalg.norm(T_a_b[:3, 3])
    towards = T_a_b[:3, 3] / baseline_m
    normals = np.cross(towards, rays_a)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-12
    errors_px = np.abs((normals * rays_b).sum(axis=1)) * cameras[0].fx
    from_a, from_b = (np.arccos(np.clip(rays @ towards, -1, 1)) for rays in (rays_a, rays_b))
    parallax = from_b - from_a
    telling = np.abs(parallax) * cameras[0].fx > _PARALLAX_PX * matches.pixel_px
    behind = float((parallax[telling] < 0).sum() / len(parallax))
    ahead = np.where(telling & (parallax > 0), parallax, np.nan)
    depths_m = baseline_m * np.sin(from_b) / np.sin(ahead) * rays_a[:, 2]
    return Fit(float(np.median(np.nan_to_num(errors_px, nan=np.inf))), behind, depths_m)


def placed(recording: Recording, a: int, b: int) -> tuple[tuple[Camera, Camera], Array]:
    """Two of its cameras, and `T_a_b`."""
    first, second = (recording.rig.cameras[index] for index in (a, b))
    return (first.camera, second.camera), inverse(first.T_imu_cam) @ second.T_imu_cam


def _features(detector: Any, image: Array, shrink: int) -> tuple[Array, Array]:
    small = cv2.resize(image, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA)
    keypoints, descriptors = detector.detectAndCompute(cv2.equalizeHist(small), None)
    pixels = np.array([each.pt for each in keypoints]).reshape(-1, 2)
    return (pixels + 0.5) * shrink - 0.5, descriptors
