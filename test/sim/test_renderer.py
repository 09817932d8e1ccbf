from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.lie import transform
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.scenario import read_scenario
from flock_slam.sim.simulation import Simulation
from flock_slam.sim.world import textured_world

PINHOLE = RadTanCamera(320, 240, 300.0, 300.0, 160.0, 120.0)
FISHEYE = EquidistantCamera(509, 507, 190.0, 190.0, 254.0, 256.0, (0.003, 0.0007, -0.002, 0.0002))


@pytest.fixture(scope="module")
def simulation():
    return Simulation(read_scenario("demo"))


def camera_poses(simulation, flight):
    poses = flight.motion.trajectory(flight.frame_stamps_ns).poses
    return poses @ simulation.rig.cameras[0].T_imu_cam


def intrinsics(camera):
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    return K, np.array(camera.distortion)


def opencv_rays(camera, pixels):
    pixels, exact = pixels.astype(float).reshape(-1, 1, 2), (cv2.TERM_CRITERIA_COUNT, 100, 0)
    if camera.model == "equidistant":
        xy = cv2.fisheye.undistortPoints(pixels, *intrinsics(camera))
    else:
        undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        xy = undistort(pixels, *intrinsics(camera), R=None, P=None, criteria=exact)
    return np.column_stack([xy.reshape(-1, 2), np.ones(len(xy))])


def cast(world, T_world_cam, rays):
    """The depth on each ray by Moeller and Trumbore's test, against every face."""
    corner, u, v = world.faces.swapaxes(0, 1)
    offset, depths = T_world_cam[:3, 3] - corner, []
    q = np.cross(offset, u)
    for ray in rays @ T_world_cam[:3, :3].T:
        p = np.cross(ray, v)
        with np.errstate(divide="ignore", invalid="ignore"):
            a, b, t = np.array([(offset * p).sum(1), q @ ray, (v * q).sum(1)]) / (u * p).sum(1)
        depths.append(t[(a >= 0) & (a <= 1) & (b >= 0) & (b <= 1) & (t > 0)].min())
    return np.array(depths)


def seen_from(poses, points_cam, camera):
    """OpenCV's pixels in the second of two poses, for points in the first."""
    T = np.linalg.inv(poses[1]) @ poses[0]
    return cv2.projectPoints(
        points_cam, cv2.Rodrigues(T[:3, :3])[0], T[:3, 3], *intrinsics(camera)
    )[0]


def plate(left, right, depth, half_height=5.0):
    """A face seen from a camera at the origin."""
    return np.array([[left, -half_height, depth], [0, 2 * half_height, 0], [right - left, 0, 0]])


def plain(grey):
    return np.full((8, 8), grey, np.uint8)


def white_on_black(right, sweep=None):
    """The middle row of a white plate at 2 m that ends at x = `right`, from 1 down to 0."""
    faces = np.array([plate(-3, right, 2.0), plate(-9, 9, 4.0)])
    rows = [
        Renderer(textured_world(faces, [plain(200), plain(behind)]), PINHOLE)
        .render(np.eye(4), sweep)
        .light[120]
        for behind in (0, 200)
    ]
    return rows[0] / rows[1]


@pytest.mark.parametrize("name", ["alpha", "bravo", "charlie"])
def test_corners_tracked_by_opencv_agree_with_the_true_geometry(simulation, name):
    camera, flight = simulation.rig.cameras[0].camera, simulation.flights[name]
    for first in (40, 100, 220):
        pair = replace(flight, frame_stamps_ns=flight.frame_stamps_ns[first : first + 2])
        images = [shot.frame.image for shot in simulation.shots(pair)]
        poses = camera_poses(simulation, pair)
        corners = cv2.goodFeaturesToTrack(images[0], 200, 0.01, 15)
        rays = opencv_rays(camera, corners)
        expected = seen_from(poses, rays * cast(simulation.world, poses[0], rays)[:, None], camera)
        tracked, found, _ = cv2.calcOpticalFlowPyrLK(*images, corners, None, winSize=(15, 15))
        moved, errors = (
            np.linalg.norm(a - expected, axis=2)[found > 0] for a in (corners, tracked)
        )
        assert len(errors) > 120 and np.median(moved) > 2
        assert np.median(errors) <= 0.3


