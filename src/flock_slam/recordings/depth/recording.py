"""One depth camera's images and poses, whatever format held them."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from flock_slam.dense.stereo import DISPARITY_SIGMA_PX
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.camera import Camera
from flock_slam.model.depth import ColourView, DepthCamera, DepthFrame
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.samples import NS_PER_S, Frame, Trajectory
from flock_slam.recordings.clock.pairing import paired_rows
from flock_slam.recordings.depth.images import in_metres, usual_unit_m
from flock_slam.recordings.formats.image_files import read_image
from flock_slam.recordings.recording import ImageReader

COLOUR_GAP_NS = NS_PER_S // 25  # an image further from its depth would smear the colours
_UNREADABLE_SHARE = 0.2
_UNREADABLE_ALWAYS_BORNE = 3


@dataclass(frozen=True)
class Stream:
    """Images at increasing stamps."""

    stamps_ns: Array
    read: ImageReader

    def first(self) -> Array:
        """The first image that can be read."""
        with closing(self.read(self.stamps_ns[: 1 + _UNREADABLE_ALWAYS_BORNE])) as images:
            for image in images:
                if not isinstance(image, RecordingError):
                    return image
                problem = image
        raise problem

    def beside(self, stamps_ns: Array, gap_ns: int) -> Generator[Array | None, None, None]:
        """For each of increasing `stamps_ns`, the nearest image, if one is within `gap_ns`."""
        middles_ns = self.stamps_ns[:-1] + np.diff(self.stamps_ns) // 2
        nearest_ns = self.stamps_ns[np.searchsorted(middles_ns, stamps_ns)]
        near, held_ns, held = np.abs(nearest_ns - stamps_ns) <= gap_ns, None, None
        with closing(self.read(np.unique(nearest_ns[near]))) as images:
            for stamp_ns, wanted in zip(nearest_ns.tolist(), near.tolist(), strict=True):
                if wanted and stamp_ns != held_ns:
                    held_ns, held = stamp_ns, next(images)
                yield held if wanted and not isinstance(held, RecordingError) else None


@dataclass(frozen=True)
class Colours:
    """Colour images, and the `camera` that took them unless they are registered to the depth."""

    stream: Stream
    camera: Camera | None = None
    T_colour_depth: Array = field(default_factory=lambda: np.eye(4))


@dataclass(frozen=True)
class DepthRecording:
    """`poses` are `T_world_body`. `unit_m` is one stored unit of depth; None goes by its type.

    `by_number` says that the stamps were made up from the images' numbers. Depth that is matched
    from stereo has a `baseline_m`, and its noise follows from that.
    """

    path: Path
    sensor: DepthCamera
    depth: Stream
    poses: Trajectory | None
    unit_m: float | None = None
    colours: Colours | None = None
    noise: Stream | None = None
    by_number: bool = False
    warnings: list[str] = field(default_factory=list)
    baseline_m: float = 0.0

    def bare(self) -> "DepthRecording":
        """The depth alone, for a glance that leaves no warnings."""
        return replace(self, colours=None, noise=None, warnings=[])

    def frames(self, stamps_ns: Array) -> Generator[DepthFrame, None, None]:
        """The frames at these of its stamps. Unreadable ones are left out, and noted."""
        camera, total, problems, fitted = self.sensor.camera, len(stamps_ns), [], False
        borne = min(max(_UNREADABLE_ALWAYS_BORNE, _UNREADABLE_SHARE * total), total - 1)
        with ExitStack() as stack:

            def beside(stream: Stream | None, gap_ns: int) -> Iterator[Array | None]:
                if stream is None:
                    return iter([None] * total)
                return stack.enter_context(closing(stream.beside(stamps_ns, gap_ns)))

            images = stack.enter_context(closing(self.depth.read(stamps_ns)))
            colours = beside(self.colours.stream if self.colours else None, COLOUR_GAP_NS)
            together = zip(stamps_ns.tolist(), images, colours, beside(self.noise, 0), strict=False)
            for stamp_ns, stored, colour, noise in together:
                if isinstance(stored, RecordingError):
                    problems.append(str(stored))
                elif stored.shape == (camera.height, camera.width):
                    fitted = True
                    yield self._frame(stamp_ns, stored, colour, noise)
                elif fitted:
                    problems.append(f"the image at {stamp_ns} is of another size")
                else:
                    raise CalibrationError(
                        f"{self.path}: depth images are {stored.shape[1]}x{stored.shape[0]}, but "
                        f"the intrinsics are for {camera.width}x{camera.height}; give those of "
                        "the depth camera, at this size"
                    )
                if len(problems) > borne:
                    raise RecordingError(
                        f"{self.path}: too many depth images are unreadable; first {problems[0]}"
                    )
        if problems:
            self.warnings.append(
                f"{len(problems)} of {total} depth images dropped; the first: {problems[0]}"
            )

    def joined(
        self, frames: Generator[Frame, None, None], frames_ns: Array, warnings: list[str]
    ) -> Generator[Frame, None, None]:
        """`frames`, which are at some of `frames_ns`, each with the depth image nearest to it."""
        rows = paired_rows([frames_ns, self.depth.stamps_ns], riders=1)[1][:, 1]
        wanted_ns = self.depth.stamps_ns[rows[rows >= 0]]
        due_ns = dict(zip(frames_ns[rows >= 0].tolist(), wanted_ns.tolist(), strict=True))
        own, held = replace(self, colours=None, warnings=[]), None
        with closing(frames), closing(own.frames(wanted_ns)) as depths:
            for frame in frames:
                stamp_ns = due_ns.get(frame.stamp_ns)
                if stamp_ns is not None and (held is None or held.stamp_ns < stamp_ns):
                    held = next((each for each in depths if each.stamp_ns >= stamp_ns), None)
                yield replace(frame, depth=held) if held and held.stamp_ns == stamp_ns else frame
            next(depths, None)  # at its end it counts the images that it dropped
        warnings += [each for each in own.warnings if each not in warnings]

    def _frame(
        self, stamp_ns: int, stored: Array, colour: Array | None, noise: Array | None
    ) -> DepthFrame:
        view = None
        if colour is not None and self.colours is not None:
            view = ColourView(colour, self.colours.camera, self.colours.T_colour_depth)
        depth_m = in_metres(stored, self.unit_m or usual_unit_m(stored))
        if noise is not None:
            noise = in_metres(noise, self.unit_m or usual_unit_m(noise))
        elif self.baseline_m:
            noise = depth_m**2 * np.float32(
                DISPARITY_SIGMA_PX / self.sensor.camera.fx / self.baseline_m
            )
        return DepthFrame(stamp_ns, depth_m, view, noise)


def file_stream(files: dict[int, Path], decode: Callable[[bytes], Array]) -> Stream:
    """The image file at each stamp."""

    def read(stamps_ns: Array) -> Generator[Array | RecordingError, None, None]:
        for stamp_ns in stamps_ns.tolist():
            yield read_image(files[stamp_ns], decode)

    return Stream(np.array(sorted(files), np.int64), read)
