"""A camera's image with its tracks drawn on it."""

import base64

import cv2
import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.report.records import CameraView

_OLD_FRAMES = 20  # a track of this age has the full colour of age
_YOUNG_BGR, _OLD_BGR = np.array([60, 190, 255]), np.array([150, 240, 40])
_WIDEST = 960
_SUBPIXEL_BITS = 4


def tracks_picture(view: CameraView) -> str:
    """`with_tracks`, as a data URL."""
    return "data:image/jpeg;base64," + base64.b64encode(jpeg_of(with_tracks(view))).decode()


def jpeg_of(picture: Array, quality: int = 88) -> bytes:
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


def with_tracks(view: CameraView) -> Array:
    """A BGR image: each corner with its recent path, amber when new and green when old."""
    scale = min(1.0, _WIDEST / view.image.shape[1])
    grey = cv2.resize(view.image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    picture = cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR)
    if not view.trail:
        return picture
    paths: dict[int, list[list[int]]] = {}
    for ids, pixels in view.trail:
        fixed = np.round(pixels * scale * 2**_SUBPIXEL_BITS).astype(int)
        for track, pixel in zip(ids.tolist(), fixed.tolist(), strict=True):
            paths.setdefault(track, []).append(pixel)
    for track, age in zip(view.trail[-1][0].tolist(), view.ages.tolist(), strict=True):
        share = min(age / _OLD_FRAMES, 1.0)
        ink = ((1.0 - share) * _YOUNG_BGR + share * _OLD_BGR).tolist()
        path = np.array(paths[track], np.int32)
        cv2.polylines(picture, [path], False, ink, 1, cv2.LINE_AA, _SUBPIXEL_BITS)
        cv2.circle(
            picture, paths[track][-1], 3 << _SUBPIXEL_BITS, ink, -1, cv2.LINE_AA, _SUBPIXEL_BITS
        )
    return picture
