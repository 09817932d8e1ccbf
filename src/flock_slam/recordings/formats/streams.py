"""From streams as a file lists them to a `Recording`: what the readers of all formats share."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings.clock.jumps import Clocks, mended_clocks
from flock_slam.recordings.clock.pairing import paired_rows
from flock_slam.recordings.clock.timeline import Timeline
from flock_slam.recordings.clock.truth import truth_on
from flock_slam.recordings.formats.images import BitDepth, bits_of
from flock_slam.recordings.formats.imu import ImuRows
from flock_slam.recordings.recording import Footage, ImageReader, Recording, check_size
from flock_slam.recordings.stamps import increasing

USUAL_OVERHANG_NS = NS_PER_S // 4  # two drivers never start and stop at the same instant
_SKEW_NS = 5_000_000  # at 1 rad/s, a picture moves by two pixels in this time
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
    others: Sequence[ImageRows] = (),
) -> Recording:
    """The streams on a clock that never jumps, in order of time, with images of 8 bits.

    `others` are those of the rig's next cameras.
    """
    clocks = _clocks_of(images, imu)
    warnings += [f"{path}: {note}" for note in clocks.notes]
    samples = ImuSamples.join([]) if imu is None else imu.restamped(clocks.imu).samples(warnings)
    stamps_ns, rows = _in_order(images, clocks.camera, warnings)
    if truth is not None:
        truth = truth_on(clocks, truth, samples, stamps_ns)
    restarts_ns, restamped = tuple(clocks.restarts_ns), clocks.moved
    read = _reader(images, stamps_ns, rows)
    found = Recording(path, rig, samples, stamps_ns, truth, read, warnings, restarts_ns, restamped)
    return _with_others(found, others, clocks.camera) if others else found


def _with_others(recording: Recording, others: Sequence[ImageRows], clock: Timeline) -> Recording:
    first_ns, cameras = recording.frame_stamps_ns, recording.rig.cameras[: 1 + len(others)]
    lags_ns = [round((x.time_offset_s - cameras[0].time_offset_s) * NS_PER_S) for x in cameras]
    ordered = []
    for images, mounted in zip(others, cameras[1:], strict=True):
        check_size(images.source, images.shape(), mounted.camera)
        ordered.append(_in_order(images, _clock_for(images, clock, first_ns), recording.warnings))
    frames_ns, slots = paired_rows([first_ns, *(each[0] for each in ordered)], 0, lags_ns)
    kept = (frames_ns >= first_ns[0]) | (first_ns[0] - frames_ns[0] > USUAL_OVERHANG_NS)
    kept &= (frames_ns <= first_ns[-1]) | (frames_ns[-1] - first_ns[-1] > USUAL_OVERHANG_NS)
    frames_ns, slots = frames_ns[kept], slots[kept]
    footage = []
    for index, (images, (stamps_ns, rows)) in enumerate(zip(others, ordered, strict=True), 1):
        has, taken = slots[:, index] >= 0, slots[slots[:, index] >= 0, index]
        skews_ns = (stamps_ns[taken] + lags_ns[index] - frames_ns[has])[slots[has, 0] >= 0]
        _judge_skew(images.source, skews_ns, recording.warnings)
        read = _reader(images, frames_ns[has], rows[taken])
        footage.append(Footage(images.source, frames_ns[has], read))
    blind_ns = frames_ns[slots[:, 0] < 0]
    return replace(recording, frame_stamps_ns=frames_ns, others=tuple(footage), blind_ns=blind_ns)


def _clock_for(images: ImageRows, clock: Timeline, first_ns: Array) -> Timeline:
    """The first camera's mended clock, unless this one's stamps never jumped with it."""

    def met(timeline: Timeline) -> int:
        stamps_ns = np.unique(timeline.restamped(images.stamps_ns))
        return int((paired_rows([first_ns, stamps_ns], 1)[1][:, 1] >= 0).sum())

    return max(clock, Timeline(), key=met) if clock.moves else clock


def _judge_skew(source: str, skews_ns: Array, warnings: list[str]) -> None:
    if not len(skews_ns):
        raise RecordingError(
            f"{source}: none of its images is of the same time as one of the first camera's; stamp "
            "both by one clock"
        )
    if (skew_ns := np.median(np.abs(skews_ns))) > _SKEW_NS:
        warnings.append(
            f"{source}: its stamps are typically {skew_ns / 1e6:.0f} ms from the first camera's, "
            "and each pair is taken as of one instant; trigger the cameras together"
        )


def _in_order(images: ImageRows, clock: Timeline, warnings: list[str]) -> tuple[Array, Array]:
    """The increasing stamps of the images that can be used, and their rows."""
    listed = np.flatnonzero(clock.kept(images.stamps_ns))
    stamps_ns = clock.restamped(images.stamps_ns)[listed]
    order = increasing(stamps_ns, stamps_ns >= 0, images.source, warnings)
    return stamps_ns[order], listed[order]


def _reader(images: ImageRows, stamps_ns: Array, rows: Array) -> ImageReader:
    @cache
    def stream_bits() -> int:
        spread = np.unique(np.linspace(0, len(rows) - 1, _DEPTH_SAMPLES).astype(int))
        found = images.read(rows[spread])
        return max((bits_of(x) for x in found if not isinstance(x, RecordingError)), default=8)

    def read_images(wanted_ns: Array) -> Generator[Array | RecordingError, None, None]:
        found = images.read(rows[np.searchsorted(stamps_ns, wanted_ns)])
        return _eight_bit(found, BitDepth(stream_bits))

    return read_images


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
