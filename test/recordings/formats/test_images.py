import cv2
import numpy as np
import pytest

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.images import BitDepth, decode_compressed, decode_raw

GREY = np.arange(4 * 6, dtype=np.uint8).reshape(4, 6) * 11
RED_AS_GREY = round(0.299 * 255)  # ITU-R BT.601


def tiled(*cell):
    return np.tile(
        np.array(cell, np.uint8), (4 // len(cell), 6 // len(cell[0])) + (1,) * (np.ndim(cell) - 2)
    )


@pytest.mark.parametrize(
    ("encoding", "pixels"),
    [
        ("rgb8", tiled([(255, 0, 0)])),
        ("bgr8", tiled([(0, 0, 255)])),
        ("rgba8", tiled([(255, 0, 0, 255)])),
        ("bgra8", tiled([(0, 0, 255, 255)])),
        ("bayer_rggb8", tiled([255, 0], [0, 0])),
        ("bayer_grbg8", tiled([0, 255], [0, 0])),
        ("bayer_gbrg8", tiled([0, 0], [255, 0])),
        ("bayer_bggr8", tiled([0, 0], [0, 255])),
        ("yuv422", tiled([(128, RED_AS_GREY)])),
        ("yuv422_yuy2", tiled([(RED_AS_GREY, 128)])),
    ],
)
def test_red_has_the_same_grey_in_every_encoding(encoding, pixels):
    image = decode_raw(pixels.tobytes(), 6, 4, pixels[0].nbytes, encoding)
    assert image.shape == (4, 6) and (image == RED_AS_GREY).all()


def test_padding_after_each_row_is_left_out():
    padded = np.pad(GREY, ((0, 0), (0, 2)), constant_values=255)
    assert (decode_raw(padded.tobytes(), 6, 4, 8, "mono8") == GREY).all()


@pytest.mark.parametrize("bits", [10, 12, 16])
@pytest.mark.parametrize("order", "<>")
def test_deep_images_keep_their_contrast(bits, order):
    deep = GREY.astype(np.uint16) << (bits - 8)
    raw = deep.astype(f"{order}u2").tobytes()
    assert (decode_raw(raw, 6, 4, 12, "mono16", order == ">") == GREY).all()
    assert (decode_compressed(cv2.imencode(".png", deep)[1]) == GREY).all()


@pytest.mark.parametrize("suffix", [".png", ".jpg"])
def test_a_cut_off_file_is_refused_rather_than_filled_with_grey(suffix):
    noise = np.random.default_rng(0).integers(0, 256, (64, 64), dtype=np.uint8)
    with pytest.raises(RecordingError, match="cut off"):
        decode_compressed(cv2.imencode(suffix, noise)[1].tobytes()[:-500])


@pytest.mark.parametrize(("encoding", "cause"), [("32FC1", "32FC1"), ("rgb8", "24 bytes")])
def test_unusable_raw_data_is_refused(encoding, cause):
    with pytest.raises(RecordingError, match=cause):
        decode_raw(GREY.tobytes(), 6, 4, 0, encoding)


@pytest.mark.parametrize(("encoding", "planes"), [("nv12", 1.5), ("nv21", 1.5), ("nv24", 3)])
@pytest.mark.parametrize(("padding", "counts_colour"), [(0, False), (8, False), (0, True)])
def test_planar_yuv_is_its_first_plane(encoding, planes, padding, counts_colour):
    buffer = np.random.default_rng(0).integers(0, 256, (int(6 * planes), 8 + padding), np.uint8)
    step = int(8 * planes) if counts_colour else 8 + padding
    assert np.array_equal(decode_raw(buffer.tobytes(), 8, 6, step, encoding), buffer[:6, :8])


def test_a_live_streams_depth_survives_a_highlight_and_grows_out_of_a_black_start():
    depth, dim = BitDepth(), np.full((10, 10), 800, np.uint16)
    assert depth.eight_bits(dim // 100).max() == 8
    assert depth.eight_bits(dim).max() == 200
    dim[0, 0] = 4095
    assert depth.eight_bits(dim)[0, :2].tolist() == [255, 200]
