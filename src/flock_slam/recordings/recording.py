"""One flight's cameras, depth, IMU and truth, whatever format held them."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.depth import DepthCamera
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.recordings.clock.imu_order import in_order_taken
from flock_slam.recordings.stamps import increasing

if TYPE_CHECKING:
    from flock_slam.recordings.depth.recording import DepthRecording

# Given stamps, it yields for each in turn the grey image, or why there is none.
ImageReader = Callable[[Array], Generator[Array | RecordingError, None, None]]

_UNREADABLE_SHARE = 0.2  # past this share of the images, a recording is broken, not blemished
_UNREADABLE_ALWAYS_BORNE = 3


@dataclass(frozen=True)
class Footage:
    """One camera's images, at the increasing stamps of the frames that they belong to."""

    name: str
    stamps_ns: Array
    read: ImageReader

    def at(self, frames_ns: Array) -> Generator[Array | RecordingError | None, None, None]:
        """For each frame its image, or why that cannot be read, or None if it has none."""
        present = np.isin(frames_ns, self.stamps_ns)
        with closing(self.read(frames_ns[present])) as images:
            for is_present in present.tolist():
                yield next(images) if is_present else None


@dataclass(frozen=True)
class Holdings:
    """What the files have, whether it is used or not. `topics` are those used of a bag."""

    cameras: int = 1
    depth: bool = False
    topics: tuple[str, ...] = ()


@dataclass(frozen=True)
class Recording:
    """IMU and truth are in memory; images are read one at a time. Stamps increase.

    A new run must begin at each of `restarts_ns`. If the clock jumped, the recording is
    `restamped`, and no longer shares its stamps with other files. `read_images` gives the first
    camera's images. The `others` are the rig's next cameras; at `blind_ns` only they have any.
    `depth` is for the agent to measure with.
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
    others: tuple[Footage, ...] = ()
    blind_ns: Array = field(default_factory=lambda: np.empty(0, np.int64))
    depth: "DepthRecording | None" = None
    holds: Holdings = Holdings()

    @property
    def cameras(self) -> int:
        """How many of the rig's cameras it uses."""
        return 1 + len(self.others)

    @property
    def depth_camera(self) -> DepthCamera | None:
        return None if self.depth is None else self.depth.sensor

    @property
    def footage(self) -> tuple[Footage, ...]:
        """That of each camera that it uses."""
        stamps_ns = self.frame_stamps_ns[~np.isin(self.frame_stamps_ns, self.blind_ns)]
        return Footage("the first camera", stamps_ns, self.read_images), *self.others

    def alone(self) -> "Recording":
        """The same by its first camera, with no depth."""
        return replace(self, frame_stamps_ns=self.footage[0].stamps_ns, others=(), depth=None)

    def frames(self) -> Generator[Frame, None, None]:
        """The frames in order. Unreadable images are left out, and counted in `warnings`."""
        frames = self._images()
        if self.depth is None:
            return frames
        return self.depth.joined(frames, self.frame_stamps_ns, self.warnings)

    def _images(self) -> Generator[Frame, None, None]:
        stamps_ns, total, lost = self.frame_stamps_ns, len(self.frame_stamps_ns), 0
        borne = min(max(_UNREADABLE_ALWAYS_BORNE, _UNREADABLE_SHARE * total), total - 1)
        sieves = [_Sieve(self.path, each.camera) for each in self.rig.cameras[: self.cameras]]
        with ExitStack() as stack:
            streams = [stack.enter_context(closing(each.at(stamps_ns))) for each in self.footage]
            for stamp_ns, *found in zip(stamps_ns.tolist(), *streams, strict=False):
                first, *others = (s.sound(stamp_ns, x) for s, x in zip(sieves, found, strict=True))
                if first is None and any(each is not None for each in others):
                    first = np.zeros(sieves[0].shape, np.uint8)
                if first is not None:
                    yield Frame(stamp_ns, first, tuple(others))
                elif (lost := lost + 1) > borne:
                    problem = next(each.problems[0] for each in sieves if each.problems)
                    raise RecordingError(
                        f"{self.path}: {lost} or more of {total} images are unreadable; "
                        f"the first: {problem}"
                    )
        for problems in (each.problems for each in sieves if each.problems):
            warning = f"{len(problems)} of {total} images dropped; the first: {problems[0]}"
            if warning not in self.warnings:
                self.warnings.append(warning)


class _Sieve:
    """Passes one camera's images, and keeps the reason for each that it cannot."""

    def __init__(self, path: Path, camera: Camera) -> None:
        self._path, self._camera, self._fitted = path, camera, False
        self.shape = camera.height, camera.width
        self.problems: list[str] = []

    def sound(self, stamp_ns: int, image: Array | RecordingError | None) -> Array | None:
        if isinstance(image, RecordingError):
            self.problems.append(str(image))
        elif image is not None and self._fitted and image.shape != self.shape:
            self.problems.append(f"the image at {stamp_ns} is of another size")
        elif image is not None:
            check_size(str(self._path), image.shape, self._camera)
            self._fitted = True
            return image
        return None


def check_size(source: str, shape: tuple[int, ...], camera: Camera) -> None:
    if shape != (camera.height, camera.width):
        raise CalibrationError(
            f"{source}: images are {shape[1]}x{shape[0]}, but the calibration is for "
            f"{camera.width}x{camera.height}; give one of this size"
        )


def check_cameras(path: Path, wanted: int, held: int, hint: str) -> None:
    """Refuse to use more cameras than there are. `hint` says where the next was sought."""
    if wanted > held:
        raise RecordingError(
            f"{path} has {held} camera{'s' * (held > 1)}, not {wanted}: {hint}; give --cameras "
            f"{held}, or in a team --cameras NAME=N for each agent"
        )


def imu_of(stamps_ns: Array, gyro_accel: Array, source: str, warnings: list[str]) -> ImuSamples:
    """The sound samples among (N, 6) rates and forces, in order of time."""
    stamps_ns = in_order_taken(stamps_ns, gyro_accel, source, warnings)
    kept = increasing(stamps_ns, np.isfinite(gyro_accel.sum(axis=1)), source, warnings)
    return ImuSamples(stamps_ns[kept], gyro_accel[kept, :3], gyro_accel[kept, 3:])