def test_corners_stay_on_their_surfaces_over_half_a_second(simulation):
    # A chain of translations drifts as perspective changes, on any images. So the later image is
    # first warped back by the true geometry, and the tracker measures what is left.
    camera, flight = simulation.rig.cameras[0].camera, simulation.flights["bravo"]
    pair = replace(flight, frame_stamps_ns=flight.frame_stamps_ns[[100, 110]])
    first, later = simulation.shots(pair, with_depth=True)
    pixels = np.indices((camera.height, camera.width))[::-1].reshape(2, -1).T
    points_cam = opencv_rays(camera, pixels) * first.depth_m.reshape(-1, 1)
    there = seen_from(camera_poses(simulation, pair), points_cam, camera).astype(np.float32)
    warped = cv2.remap(
        later.frame.image, there.reshape(camera.height, -1, 2), None, cv2.INTER_CUBIC
    )
    shared = cv2.erode((warped > 0).astype(np.uint8), np.ones((21, 21), np.uint8))
    gain = np.median(first.frame.image[shared > 0] / warped[shared > 0])
    corners = cv2.goodFeaturesToTrack(first.frame.image, 200, 0.01, 15, mask=shared)
    images = first.frame.image, cv2.convertScaleAbs(warped, alpha=gain)
    tracked = cv2.calcOpticalFlowPyrLK(*images, corners, None, winSize=(15, 15), maxLevel=1)[0]
    assert np.median(np.linalg.norm(there[:, 0] - pixels, axis=1)) > 40
    assert np.median(np.linalg.norm(tracked - corners, axis=2)) <= 0.3


@pytest.mark.parametrize("lens", ["radtan", "fisheye"])
def test_depth_is_that_of_a_ray_cast_against_every_face(simulation, lens):
    camera = FISHEYE if lens == "fisheye" else simulation.rig.cameras[0].camera
    renderer, rng = Renderer(simulation.world, camera), np.random.default_rng(0)
    for pose in camera_poses(simulation, simulation.flights["bravo"])[::100]:
        pixels = rng.integers((camera.width, camera.height), size=(300, 2))
        if lens == "fisheye":
            pixels = pixels[np.linalg.norm(pixels - 255, axis=1) < 270]
        depth_m = renderer.render(pose, with_depth=True).depth_m
        expected = cast(simulation.world, pose, opencv_rays(camera, pixels))
        assert np.percentile(np.abs(depth_m[pixels[:, 1], pixels[:, 0]] - expected), 99) < 1e-3
        assert expected.max() > 2 * expected.min()
        assert depth_m[0, 0] == 0 if lens == "fisheye" else depth_m.min() > 0


def test_an_edge_lies_where_it_should_to_a_fiftieth_of_a_pixel():
    for edge_px in 160 + np.arange(0.05, 1, 0.15):
        covered = white_on_black((edge_px - 160) * 2.0 / 300).sum()
        assert covered - 0.5 == pytest.approx(edge_px, abs=0.02)


@pytest.mark.parametrize("sweep", [[0.08, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0.04, 0]])
def test_motion_blur_is_a_ramp_as_long_as_the_motion_and_centred_on_the_pose(sweep):
    # Both sweeps move the plate by 12 px. The sideways one moves the background by only 6.
    row = white_on_black(0.05, np.array(sweep, float))
    assert row.sum() - 0.5 == pytest.approx(167.5, abs=0.1)
    length_px = -1 / np.diff(row)[166:169].mean()
    assert length_px == pytest.approx(12 if sweep[4] else 9, abs=0.7)


def test_a_fine_chequer_on_a_slanted_floor_fades_to_grey_without_moire():
    floor = np.array([[[-8, 1.0, 4], [16, 0, 0], [0, 0, 16]]])
    squares = (np.indices((2048, 2048)) // 3).sum(axis=0) % 2 * 200
    pose = transform(Rotation.from_rotvec([0, 0.1, 0]).as_matrix(), np.zeros(3))
    chequer, grey = (
        Renderer(textured_world(floor, [texture]), PINHOLE).render(pose).light[142:150, 60:260]
        for texture in (squares.astype(np.uint8), plain(100))
    )
    assert np.abs(chequer - grey).max() < 6


def test_images_do_not_depend_on_threads_or_duration(simulation):
    short = Simulation(read_scenario("demo"), duration_s=0.3, threads=2)
    shots = list(short.shots(short.flights["bravo"]))
    assert len(shots) == 6
    for a, b in zip(shots, simulation.shots(simulation.flights["bravo"]), strict=False):
        assert a.frame.stamp_ns == b.frame.stamp_ns
        assert np.array_equal(a.frame.image, b.frame.image)


def test_a_resting_camera_shows_the_stated_noise_and_changing_exposure(tmp_path):
    (tmp_path / "rest.yaml").write_text(
        "camera: {noise: 3, rate_hz: 2}\nworld: {clutter: 0}\n"
        "flights: {a: {rest_s: 12, waypoints: [[0, 0, 1], [1, 0, 1]]}}"
    )
    resting = Simulation(read_scenario(tmp_path / "rest.yaml"), duration_s=10)
    images = np.array([s.frame.image for s in resting.shots(resting.flights["a"])], float)
    gains = np.median(images, axis=(1, 2))
    assert gains.max() / gains.min() > 1.3
    a, b = images[np.argsort(gains)[9:11]]
    mid_grey = np.abs(cv2.blur(a, (5, 5)) - 128) < 10
    difference = (a - b * a[mid_grey].mean() / b[mid_grey].mean())[mid_grey]
    assert difference.std() / np.sqrt(2) == pytest.approx(3, rel=0.1)
