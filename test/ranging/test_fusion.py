from dataclasses import replace

import numpy as np
import pytest
from ranged import CLEAN, CORNERS, MAST, STAMPS_NS, error_m, flight, measured, odometry
from scipy.spatial.transform import Rotation

from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.ranges import Radios, Ranges, Tag
from flock_slam.model.samples import Trajectory
from flock_slam.ranging.fusion import fuse
from flock_slam.ranging.ground import drives
from flock_slam.ranging.problem import Closure, Track, problem_of

T = (STAMPS_NS - STAMPS_NS[0]) / 1e9


def driven(x, y, z=0.0):
    heading = np.arctan2(np.gradient(y), np.gradient(x))
    R = Rotation.from_euler("z", heading[:, None]).as_matrix()
    return Trajectory(STAMPS_NS, transform(R, np.stack([x, y, z + 0 * x], axis=1)))


def test_one_unknown_anchor_gives_a_drifting_camera_its_scale():
    truth = flight()
    track = Track("a", odometry(truth, unit=7.0, unit_drift=0.15), metric=None)
    fused = fuse(problem_of([track], measured({"a": truth}, MAST), Radios({"mast": None})))
    assert error_m(fused.paths, [truth]) < 0.08 and not fused.doubts()
    assert "not in metres" in fused.notes[0] and fused.is_metric(0)
    assert np.allclose(fused.paths[0].poses[0], np.eye(4), atol=1e-6)


def test_ranges_between_tags_on_levers_alone_put_two_robots_in_one_frame():
    paths = {"a": flight(), "b": flight(2.0, (6.0, 1.0, 2.0))}
    tags = {"t1": Tag("a", np.array([0.6, 0, 0.2])), "t2": Tag("b", np.array([0, -0.5, 0]))}
    tracks = [Track(n, odometry(p, upright=True), upright=True) for n, p in paths.items()]
    fused = fuse(problem_of(tracks, measured(paths, {}, tags), Radios({}, tags)))
    assert error_m(fused.paths, paths.values()) < 0.04
    assert fused.maps == [0, 0] and not fused.doubts()


def test_surveyed_anchors_set_the_frame_despite_bias_and_obstruction():
    truth, random = flight(), np.random.default_rng(0)
    ranges = measured({"a": truth}, CORNERS)
    blocked = random.random(len(ranges)) < 0.15
    offsets = np.where(ranges.others == "N", 0.5, 0.2)
    spoilt = replace(
        ranges, metres=ranges.metres + offsets + blocked * random.uniform(1, 8, len(ranges))
    )
    track = Track("a", odometry(truth, yaw_drift=0.03))
    fused = fuse(problem_of([track], spoilt, Radios(CORNERS)))
    assert error_m(fused.paths, [truth], aligned=False) < 0.08
    assert (fused.outliers == blocked).mean() > 0.99
    biases = {link.names[0]: link.bias_m for link in fused.summary().links}
    assert biases == pytest.approx({"N": 0.5, "E": 0.2, "S": 0.2, "W": 0.2}, abs=0.07)


def test_a_stated_bias_is_taken_off():
    ranges = Ranges.between("a", "mast", STAMPS_NS[:1], [0.98 * 50.0 + 0.3])
    radios = Radios(MAST, offset_m=0.3, per_metre=-0.02)
    assert problem_of([Track("a", flight())], ranges, radios).spans.metres == pytest.approx([50.0])


def test_visual_matches_place_a_robot_that_has_no_ranges_and_a_wrong_one_is_outvoted():
    a, b = flight(), flight(2.0, (4.0, 0.0, 1.0))
    tracks = [Track("a", odometry(a, 2.0), False), Track("b", odometry(b, 5.0), False)]
    closures = []
    for i, j, seen in ((5, 60, 20), (10, 12, 12), (40, 33, 33), (70, 75, 75)):
        T_a_b = inverse(a.poses[i]) @ b.poses[seen]
        T_a_b[:3, 3] /= 2.0
        closures.append(Closure(0, STAMPS_NS[i], 1, STAMPS_NS[j], T_a_b, np.eye(6) * 1e-4, 2.5))
    fused = fuse(problem_of(tracks, measured({"a": a}, MAST), Radios(MAST), closures))
    assert error_m(fused.paths, [a, b]) < 0.08 and fused.is_metric(1)


