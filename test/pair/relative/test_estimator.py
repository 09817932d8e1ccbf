"""The estimator on made-up views, against their truth."""

from dataclasses import replace

import numpy as np
import pytest
from made_up import pose
from two_views import PAPER, beside, errors, estimate, noise_of, out_of_step, rms, swinging, views

from flock_slam.model.errors import SettingsError
from flock_slam.pair.relative.estimator import RelativeEstimator


def reasons(estimator):
    return [reason for _, reason in estimator.events]


def assert_near(found, metres=0.04, degrees=0.3):
    assert rms(found.position_m) < metres and rms(found.rotation_deg) < degrees


@pytest.mark.parametrize(
    "path, metres, degrees", [(beside, 0.054, 0.39), (out_of_step, 0.071, 0.56)]
)
def test_with_the_papers_noise_it_is_as_good_and_its_covariance_is_right(path, metres, degrees):
    runs = []
    for seed in range(3):
        own, peer = views(swinging, 10, 2 * seed, PAPER), views(path, 10, 2 * seed + 1, PAPER)
        runs.append(errors(estimate(own, peer, noise=noise_of(PAPER))[0], swinging, path, 4))
    assert rms([run.position_m for run in runs]) < metres
    assert rms([run.rotation_deg for run in runs]) < degrees
    assert 4 < np.mean([run.nees() for run in runs]) < 9


@pytest.mark.parametrize("guess_m", [0.5, 2.5, 8.0])
def test_it_converges_from_a_wrong_distance_and_says_when(guess_m):
    poses, estimator = estimate(views(swinging, 4, 0), views(beside, 4, 1), distance_m=guess_m)
    assert poses[0].distance_m == pytest.approx(guess_m, rel=0.02) and not poses[0].converged
    assert (
        errors([each for each in poses if each.converged], swinging, beside).position_m.max() < 0.35
    )
    assert_near(errors(poses, swinging, beside, 2))
    assert poses[-1].converged and len(estimator.events) == 1


def test_a_start_at_a_twentieth_of_the_guess_keeps_its_landmarks():
    def close(t):
        return swinging(t) @ pose((0, 0, 0), (0.25, 0, 0))

    own, peer = views(swinging, 2, 0, relief_m=3), views(close, 2, 1, relief_m=3)
    poses, _ = estimate(own, peer, distance_m=5.0)
    assert poses[0].distance_m > 4 and min(len(each.matches) for each in poses) > 15
    assert_near(errors(poses, swinging, close, 1), 0.02)


def test_in_a_hover_the_distance_stays_as_it_was_learnt():
    def a(t):
        return swinging(min(t, 3))

    def b(t):
        return beside(min(t, 3))

    faults = replace(PAPER, corner_px=0.3)
    poses, _ = estimate(views(a, 18, 0, faults), views(b, 18, 1, faults))
    found = errors(poses, a, b, 16)
    assert found.position_m.max() < min(0.25, 3 * poses[-1].position_sigma_m)


def test_with_no_motion_the_distance_is_not_claimed():
    poses, _ = estimate(views(lambda t: swinging(0), 5, 0), views(lambda t: beside(0), 5, 1))
    assert len(poses) == 100 and not any(each.converged for each in poses)


@pytest.mark.parametrize("phase", [0.0, 1.5])
def test_the_baseline_may_start_at_zero_or_pass_through_it(phase):
    def crossing(t):
        return swinging(t) @ pose((0, 0.1, 0), (0.6 * np.sin(t + phase), 0, 0))

    poses, estimator = estimate(
        views(swinging, 6, 0, relief_m=2), views(crossing, 6, 1, relief_m=2)
    )
    assert_near(errors(poses, swinging, crossing, 1.2), 0.03)
    assert len(estimator.events) == 1


def test_a_recording_against_itself_gives_the_identity():
    own = views(swinging, 2, 0)
    poses, _ = estimate(own, own)
    assert len(poses) == 40
    assert_near(errors(poses, swinging, swinging), 0.005, 0.05)


def looking_away(t):
    return beside(t) @ pose((0, np.pi * np.sin(np.pi * np.clip((t - 3) / 4, 0, 1)) ** 0.5, 0), 0)


