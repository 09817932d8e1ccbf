import cv2
import numpy as np
import pytest

from flock_slam.model.rig import CAMERA_MODELS
from flock_slam.runtime.colmap import _described

POINTS = np.random.default_rng(0).uniform((-1.5, -1, 2), (1.5, 1, 4), (1, 50, 3))


@pytest.mark.parametrize(
    ("model", "distortion", "name", "opencv"),
    [
        (
            "rational",
            (0.2, -0.07, 1e-4, 2e-5, 0.04, 0.5, 0.01, 0),
            "FULL_OPENCV",
            cv2.projectPoints,
        ),
        ("ds", (-0.24, 0.57), "OPENCV_FISHEYE", cv2.fisheye.projectPoints),
        ("eucm", (0.6, 1.1), "OPENCV_FISHEYE", cv2.fisheye.projectPoints),
    ],
)
def test_an_exported_camera_projects_as_ours_does(model, distortion, name, opencv):
    camera = CAMERA_MODELS[model](752, 480, 400.0, 410.0, 370.0, 250.0, distortion)
    written, _, _, *numbers = _described(camera)[1].split()
    fx, fy, cx, cy, *D = map(float, numbers)
    K = np.array([[fx, 0, cx - 0.5], [0, fy, cy - 0.5], [0, 0, 1]])
    pixels = opencv(POINTS, np.zeros(3), np.zeros(3), K, np.array(D))[0].reshape(-1, 2)
    assert written == name and pixels == pytest.approx(camera.project(POINTS[0]), abs=0.02)
