import cv2
import numpy as np
import pytest

from flock_slam.agent.agent import Agent
from flock_slam.frontend.working_size import WorkingSize
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame
from flock_slam.model.settings import AgentSettings


def rig_of(width, height):
    f = 0.6 * width
    return Rig.camera_only(RadTanCamera(width, height, f, f, width / 2, height / 2, (-0.1, 0.02)))


@pytest.mark.parametrize("size", [(752, 480), (640, 480), (1241, 376), (960, 540)])
def test_usual_sizes_are_left_alone(size):
    rig, image = rig_of(*size), np.zeros(size[::-1], np.uint8)
    working = WorkingSize(rig)
    assert working.camera == rig.cameras[0].camera and working.image_of(image) is image


@pytest.mark.parametrize(
    "size", [(1024, 768), (1280, 720), (1281, 817), (2632, 1680), (3840, 2160)]
)
def test_a_point_is_seen_where_the_working_camera_projects_it(size):
    working, point = WorkingSize(rig_of(*size)), np.array([[0.5, -0.3, 1.0]])
    u, v = working.given.project(point)[0]
    y, x = np.ogrid[: size[1], : size[0]]
    blob = np.exp(-(((x - u) / 20) ** 2)) * np.exp(-(((y - v) / 20) ** 2))
    image = working.image_of(np.round(255 * blob).astype(np.uint8))
    assert 0.6 <= image.size / (752 * 480) <= 1.5
    assert image.shape == (working.camera.height, working.camera.width)
    moments = cv2.moments(image)
    centre = moments["m10"] / moments["m00"], moments["m01"] / moments["m00"]
    assert np.allclose(centre, working.camera.project(point)[0], atol=0.03)


def test_an_agent_gives_its_frame_and_tracks_in_the_pixels_that_it_was_given():
    rig = rig_of(1920, 1200)
    blocks = np.random.default_rng(0).integers(0, 256, (30, 48), np.uint8)
    image = np.kron(blocks, np.ones((40, 40), np.uint8))
    agent, camera = Agent("a", rig, AgentSettings()), rig.cameras[0].camera
    agent.process(Frame(0, image))
    tracks = agent.tracks
    assert agent.frame.image is image and len(tracks) > 100
    assert np.allclose(camera.pixels_of(tracks.xy), tracks.pixels, atol=1e-3)
    assert np.allclose(camera.pixel_jacobians(tracks.xy), tracks.pixel_jacobians, atol=0.1)
    assert np.median(np.abs((tracks.pixels + 20.5) % 40 - 20)) < 3  # on the blocks' corners