def test_a_circle_round_the_anchor_leaves_scale_unobservable():
    truth = driven(1 + 4 * np.cos(0.3 * T), 6 + 4 * np.sin(0.3 * T))
    track = Track("a", odometry(truth, 3.0), metric=False)
    fused = fuse(problem_of([track], measured({"a": truth}, MAST), Radios(MAST)), quick=True)
    assert "leave the scale of a unobservable" in fused.doubts()[0] and not fused.is_metric(0)


def test_a_partner_that_stands_still_leaves_heading_unobservable():
    paths = {"a": flight(), "b": driven(5 + 1e-4 * T, 0 * T)}
    tracks = [Track(n, odometry(p, upright=True), upright=True) for n, p in paths.items()]
    fused = fuse(problem_of(tracks, measured(paths, {}), Radios()), quick=True)
    assert fused.certainties[1].unobservable == ["heading"]


def test_level_flight_leaves_the_mirror_image_open():
    paths = {"a": driven(3 * np.sin(0.3 * T), 2 * np.sin(0.6 * T), 1.0)}
    paths["b"] = driven(4 + 2 * np.sin(0.5 * T), 3 * np.cos(0.23 * T), 4.0)
    tracks = [Track(n, odometry(p, upright=True), upright=True) for n, p in paths.items()]
    fused = fuse(problem_of(tracks, measured(paths, {}), Radios()), quick=True)
    assert fused.certainties[1].rival_m == pytest.approx(6.0, abs=0.3)
    assert "as in a mirror" in fused.doubts()[0]


def test_a_robot_that_nothing_reaches_keeps_its_odometry():
    a, b = flight(), odometry(flight(1.0))
    tracks = [Track("a", odometry(a)), Track("b", b)]
    fused = fuse(problem_of(tracks, measured({"a": a}, MAST), Radios(MAST)), quick=True)
    assert np.allclose(fused.paths[1].poses, b.poses, atol=1e-6)
    assert fused.doubts() == ["nothing ties b to a, so it stays in a frame of its own"]


def test_cars_whose_roads_cross_end_at_one_height():
    paths = {"a": driven(90 * np.sin(0.2 * T), 60 * np.sin(0.33 * T))}
    paths["b"] = driven(70 * np.cos(0.27 * T) + 20, 80 * np.sin(0.27 * T))
    tracks = [Track(name, odometry(path)) for name, path in paths.items()]
    ranges = measured(paths, {}, errors=replace(CLEAN, noise_m=0.2))
    fused = fuse(problem_of(tracks, ranges, Radios()), quick=True)
    assert "one ground" in fused.notes[0] and error_m(fused.paths, paths.values()) < 0.3
    assert not drives(Track("uav", flight()))


def test_ranges_to_swapped_anchors_are_said_not_to_fit():
    ranges = measured({"a": flight()}, CORNERS)
    swapped = Radios(dict(zip("ENSW", CORNERS.values(), strict=True)))
    fused = fuse(problem_of([Track("a", odometry(flight()))], ranges, swapped), quick=True)
    assert "miss the paths" in fused.doubts()[-1]


def test_surveyed_anchors_out_of_reach_do_not_count():
    ranges, radios = measured({"a": flight()}, MAST), Radios(MAST | CORNERS)
    fused = fuse(problem_of([Track("a", odometry(flight()))], ranges, radios), quick=True)
    assert not fused.doubts() and not fused.is_surveyed(0) and list(fused.anchors) == ["mast"]
