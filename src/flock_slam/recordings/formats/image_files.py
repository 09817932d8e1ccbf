"""A camera's images as a file each."""

from collections.abc import Callable, Generator, Sequence
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.images import LARGEST_FILE_BYTES, decode_compressed, grey_of_file
from flock_slam.recordings.formats.streams import ImageRows


def file_images(stamps_ns: Array, files: Sequence[Path], source: str) -> ImageRows:
    def read(rows: Array) -> Generator[Array | RecordingError, None, None]:
        for row in rows.tolist():
            yield read_image(files[row], grey_of_file)

    identities = np.array([hash(file) for file in files], np.int64)
    return ImageRows(np.asarray(stamps_ns, np.int64), read, source, identities)


def read_image(
    file: Path, decode: Callable[[bytes], Array] = decode_compressed
) -> Array | RecordingError:
    try:
        if not file.exists():  # images are often converted while their list is left as it was
            others = (file.parent / f"{file.stem}{suffix}" for suffix in (".png", ".jpg", ".jpeg"))
            file = next((other for other in others if other.exists()), file)
        if file.stat().st_size > LARGEST_FILE_BYTES:
            return RecordingError(f"{file} is too large to be an image")
        return decode(file.read_bytes())
    except OSError as error:
        return RecordingError(f"{file}: {error.strerror}")
    except RecordingError as error:
        return RecordingError(f"{file}: {error}")
