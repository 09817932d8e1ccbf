import cv2
import numpy as np
import pytest

from flock_slam.geometry.lie import transform
from flock_slam.model.errors import SettingsError
from flock_slam.sim.renderer import Renderer
from flock_slam.sim.rigs import R_FORWARD_CAM, RIGS
from flock_slam.sim.scenario import WorldPlan, read_scenario
from flock_slam.sim.simulation import Simulation
from flock_slam.sim.textures import Finish, paint, read_photographs
from flock_slam.sim.world import build_world

CAMERA = RIGS["euroc"].cameras[0].camera


def nearest_surface_m(world, points):
    corner, u, v = world.faces.swapaxes(0, 1)
    nearest = np.inf
    for point in points:
        a, b = (np.clip(((point - corner) * s).sum(1) / (s * s).sum(1), 0, 1) for s in (u, v))
        offsets = corner + a[:, None] * u + b[:, None] * v - point
        nearest = min(nearest, np.linalg.norm(offsets, axis=1).min())
    return nearest


def picture(renderer, x, y, yaw_deg):
    R = cv2.Rodrigues(np.radians([0, 0, yaw_deg]))[0] @ R_FORWARD_CAM
    return cv2.convertScaleAbs(renderer.render(transform(R, np.array([x, y, 1.5]))).light)


def verified_matches(a, b):
    orb = cv2.ORB_create(1000)
    (points_a, words_a), (points_b, words_b) = (orb.detectAndCompute(i, None) for i in (a, b))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING, True).match(words_a, words_b)
    pairs = [(points_a[m.queryIdx].pt, points_b[m.trainIdx].pt) for m in pairs if m.distance < 50]
    if len(pairs) < 8:
        return 0
    return cv2.findHomography(*np.float32(pairs).swapaxes(0, 1), cv2.RANSAC, 4.0)[1].sum()


@pytest.mark.parametrize("name", ["demo", "team", "lookalike", "rotors", "hall", "room"])
def test_no_shipped_flight_comes_near_a_surface(name, request):
    motion = request.getfixturevalue("data") / "euroc_motion" if name in ("hall", "room") else None
    simulation = Simulation(read_scenario(name), motion, threads=2)
    for flight in simulation.flights.values():
        positions = flight.motion.trajectory(flight.frame_stamps_ns[::3]).positions
        assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.6  # none is skipped
        assert nearest_surface_m(simulation.world, positions) > 0.45


def test_the_twins_match_each_other_and_nothing_else_does():
    renderer = Renderer(Simulation(read_scenario("lookalike"), threads=2).world, CAMERA)
    west, east = picture(renderer, -7, 1, 90), picture(renderer, 7, 1, 90)
    assert verified_matches(west, east) > 200
    elsewhere = [picture(renderer, 0, -5.5, yaw) for yaw in (0, 180, 270)]
    for a, b in zip([west, *elsewhere], elsewhere, strict=False):
        assert verified_matches(a, b) < 15


def test_a_twin_in_a_flights_way_is_refused():
    path = np.linspace([-3, 0, 1], [3, 0, 1], 200)
    with pytest.raises(SettingsError, match=r"twin at \(0.0, 0.0\)"):
        build_world(WorldPlan(twins=((0, 0, 0),)), [path], 0)


@pytest.mark.parametrize("texel_m", [0.002, 0.01, 0.04])
def test_a_busy_surface_has_corners_at_any_distance_and_a_bland_one_few(texel_m):
    def corners(busyness):
        textures = [
            paint(Finish(seed, 120, busyness), np.ones(2) * 300 * texel_m, texel_m, [])
            for seed in range(4)
        ]
        return sum(len(cv2.FastFeatureDetector_create(20).detect(each)) for each in textures)

    assert corners(0.8) > 400
    assert corners(0.0) < corners(0.8) / 10


def test_photographs_become_textures_that_differ_from_face_to_face(tmp_path):
    stripes = np.tile(np.repeat(np.uint8([40, 220] * 8), 16), (256, 1))
    cv2.imwrite(str(tmp_path / "stripes.png"), stripes)
    (tmp_path / "notes.txt").write_text("not a picture")
    photographs = read_photographs(tmp_path)
    a, b = (paint(Finish(seed, 120, 0), np.ones(2), 0.005, photographs) for seed in (1, 2))
    assert a.std() > 40 and paint(Finish(1, 120, 0), np.ones(2), 0.005, []).std() < 25
    assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.5


def test_a_folder_with_no_or_broken_photographs_is_refused(tmp_path):
    with pytest.raises(SettingsError, match="no photographs"):
        read_photographs(tmp_path)
    (tmp_path / "broken.jpg").write_text("?")
    with pytest.raises(SettingsError, match="broken.jpg"):
        read_photographs(tmp_path)
