import numpy as np
import pytest
from synthetic import T_IMU_CAM, Circling, Room

from flock_slam.geometry.lie import exp_so3, inverse, transform, yaw_rotation
from flock_slam.geometry.matching import hamming, match_along_lines, match_nearby, packed
from flock_slam.geometry.pnp import image_of, refine_pose, upright_pnp_ransac
from flock_slam.geometry.triangulation import epipolar_lines

ROOM, FLIGHT = Room(), Circling(2.0)
T_WORLD_CAM = FLIGHT.pose(1.0) @ T_IMU_CAM
IDS = ROOM.seen_from(FLIGHT.pose(1.0))[0]
POINTS, DESCRIPTORS = ROOM.points[IDS], packed(ROOM.descriptors[IDS])
XY = image_of(T_WORLD_CAM, POINTS)


def test_a_pose_is_refined_although_a_third_of_the_matches_are_wrong():
    xy = XY.copy()
    xy[::3] += np.random.default_rng(0).normal(size=xy[::3].shape) * 0.1
    start = T_WORLD_CAM @ transform(exp_so3(np.array([0.01, 0.02, 0.0])), np.full(3, 0.05))
    found = refine_pose(start, POINTS, xy, np.full(len(xy), 1e-3), (1.0, 1.0))
    assert found == pytest.approx(T_WORLD_CAM, abs=1e-3)


def test_yaw_and_centre_are_found_among_three_quarters_of_wrong_matches():
    random, points = np.random.default_rng(0), POINTS.copy()
    wrong = np.arange(len(points)) % 4 > 0
    points[wrong] = np.roll(points[wrong], 7, axis=0)
    rays = (POINTS - T_WORLD_CAM[:3, 3]) @ yaw_rotation(1.2)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    yaw, centre, count = upright_pnp_ransac(
        points, rays, random.integers(len(rays), size=(400, 2)), 0.002
    )
    assert (yaw % (2 * np.pi), count) == (pytest.approx(1.2), np.count_nonzero(~wrong))
    assert centre == pytest.approx(T_WORLD_CAM[:3, 3])


def test_hamming_distance_counts_bits():
    assert (
        hamming(DESCRIPTORS, 0, DESCRIPTORS, 1)
        == np.unpackbits(ROOM.descriptors[IDS[0]] ^ ROOM.descriptors[IDS[1]]).sum()
    )


def test_points_match_only_nearby_features_that_stand_out():
    expected, features, descriptors = XY + 0.01, XY.copy(), DESCRIPTORS.copy()
    expected[0] += 0.1  # out of reach
    features[2], descriptors[2] = features[1] + 0.015, descriptors[1]  # a repeated pattern
    owners = match_nearby(expected, DESCRIPTORS, features, descriptors, np.full(len(XY), 0.02))
    assert owners.tolist() == [-1, -1, -1, *range(3, len(XY))]


def test_features_match_along_their_epipolar_lines():
    other = FLIGHT.pose(1.5) @ T_IMU_CAM
    seen = image_of(other, POINTS)
    seen[0, 1] += 0.2
    lines = epipolar_lines(inverse(other) @ T_WORLD_CAM, XY)
    owners = match_along_lines(lines, DESCRIPTORS, seen, DESCRIPTORS, np.full(len(XY), 1e-4))
    assert owners.tolist() == [-1, *range(1, len(XY))]
