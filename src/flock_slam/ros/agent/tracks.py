"""The agent's image with its tracks drawn on it, made only while something subscribes."""

from array import array
from collections import deque
from typing import Any

from sensor_msgs.msg import CompressedImage, Image

from flock_slam.agent.agent import Agent
from flock_slam.geometry.arrays import Array
from flock_slam.report.pictures import jpeg_of, with_tracks
from flock_slam.report.records import CameraView
from flock_slam.ros.common.clock import SteadyClock
from flock_slam.ros.common.conversions import header_of
from flock_slam.ros.common.loop import Every
from flock_slam.ros.common.outlet import Outlet

_PERIOD_S = 0.18  # every fourth image at 20 Hz: drawing one costs about as much as tracking it
_TRAIL_FRAMES = 10
_JPEG_QUALITY = 70


class TracksTopic:
    """Raw and as JPEG, under the names that image_transport gives the two."""

    def __init__(self, node: Any, name: str, clock: SteadyClock | None) -> None:
        self._raw = Outlet(node, Image, "tracks/image", 1)
        self._jpeg = Outlet(node, CompressedImage, "tracks/image/compressed", 1)
        self._frame_id, self._clock, self._pace = f"{name}/camera", clock, Every(_PERIOD_S)
        self._trail: deque[tuple[Array, Array]] = deque(maxlen=_TRAIL_FRAMES)

    def follow(self, agent: Agent) -> None:
        """Call after each image."""
        raw, jpeg = self._raw.heard, self._jpeg.heard
        if agent.frame is None or not (raw or jpeg):
            return self._trail.clear()
        frame, tracks = agent.frame, agent.tracks
        self._trail.append((tracks.ids.copy(), tracks.pixels.copy()))
        if not self._pace.due():
            return
        picture = with_tracks(CameraView(0.0, frame.image, tracks.ages, list(self._trail)))
        stamp_ns = frame.stamp_ns + (self._clock.step_ns if self._clock else 0)
        header, (height, width) = header_of(stamp_ns, self._frame_id), picture.shape[:2]
        if raw:
            image = Image(header=header, height=height, width=width, encoding="bgr8")
            image.step, image.data = 3 * width, array("B", picture.tobytes())
            self._raw.publish(image)
        if jpeg:
            packed = CompressedImage(header=header, format="bgr8; jpeg compressed bgr8")
            packed.data = array("B", jpeg_of(picture, _JPEG_QUALITY))
            self._jpeg.publish(packed)
