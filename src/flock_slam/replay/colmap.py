"""One map as a COLMAP text model. Ids are rows of the saved tables, plus one."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from flock_slam.geometry.camera import Camera
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.recordings.tum import quaternions_of
from flock_slam.server.points import MAX_DEPTH_SPREAD
from flock_slam.server.saving import Arrays, rig_of

_PIXEL_CENTRE = 0.5  # COLMAP counts from the corner of the first pixel, and we from its centre
_MIN_SIGHTINGS = 3
_GREY = "128 128 128"  # a map holds no colour


def colmap_model(saved: Arrays, map_id: int, labels: Sequence[str]) -> dict[str, str]:
    """The text of each of the model's files. `labels` name each run's folder of images."""
    shown, positions = saved["features.point"], saved["points.position"]
    placed = np.bincount(shown[shown >= 0], minlength=len(positions)) >= _MIN_SIGHTINGS
    placed &= saved["points.depth_spread"] < MAX_DEPTH_SPREAD
    sightings = np.flatnonzero(np.append(placed, False)[shown])
    seers = saved["features.keyframe"][sightings]
    cameras, images = [], []
    tracks: dict[int, list[str]] = defaultdict(list)
    errors_px: dict[int, list[float]] = defaultdict(list)
    for run in np.flatnonzero(saved["runs.map"] == map_id).tolist():
        mount = rig_of(saved, run).cameras[0]
        camera, description = _described(mount.camera)
        cameras.append(f"{run + 1} {description}")
        living = (saved["keyframes.run"] == run) & ~saved["keyframes.culled"]
        for keyframe in np.flatnonzero(living).tolist():
            T_cam_map = inverse(saved["keyframes.map_from_imu"][keyframe] @ mount.T_imu_cam)
            x, y, z, w = quaternions_of(T_cam_map[None])[0]
            pose = _text([w, x, y, z, *T_cam_map[:3, 3]])
            name = f"{labels[run]}/{saved['keyframes.stamp_ns'][keyframe]}.png"
            features = sightings[slice(*np.searchsorted(seers, (keyframe, keyframe + 1)))]
            pixels, points = camera.pixels_of(saved["features.xy"][features]), shown[features]
            misses = camera.project(apply(T_cam_map, positions[points])) - pixels
            observations = []
            for index, point in enumerate(points.tolist()):
                u, v = pixels[index] + _PIXEL_CENTRE
                observations.append(f"{u:.3f} {v:.3f} {point + 1}")
                tracks[point].append(f"{keyframe + 1} {index}")
                errors_px[point].append(float(np.hypot(*misses[index])))
            images += [f"{keyframe + 1} {pose} {run + 1} {name}", " ".join(observations)]
    points3d = [
        f"{point + 1} {_text(positions[point].tolist())} {_GREY} {np.mean(errors_px[point]):.3f} "
        + " ".join(track)
        for point, track in sorted(tracks.items())
    ]
    files = {"cameras.txt": cameras, "images.txt": images, "points3D.txt": points3d}
    return {name: "".join(f"{line}\n" for line in lines) for name, lines in files.items()}


def _described(camera: Camera) -> tuple[Camera, str]:
    """The camera in a model that COLMAP has, and its line. Any other lens becomes a pinhole."""
    lens = [*camera.distortion, *[0.0] * 8]
    if isinstance(camera, RadTanCamera):
        model, count = ("FULL_OPENCV", 8) if any(lens[4:]) else ("OPENCV", 4)
    elif isinstance(camera, EquidistantCamera):
        model, count = "OPENCV_FISHEYE", 4
    else:
        fx, fy = np.diag(camera.pixel_jacobians(np.zeros((1, 2)))[0]).tolist()
        camera = RadTanCamera(camera.width, camera.height, fx, fy, camera.cx, camera.cy)
        model, count = "PINHOLE", 0
    centre = camera.cx + _PIXEL_CENTRE, camera.cy + _PIXEL_CENTRE
    numbers = [camera.fx, camera.fy, *centre, *lens[:count]]
    return camera, f"{model} {camera.width} {camera.height} {_text(numbers)}"


def _text(numbers: Sequence[float]) -> str:
    return " ".join(f"{number:.12g}" for number in numbers)