def test_without_overlap_it_coasts_on_odometry_and_admits_it():
    poses, _ = estimate(views(swinging, 9, 0), views(looking_away, 9, 1))
    before, during = poses[58], poses[125]
    assert during.coasting and not before.coasting and not poses[-1].coasting
    assert during.position_sigma_m > 1.3 * before.position_sigma_m
    assert errors(poses, swinging, looking_away, 2).position_m.max() < 0.12


@pytest.mark.parametrize("path", [looking_away, beside])
def test_it_starts_again_when_the_odometry_has_led_it_astray(path):
    peer, slip = views(path, 10, 1), pose((0, 0, 0.3), (0.5, -0.3, 0.1))
    peer[100:] = [replace(v, odom_from_camera=slip @ v.odom_from_camera) for v in peer[100:]]
    poses, estimator = estimate(views(swinging, 10, 0), peer)
    assert len(estimator.events) == 2
    assert_near(errors(poses, swinging, path, 9), 0.07)


def test_a_slight_slip_unseen_by_the_landmarks_is_not_kept():
    """B's tracks all end as its odometry rolls by 2.5 degrees; many matches still agree."""
    peer = views(beside, 7, 1)
    slip = (
        peer[60].odom_from_camera
        @ pose((0, 0, 0.044), 0)
        @ np.linalg.inv(peer[60].odom_from_camera)
    )
    peer[60:] = [
        replace(v, odom_from_camera=slip @ v.odom_from_camera, track_ids=v.track_ids + 1000)
        for v in peer[60:]
    ]
    assert_near(errors(estimate(views(swinging, 7, 0), peer)[0], swinging, beside, 5), 0.06)


def test_a_peer_that_reboots_is_placed_again():
    again = [replace(view, run_id=7) for view in views(beside, 8, 5)[90:]]
    poses, estimator = estimate(views(swinging, 8, 0), views(beside, 3, 1) + again)
    assert reasons(estimator) == ["the views overlap", "an odometry began again"]
    assert_near(errors(poses, swinging, beside, 5), 0.08)


def test_a_recording_played_twice_is_estimated_twice():
    own, peer = views(swinging, 4, 0), views(beside, 4, 1)
    estimator = estimate(own, peer)[1]
    pairs = zip(own, peer, strict=True)
    poses = [each for a, b in pairs for each in estimator.add_own(a) + estimator.add_peer(b)]
    assert len(poses) > 70
    assert_near(errors(poses, swinging, beside, 2))


def test_mismatches_and_corners_that_move_are_gated():
    def spoilt(view):
        xy, ids = view.xy.copy(), view.track_ids
        xy[ids % 7 == 0] *= -1  # look-alikes elsewhere
        xy[ids % 7 == 1, 0] += 0.03 * np.sin(3e-9 * view.stamp_ns)  # along the epipolar lines
        return replace(view, xy=xy)

    poses, _ = estimate(views(swinging, 6, 0), [spoilt(view) for view in views(beside, 6, 1)])
    assert_near(errors(poses, swinging, beside, 2), 0.05, 0.4)


def test_two_places_give_no_pose():
    assert estimate(views(swinging, 2, 0), views(beside, 2, 1, world=1))[0] == []


@pytest.mark.parametrize("rate_hz", [13, 20, 30])
def test_views_may_come_late_twice_or_never_from_a_camera_out_of_step(rate_hz):
    peer = views(out_of_step, 6, 1, times=np.arange(-0.021, 6.1, 1 / rate_hz))
    peer = [peer[i] for i in np.random.default_rng(0).choice(len(peer), 2 * len(peer))]
    own = views(swinging, 6, 0)
    poses, _ = estimate(own, peer, delay_s=0.3)
    assert [each.stamp_ns for each in poses[-80:]] == [view.stamp_ns for view in own[-80:]]
    assert_near(errors(poses, swinging, out_of_step, 2))


def test_views_with_no_corners_are_borne():
    def blind(view):
        return replace(view, track_ids=(), xy=(), pixel_sizes=(), descriptors=())

    peer = views(beside, 6, 1)
    peer[:5], peer[50:70] = map(blind, peer[:5]), map(blind, peer[50:70])
    assert_near(errors(estimate(views(swinging, 6, 0), peer)[0], swinging, beside, 2), 0.06)


@pytest.mark.parametrize("distance_m", [0.0, -1.0, np.nan, np.inf])
def test_an_impossible_guess_is_refused(distance_m):
    with pytest.raises(SettingsError, match="how far apart"):
        RelativeEstimator(distance_m)
