import cv2
import numpy as np
import pytest
from scipy.ndimage import maximum_filter
from scipy.spatial.distance import cdist, pdist

from flock_slam.frontend.corners import MARGIN_PX, Peaks

NONE = np.empty((0, 2))


def textured(height, width):
    noise = np.random.default_rng(0).integers(0, 256, (height, width), np.uint8)
    return cv2.GaussianBlur(noise, (0, 0), 1.0)


@pytest.mark.parametrize("width", [76, 77, 141, 200])
def test_corners_are_the_peaks_of_the_structure_tensors_smaller_eigenvalue(width):
    image, window = textured(70, width), np.array([1, 4, 6, 4, 1]) / 16
    gx, gy = (cv2.Sobel(image, cv2.CV_64F, *order) / 8 for order in ((1, 0), (0, 1)))
    xx, xy, yy = (cv2.sepFilter2D(a, -1, window, window) for a in (gx * gx, gx * gy, gy * gy))
    strength = 0.5 * (xx + yy - np.hypot(xx - yy, 2 * xy))
    peaks = (strength == maximum_filter(strength, 3)) & (strength > 3.0)
    expected = np.argwhere(peaks[MARGIN_PX:-MARGIN_PX, MARGIN_PX:-MARGIN_PX])[:, ::-1] + MARGIN_PX
    found = Peaks(image).best(10_000, 0.5, NONE)
    assert sorted(np.rint(found).tolist()) == sorted(expected.tolist()) and len(found) > 30


def test_the_strongest_corner_comes_first_and_all_keep_their_distance():
    image, taken = textured(200, 300) // 2, np.array([[50.0, 50.0], [250.0, 120.0]])
    image[100:103, 150:153] = 255
    found = Peaks(image).best(40, 18.0, taken)
    assert len(found) == 40 and np.abs(found[0] - (151, 101)).max() < 2
    assert min(pdist(found).min(), cdist(found, taken).min()) > 0.6 * 18.0


@pytest.mark.parametrize("shape", [(1, 1), (8, 100), (100, 8), (20, 20)])
def test_an_image_that_is_all_margin_has_no_corners(shape):
    assert len(Peaks(textured(*shape)).best(10, 5.0, NONE)) == 0
