"""From streams as a file lists them to a `Recording`: what the readers of all formats share."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import ImuSamples, Trajectory
from flock_slam.recordings.clock.jumps import Clocks, mended_clocks
from flock_slam.recordings.clock.truth import truth_on
from flock_slam.recordings.formats.images import BitDepth, bits_of
from flock_slam.recordings.formats.imu import ImuRows
from flock_slam.recordings.recording import ImageReader, Recording
from flock_slam.recordings.stamps import increasing

_DEPTH_SAMPLES = 12  # images, spread over the stream, that decide how many of 16 bits it uses


@dataclass(frozen=True)
class ImageRows:
    """A camera's stamps in the file's order, -1 where damaged.

    `read` takes row numbers, and yields grey images of 8 or 16 bits. Rows that share a stamp and
    one of `identities` are the same image, listed twice.
    """

    stamps_ns: Array
    read: ImageReader
    source: str
    identities: Array | None = None

    def shape(self) -> tuple[int, ...]:
        """That of the first image that can be read."""
        problem = None
        with closing(self.read(np.arange(len(self.stamps_ns)))) as images:
            for image in images:
                if not isinstance(image, RecordingError):
                    return image.shape
                problem = problem or image
        raise RecordingError(f"{self.source} holds no readable image: {problem}")


def assembled(
    path: Path,
    rig: Rig,
    images: ImageRows,
    imu: ImuRows | None,
    truth: Trajectory | None,
    warnings: list[str],
) -> Recording:
    """The streams on a clock that never jumps, in order of time, with images of 8 bits."""

    clocks = _clocks_of(images, imu)
    warnings += [f"{path}: {note}" for note in clocks.notes]
    samples = ImuSamples.join([]) if imu is None else imu.restamped(clocks.imu).samples(warnings)
    listed = np.flatnonzero(clocks.camera.kept(images.stamps_ns))
    stamps_ns = clocks.camera.restamped(images.stamps_ns)[listed]
    order = increasing(stamps_ns, stamps_ns >= 0, images.source, warnings)
    stamps_ns, rows = stamps_ns[order], listed[order]

    @cache
    def stream_bits() -> int:
        spread = np.unique(np.linspace(0, len(rows) - 1, _DEPTH_SAMPLES).astype(int))
        found = images.read(rows[spread])
        return max((bits_of(x) for x in found if not isinstance(x, RecordingError)), default=8)

    def read_images(wanted_ns: Array) -> Generator[Array | RecordingError, None, None]:
        found = images.read(rows[np.searchsorted(stamps_ns, wanted_ns)])
        return _eight_bit(found, BitDepth(stream_bits))

    if truth is not None:
        truth = truth_on(clocks, truth, samples, stamps_ns)
    restarts_ns, restamped = tuple(clocks.restarts_ns), clocks.moved
    return Recording(
        path, rig, samples, stamps_ns, truth, read_images, warnings, restarts_ns, restamped
    )


def optional_truth(read: Callable[[], Trajectory | None], warnings: list[str]) -> Trajectory | None:
    """A flight needs no truth, so one that cannot be read is left out."""
    try:
        return read()
    except FlockError as error:
        warnings.append(f"the truth is left out: {error}")
        return None


def truth_beside(images: ImageRows, imu: ImuRows, truth: Trajectory) -> Trajectory:
    """The truth with the stamps that a run of these streams gives its poses."""
    if not (clocks := _clocks_of(images, imu)).moved:
        return truth
    stamps_ns = np.sort(clocks.camera.restamped(images.stamps_ns))
    return truth_on(clocks, truth, imu.restamped(clocks.imu).samples([]), stamps_ns[stamps_ns >= 0])


def _clocks_of(images: ImageRows, imu: ImuRows | None) -> Clocks:
    def pictures(rows: Array) -> list[Array]:
        found = _eight_bit(images.read(rows[rows < len(images.stamps_ns)]), BitDepth())
        return [each for each in found if not isinstance(each, RecordingError)]

    felt = None if imu is None else (imu.stamps_ns, imu.gyro.sum(axis=1))
    return mended_clocks((images.stamps_ns, images.identities), felt, pictures)


def _eight_bit(
    images: Generator[Array | RecordingError, None, None], depth: BitDepth
) -> Generator[Array | RecordingError, None, None]:
    with closing(images):
        for image in images:
            yield image if isinstance(image, RecordingError) else depth.eight_bits(image)
