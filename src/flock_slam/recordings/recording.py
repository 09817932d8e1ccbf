"""One flight's camera, IMU and truth, whatever format held them."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.recordings.clock.imu_order import in_order_taken
from flock_slam.recordings.stamps import increasing

# Given stamps, it yields for each in turn the grey image, or why there is none.
ImageReader = Callable[[Array], Generator[Array | RecordingError, None, None]]

_UNREADABLE_SHARE = 0.2  # past this share of the images, a recording is broken, not blemished
_UNREADABLE_ALWAYS_BORNE = 3


@dataclass(frozen=True)
class Recording:
    """IMU and truth are in memory; images are read one at a time. Stamps increase.

    A new run must begin at each of `restarts_ns`. If the clock jumped, the recording is
    `restamped`, and no longer shares its stamps with other files.
    """

    path: Path
    rig: Rig
    imu: ImuSamples
    frame_stamps_ns: Array
    truth: Trajectory | None
    read_images: ImageReader
    warnings: list[str] = field(default_factory=list)
    restarts_ns: tuple[int, ...] = ()
    restamped: bool = False
    cropped: bool = False  # the images are a region of the sensor, by their CameraInfo

    def frames(self) -> Generator[Frame, None, None]:
        """The images in order. Unreadable ones are left out, and counted in `warnings`."""
        camera, total = self.rig.cameras[0].camera, len(self.frame_stamps_ns)
        borne = min(max(_UNREADABLE_ALWAYS_BORNE, _UNREADABLE_SHARE * total), total - 1)
        problems: list[str] = []
        fitted = False
        with closing(self.read_images(self.frame_stamps_ns)) as images:
            for stamp_ns, image in zip(self.frame_stamps_ns.tolist(), images, strict=False):
                if isinstance(image, RecordingError):
                    problems.append(str(image))
                elif image.shape == (camera.height, camera.width):
                    fitted = True
                    yield Frame(stamp_ns, image)
                elif fitted:
                    problems.append(f"the image at {stamp_ns} is of another size")
                else:
                    raise CalibrationError(
                        f"{self.path}: images are {image.shape[1]}x{image.shape[0]}, but the "
                        f"calibration is for {camera.width}x{camera.height}; give one of this size"
                    )
                if len(problems) > borne:
                    raise RecordingError(
                        f"{self.path}: {len(problems)} or more of {total} images are unreadable; "
                        f"the first: {problems[0]}"
                    )
        if problems:
            warning = f"{len(problems)} of {total} images dropped; the first: {problems[0]}"
            if warning not in self.warnings:
                self.warnings.append(warning)


def imu_of(stamps_ns: Array, gyro_accel: Array, source: str, warnings: list[str]) -> ImuSamples:
    """The sound samples among (N, 6) rates and forces, in order of time."""
    stamps_ns = in_order_taken(stamps_ns, gyro_accel, source, warnings)
    kept = increasing(stamps_ns, np.isfinite(gyro_accel.sum(axis=1)), source, warnings)
    return ImuSamples(stamps_ns[kept], gyro_accel[kept, :3], gyro_accel[kept, 3:])
