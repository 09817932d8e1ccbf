import cv2
import numpy as np
import pytest

from flock_slam.frontend.describer import PATCH_FOCAL_PX, Describer
from flock_slam.frontend.working_size import resized
from flock_slam.geometry.radtan import RadTanCamera

CAMERA = RadTanCamera(752, 480, 458.0, 458.0, 375.5, 239.5)


@pytest.mark.parametrize("zoom", [0.5, 1.6])
def test_patches_sized_by_angle_match_across_focal_lengths(data, zoom):
    image = cv2.imread(str(min((data / "euroc_views").glob("*.jpg"))), cv2.IMREAD_GRAYSCALE)
    other = resized(CAMERA, round(752 * zoom), round(480 * zoom))
    zoomed = cv2.resize(image, (other.width, other.height), interpolation=cv2.INTER_AREA)
    corners, up = cv2.goodFeaturesToTrack(image, 100, 0.01, 15)[:, 0], np.array([0.0, -1.0, 0.0])

    def bits_apart(focal_px):
        ours = Describer(CAMERA, 50, focal_px).describe(image, corners, up)[2]
        theirs = Describer(other, 50, focal_px).describe(zoomed, (corners + 0.5) * zoom - 0.5, up)[
            2
        ]
        return np.median(np.unpackbits(ours[:100] ^ theirs[:100], axis=1).sum(axis=1))

    assert bits_apart(PATCH_FOCAL_PX) < 30 and bits_apart(None) > 1.5 * bits_apart(PATCH_FOCAL_PX)
