import cv2
import numpy as np

from flock_slam.frontend import orb


def test_descriptors_are_opencvs_own_up_to_the_images_edge():
    random = np.random.default_rng(0)
    image = cv2.GaussianBlur(random.integers(0, 256, (120, 161), np.uint8), (0, 0), 1.0)
    pixels = np.vstack([random.uniform(0, (160, 119), (300, 2)), (0, 0), (160, 119)])
    turns, rimmed = random.uniform(0, 2 * np.pi, len(pixels)), orb.padded(image)
    towards = np.stack([np.cos(turns), np.sin(turns)], axis=1)
    ours = orb.descriptors_at(rimmed, orb.centres_of(rimmed, pixels), towards)
    rows = np.column_stack([pixels + orb.PAD_PX, np.degrees(turns)]).tolist()
    keypoints = [cv2.KeyPoint(x, y, 31, degrees) for x, y, degrees in rows]
    theirs = cv2.ORB.create(nlevels=1, edgeThreshold=0).compute(rimmed, keypoints)[1]
    # Builds of OpenCV round the blur differently, which can tip a comparison of equal greys.
    assert np.unpackbits(ours ^ theirs, axis=1).mean(axis=0).max() < 0.05
