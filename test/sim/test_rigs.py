import cv2
import numpy as np
import pytest

from flock_slam.geometry.lie import apply, inverse
from flock_slam.recordings.opening import open_recording
from flock_slam.sim.scenario import Scenario, read_scenario
from flock_slam.sim.simulation import Simulation
from flock_slam.sim.street import street
from flock_slam.sim.writing import write_flight

ROOM = {
    "world": {"walls_m": 2.0, "ceiling_m": 1.0, "clutter": 0.3},
    "flights": {"a": {"waypoints": [[0, 0, 1], [1, 0, 1]]}},
}


def first_shot(**keys):
    simulation = Simulation(Scenario.model_validate(ROOM | keys), duration_s=0.01)
    return simulation.rig, next(simulation.shots(simulation.flights["a"], with_depth=True))


@pytest.mark.parametrize("name", ["euroc", "fisheye"])
def test_opencv_finds_the_left_corners_where_depth_and_the_rig_put_them(name):
    rig, shot = first_shot(rig=name, cameras=2)
    (left, right), image, other = rig.cameras, shot.frame.image, shot.frame.others[0]
    corners = cv2.goodFeaturesToTrack(image, 200, 0.01, 15).reshape(-1, 2)
    depth_m = shot.depth_m[tuple(corners.astype(int).T[::-1])][:, None]
    corners, depth_m = corners[depth_m[:, 0] > 0], depth_m[depth_m[:, 0] > 0]
    points = np.column_stack([left.camera.undistort(corners), np.ones(len(corners))]) * depth_m
    expected = right.camera.project(apply(inverse(right.T_imu_cam) @ left.T_imu_cam, points))
    guess, flags = (expected + 1).astype("f4"), cv2.OPTFLOW_USE_INITIAL_FLOW
    other = cv2.convertScaleAbs(other, alpha=image.mean() / other.mean())
    found = cv2.calcOpticalFlowPyrLK(image, other, corners, guess, flags=flags, maxLevel=0)[0]
    assert np.median(np.linalg.norm(found - expected, axis=1)) < 0.35


def test_a_bag_of_two_cameras_opens_as_rendered_and_the_first_is_as_without_the_second(tmp_path):
    keys = ROOM | {"rig": "front_rear", "cameras": 2, "format": "mcap"}
    simulation = Simulation(Scenario.model_validate(keys), duration_s=0.1)
    written = write_flight(simulation, simulation.flights["a"], tmp_path)
    recording = open_recording(written.path, written.calibration, cameras=2)
    frame, shot = next(recording.frames()), next(simulation.shots(simulation.flights["a"]))
    assert np.array_equal(frame.others[0], shot.frame.others[0])
    assert np.array_equal(frame.image, first_shot()[1].frame.image)
    front, rear = (each.T_imu_cam[:3, 2] for each in recording.rig.cameras)
    assert front @ rear == pytest.approx(-1)


def test_kittis_route_is_driven_level_above_a_street_that_keeps_clear_of_it(data):
    simulation = Simulation(read_scenario("street"), data / "kitti_motion")
    poses = simulation.flights["car"].truth.poses[::50]
    path = poses[:, :3, 3]
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).sum() == pytest.approx(695, rel=0.01)
    assert poses[:, 2, 2].min() > 0.99
    ground, *things = street(np.random.default_rng(0), [path], 1.65)
    middles = np.array([1, 0.5, 0.5]) @ ground
    under = middles[np.linalg.norm(path[:, None, :2] - middles[:, :2], axis=2).argmin(axis=1)]
    assert np.abs(path[:, 2] - under[:, 2] - 1.65).max() < 0.7
    corners = np.concatenate(things)[:, 0]
    assert np.linalg.norm(corners[:, None] - path, axis=2).min() > 1.5 and len(things) > 100
