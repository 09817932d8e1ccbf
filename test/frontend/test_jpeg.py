import struct

import cv2
import numpy as np
import pytest

from flock_slam.frontend.jpeg import JpegEncoder, decode_jpeg

JPEG = JpegEncoder().encode(np.full((48, 64), 77, np.uint8)).tobytes()
SIZE = struct.pack(">HH", 48, 64)


def test_an_image_comes_back():
    np.testing.assert_allclose(decode_jpeg(JPEG), np.full((48, 64), 77), atol=2)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        JPEG[:-20],
        JPEG.replace(SIZE, struct.pack(">HH", 60_000, 60_000)),
        cv2.imencode(".png", np.zeros((8, 8), np.uint8))[1].tobytes(),
    ],
    ids=["empty", "cut short", "huge", "png"],
)
def test_what_is_no_small_whole_jpeg_is_not_decoded(data):
    assert decode_jpeg(data) is None
