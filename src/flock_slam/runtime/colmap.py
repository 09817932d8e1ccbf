"""One map as COLMAP text models, with its images. Ids are rows of the saved tables, plus one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import cv2
import numpy as np

from flock_slam.frontend.jpeg import decode_jpeg
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.equidistant import EquidistantCamera, equidistant_like
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.recordings.tum import quaternions_of
from flock_slam.server.map.points import MAX_DEPTH_SPREAD
from flock_slam.server.map.saving import Arrays, calibrated_camera, correction_of, images_of, rig_of

_PIXEL_CENTRE = 0.5  # COLMAP counts from the corner of the first pixel, and we from its centre
_MIN_OBSERVATIONS = 3
_GREY = 128  # of a point that no image shows
_MIN_IMAGED = 2  # observations of a point, in the model of the keyframes that have images


def colmap_files(saved: Arrays, map_id: int, labels: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    """By path: the model of all keyframes and, if some have images, a workspace of those."""
    count = len(saved["points.map"])
    sums, counts, imaged = np.zeros(count), np.zeros(count), []
    for keyframe, camera, image in _images(saved, map_id):
        imaged.append(keyframe)
        yield f"images/{_name(saved, keyframe, labels)}", cv2.imencode(".png", image)[1].tobytes()
        own = np.flatnonzero(
            (saved["features.keyframe"] == keyframe) & (saved["features.point"] >= 0)
        )
        pixels = np.rint(camera.pixels_of(saved["features.xy"][own])).astype(int)
        x, y = np.clip(pixels, 0, (camera.width - 1, camera.height - 1)).T
        sums[saved["features.point"][own]] += image[y, x]
        counts[saved["features.point"][own]] += 1
    shades = np.where(counts > 0, np.rint(sums / np.maximum(counts, 1)), _GREY).astype(int)
    for folder, only in [("", None)] + [("sparse/0/", imaged)] * bool(imaged):
        for name, text in colmap_model(saved, map_id, labels, shades, only).items():
            yield folder + name, text.encode()


def colmap_model(
    saved: Arrays,
    map_id: int,
    labels: Sequence[str],
    shades: Array | None = None,
    only: Sequence[int] | None = None,
) -> dict[str, str]:
    """The text of each of the model's files. `labels` name each run's folder of images.

    `shades` are the points' grey values. `only` leaves out all other keyframes.
    """
    shown, positions = saved["features.point"], saved["points.position"]
    placed = np.bincount(shown[shown >= 0], minlength=len(positions)) >= _MIN_OBSERVATIONS
    placed &= saved["points.depth_spread"] < MAX_DEPTH_SPREAD
    wanted = ~saved["keyframes.culled"]
    if only is not None:
        wanted = np.isin(np.arange(len(wanted)), only)
        kept = shown[wanted[saved["features.keyframe"]] & (shown >= 0)]
        placed &= np.bincount(kept, minlength=len(positions)) >= _MIN_IMAGED
    observations = np.flatnonzero(np.append(placed, False)[shown])
    observers = saved["features.keyframe"][observations]
    cameras, images = [], []
    tracks: dict[int, list[str]] = defaultdict(list)
    errors_px: dict[int, list[float]] = defaultdict(list)
    for run in np.flatnonzero(saved["runs.map"] == map_id).tolist():
        mounted = rig_of(saved, run).cameras[0]
        camera, description = _described(calibrated_camera(saved, run))
        cameras.append(f"{run + 1} {description}")
        for keyframe in np.flatnonzero((saved["keyframes.run"] == run) & wanted).tolist():
            T_cam_map = inverse(saved["keyframes.map_from_imu"][keyframe] @ mounted.T_imu_cam)
            x, y, z, w = quaternions_of(T_cam_map[None])[0]
            pose, name = _text([w, x, y, z, *T_cam_map[:3, 3]]), _name(saved, keyframe, labels)
            features = observations[slice(*np.searchsorted(observers, (keyframe, keyframe + 1)))]
            pixels, points = camera.pixels_of(saved["features.xy"][features]), shown[features]
            misses = camera.project(apply(T_cam_map, positions[points])) - pixels
            entries = []
            for index, point in enumerate(points.tolist()):
                u, v = pixels[index] + _PIXEL_CENTRE
                entries.append(f"{u:.3f} {v:.3f} {point + 1}")
                tracks[point].append(f"{keyframe + 1} {index}")
                errors_px[point].append(float(np.hypot(*misses[index])))
            images += [f"{keyframe + 1} {pose} {run + 1} {name}", " ".join(entries)]
    points3d = [
        f"{point + 1} {_text(positions[point].tolist())} "
        + f"{_GREY if shades is None else shades[point]} " * 3
        + f"{np.mean(errors_px[point]):.3f} {' '.join(track)}"
        for point, track in sorted(tracks.items())
    ]
    files = {"cameras.txt": cameras, "images.txt": images, "points3D.txt": points3d}
    return {name: "".join(f"{line}\n" for line in lines) for name, lines in files.items()}


def _name(saved: Arrays, keyframe: int, labels: Sequence[str]) -> str:
    return f"{labels[saved['keyframes.run'][keyframe]]}/{saved['keyframes.stamp_ns'][keyframe]}.png"


def _images(saved: Arrays, map_id: int) -> Iterator[tuple[int, Camera, Array]]:
    """Each keyframe that has an image, its exported camera, and the image as that would take it."""
    jpegs = images_of(saved)
    for run in np.flatnonzero(saved["runs.map"] == map_id).tolist():
        given = calibrated_camera(saved, run)
        camera, size = _described(given)[0], (given.width, given.height)
        own = [keyframe for keyframe in jpegs if saved["keyframes.run"][keyframe] == run]
        if not own:
            continue
        xy = camera.undistort(np.indices(size).T.reshape(-1, 2))
        sources = given.pixels_of(correction_of(saved, run).uncorrected(np.nan_to_num(xy)))
        sources[~np.isfinite(xy[:, 0])] = -given.width
        where = sources.astype(np.float32).reshape(*size[::-1], 2)
        for keyframe in own:
            if (image := decode_jpeg(jpegs[keyframe])) is not None:
                image = cv2.resize(image, size, interpolation=cv2.INTER_CUBIC)
                yield (
                    keyframe,
                    camera,
                    cv2.remap(image, where[..., 0], where[..., 1], cv2.INTER_LINEAR),
                )


def _described(camera: Camera) -> tuple[Camera, str]:
    """The camera in a model that COLMAP has, and its line. Any other model becomes a pinhole."""
    if camera.model in ("ds", "eucm"):  # a pinhole would lose most of a fisheye's view
        camera = equidistant_like(camera)
    distortion = [*camera.distortion, *[0.0] * 8]
    if camera.model in ("radtan", "rational"):
        model, count = ("FULL_OPENCV", 8) if any(distortion[4:]) else ("OPENCV", 4)
    elif isinstance(camera, EquidistantCamera):
        model, count = "OPENCV_FISHEYE", 4
    else:
        fx, fy = np.diag(camera.pixel_jacobians(np.zeros((1, 2)))[0]).tolist()
        camera = RadTanCamera(camera.width, camera.height, fx, fy, camera.cx, camera.cy)
        model, count = "PINHOLE", 0
    centre = camera.cx + _PIXEL_CENTRE, camera.cy + _PIXEL_CENTRE
    numbers = [camera.fx, camera.fy, *centre, *distortion[:count]]
    return camera, f"{model} {camera.width} {camera.height} {_text(numbers)}"


def _text(numbers: Sequence[float]) -> str:
    return " ".join(f"{number:.12g}" for number in numbers)
