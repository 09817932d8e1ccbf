"""Keyframes for the frames before the start, so that the server's trajectory covers those too."""

from collections.abc import Callable, Iterator
from typing import cast

from flock_slam.agent.keyframes import KeyframeMaker
from flock_slam.agent.odometry import OdometrySource, odometry_at
from flock_slam.geometry.arrays import Array
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.model.views import View


def earlier_keyframes(
    source: OdometrySource, maker: KeyframeMaker, imu: ImuSamples, covered: Callable[[Array], Array]
) -> Iterator[tuple[View, Array]]:
    """The first camera's, with their images, if `source` has started at the newest frame."""
    for earlier in source.backlog(imu):
        then, motion = cast(OdometrySource, earlier), earlier.motion  # all that a maker reads
        maker.offer(earlier.stamp_ns, earlier.tracks, then)
        if earlier.frame is not None:
            covariance = odometry_at(motion, imu, motion.stamp_ns, ImuNoise()).pose_covariance
            frame = Frame(earlier.stamp_ns, covered(earlier.frame.image))
            keyframe, _ = maker.make(frame, earlier.tracks, then, covariance, imu)
            yield View.of(0, keyframe, earlier.tracks.depths), frame.image
