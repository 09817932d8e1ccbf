"""A recording's stereo pair as a depth camera."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from flock_slam.dense.stereo import QUICK_PIXELS, StereoMatcher, stereo_pairs
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.recordings.depth.folders import colours_from
from flock_slam.recordings.depth.recording import DepthRecording, Stream
from flock_slam.recordings.recording import Recording


def stereo_depth_of(recording: Recording, pixels: int = QUICK_PIXELS) -> DepthRecording | None:
    """From the first two of its cameras that are side by side, or None. Matching is on demand."""
    cameras, footage = recording.rig.cameras[: recording.cameras], recording.footage
    for a, b in stereo_pairs(cameras):
        try:
            matcher = StereoMatcher(cameras[a], cameras[b], pixels)
        except CalibrationError:
            continue
        if len(stamps_ns := np.intersect1d(footage[a].stamps_ns, footage[b].stamps_ns)):
            break
    else:
        return None
    shapes = [(cameras[i].camera.height, cameras[i].camera.width) for i in (a, b)]

    def read(wanted_ns: Array) -> Generator[Array | RecordingError, None, None]:
        with (
            closing(footage[a].read(wanted_ns)) as left,
            closing(footage[b].read(wanted_ns)) as right,
        ):
            for pair in zip(left, right, strict=True):
                images = [each for each in pair if not isinstance(each, RecordingError)]
                if [each.shape for each in images] == shapes:
                    yield matcher.depth_m(*images)
                else:  # the recording itself tells of images that it cannot use
                    camera = matcher.sensor.camera
                    yield np.zeros((camera.height, camera.width), np.float32)

    depth = DepthRecording(
        recording.path,
        matcher.sensor,
        Stream(stamps_ns, read),
        recording.truth,
        baseline_m=matcher.baseline_m,
    )
    return replace(
        depth, colours=colours_from(Stream(stamps_ns, footage[a].read), cameras[a], depth)
    )
