"""The whole estimator in closed loop, on true correspondences with noise."""

from dataclasses import replace

import numpy as np
import pytest
from stereo_pair import BLANK, true_run

from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import FlockError
from flock_slam.model.ranges import Ranges
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.pair.stereo.uav import StereoUav
from flock_slam.ranging.poses import poses_between
from flock_slam.replay.radio import LinkFaults
from flock_slam.report.drift import drift_of
from flock_slam.sim.pair_flight import RIG, START_NS


def fly_until(run, seconds):
    while run.members[1].log.frames < 20 * seconds and run.step():
        pass
    return [member.uav.state for member in run.members]


def relative_error_m(run):
    """Of the follower's place as the leader would see it, each going by its own estimate."""
    stamps_ns = run.members[0].log.live.stamps_ns[-3:-2]
    believed = [poses_between(member.log.live, stamps_ns)[0] for member in run.members]
    true = [poses_between(member.craft.truth, stamps_ns)[0] for member in run.members]
    return np.linalg.norm((inverse(believed[0]) @ believed[1] - inverse(true[0]) @ true[1])[:3, 3])


def test_a_pair_at_fifty_metres_is_metric_and_shares_one_frame(flown):
    for member in flown.members:
        drift = drift_of(member.log.live, member.log.truth)
        assert drift.flown_m > 20 and drift.scale_error < 0.005 and drift.ate_m < 0.1
        assert member.log.warnings == [] and len(member.log.poses) > 0.8 * member.log.frames
    assert relative_error_m(flown) < 0.1


def test_the_closed_loop_opens_the_baseline_to_ten_degrees(flown):
    a, b = (member.craft.truth.positions[-1] for member in flown.members)
    assert np.degrees(np.linalg.norm(a - b) / a[2]) == pytest.approx(10, abs=0.7)


def test_a_late_and_lossy_link_and_wild_ranges_are_borne():
    run, flight, _ = true_run(
        seconds=10.0, faults=LinkFaults(loss=0.1, delay_s=0.1), range_offset_m=0.3
    )
    honest, rng = flight.new_ranges, np.random.default_rng(0)

    def obstructed(now_ns):
        ranges = honest(now_ns)
        wrong = rng.choice([0.0, 4.0, np.nan, -99.0], len(ranges), p=[0.85, 0.09, 0.03, 0.03])
        return replace(ranges, metres=ranges.metres + 0.3 + wrong)

    flight.new_ranges = obstructed
    for log in run.finish():
        assert log.warnings == [] and drift_of(log.live, log.truth).scale_error < 0.005
    assert relative_error_m(run) < 0.1


def test_cut_off_each_says_so_goes_on_and_holds_and_then_they_pair_again():
    run, _, _ = true_run(seconds=13.0, faults=LinkFaults(outages=((5.0, 6.0),)))
    assert fly_until(run, 6.3) == ["alone", "alone"]
    assert fly_until(run, 11.0) == ["alone", "alone"]
    for member in run.members:
        log, truth = member.log, member.craft.truth
        assert "goes on alone and holds" in log.warnings[0]
        assert np.ptp(log.commanded.positions[-90:], axis=0).max() == 0
        assert np.ptp(truth.positions[-400:], axis=0).max() < 0.7  # gusts; the goal is 25 m on
        assert np.diff(log.stamps_ns).max() == 50_000_000
        assert drift_of(log.live, truth).ate_m < 0.15
    assert fly_until(run, 13.0) == ["paired", "paired"]
    assert all("again" in member.log.warnings[-1] for member in run.members)
    assert relative_error_m(run) < 0.15


@pytest.mark.parametrize("blinded", [[0], [0, 1]])
def test_a_uav_that_was_blind_starts_again_in_the_same_frame(blinded):
    run, flight, eyes = true_run(seconds=7.0)
    flight.goal = lambda now_ns: None
    assert fly_until(run, 2.5) == ["paired", "paired"]
    for side in blinded:
        eyes[side].blind = True
    states = fly_until(run, 4.5)
    assert all(states[side] == "starting" for side in blinded)
    for side in blinded:
        eyes[side].blind = False
        assert any("no pose" in warning for warning in run.members[side].log.warnings)
    assert fly_until(run, 7.0) == ["paired", "paired"]
    assert relative_error_m(run) < 0.15
    for member in run.members:
        moved = np.linalg.norm(np.diff(member.log.live.positions[[0, -1]], axis=0))
        assert moved == pytest.approx(
            np.linalg.norm(np.diff(member.craft.truth.positions[[300, -1]], axis=0)), abs=1.0
        )


def test_absurd_imu_samples_are_a_gap_that_the_images_bridge():
    run, _, _ = true_run(seconds=6.0)
    uav, add_imu = run.members[0].uav, run.members[0].uav.add_imu

    def broken(samples):
        wild = np.abs(samples.stamps_ns - START_NS - 3.4e9) < 0.3e9
        add_imu(replace(samples, accel=samples.accel + 1e30 * wild[:, None]))

    uav.add_imu = broken
    assert [log.warnings for log in run.finish()] == [[], []]
    assert relative_error_m(run) < 0.1


def test_with_no_ranges_it_says_what_it_waits_for():
    run, flight, _ = true_run(seconds=2.5)
    flight.new_ranges = lambda now_ns: Ranges.join([])
    assert "waited for ranges between the UAVs" in run.finish()[0].warnings[0]


def test_a_peer_on_another_clock_is_named_as_the_cause(flown):
    run, _, _ = true_run(seconds=1.0)
    run.finish()
    message = flown.members[0].uav.mapper.penalty.message
    run.members[0].uav.receive(replace(message, stamp_ns=message.stamp_ns + 3600 * 10**9))
    assert "a shared clock: uav2's stamps are +3608" in run.members[0].uav.awaited


@pytest.mark.parametrize(
    ("peer", "rig", "antenna", "image", "words"),
    [
        ("a", RIG, (0, 0, 0), BLANK, "both UAVs are named a"),
        ("b", Rig.camera_only(RIG.cameras[0].camera), (0, 0, 0), BLANK, "has no IMU"),
        ("b", RIG, (150, 0, 0), BLANK, "IMU in metres"),
        ("b", RIG, (0, 0, 0), BLANK[:100], "calibrate at this size"),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(peer, rig, antenna, image, words):
    with pytest.raises(FlockError, match=words):
        StereoUav("a", peer, rig, StereoSettings(), antenna).process(Frame(0, image))
