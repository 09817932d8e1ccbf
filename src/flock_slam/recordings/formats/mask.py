"""A mask image: black where the camera shows the vehicle, white where it shows the scene."""

from pathlib import Path

import cv2

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.recordings.formats.images import LARGEST_FILE_BYTES, unpack


def read_mask(path: Path) -> Array:
    """(height, width), True where corners may be tracked."""
    try:
        if not path.is_file():
            raise RecordingError("no such file")
        with path.open("rb") as file:
            image = unpack(
                file.read(LARGEST_FILE_BYTES), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH
            )
    except (OSError, RecordingError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise CalibrationError(
            f"mask {path}: {reason}; give a PNG that is black where the vehicle is in view"
        ) from None
    usable: Array = image > image.max() / 2
    return usable
