from itertools import chain
from types import SimpleNamespace

import numpy as np
import pytest

from flock_slam.agent.msckf import coasting
from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.model.status import OdometryStatus
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate, true_positions
from flock_slam.ros.agent.flight import COAST_NS, Flight
from flock_slam.ros.agent.forecast import Forecast, terms_of
from flock_slam.ros.common.body import Body


@pytest.fixture(scope="module")
def clip(hall):
    return messages_of(open_recording(hall[0], duration_s=3.5))


def messages_of(recording):
    """The rig, then the images and the IMU samples as (stamp, content)."""
    layout = {"width": 752, "height": 480, "step": 752, "encoding": "mono8", "is_bigendian": 0}
    images = [(f.stamp_ns, SimpleNamespace(data=f.image, **layout)) for f in recording.frames()]
    imu = recording.imu
    rows = map(tuple, np.hstack([imu.gyro, imu.accel]).tolist())
    return recording.rig, images, list(zip(imu.stamps_ns.tolist(), rows, strict=True))


def in_order(clip, images_late_s=0.0):
    _, images, imu = clip
    late_ns = round(images_late_s * NS_PER_S)
    return sorted(chain(images, imu), key=lambda e: e[0] + late_ns * (not isinstance(e[1], tuple)))


def give(flight, stamp_ns, content):
    if isinstance(content, tuple):
        flight.add_imu(stamp_ns, content)
    else:
        flight.add_image(stamp_ns, content, 0)


def fly(clip, events, image_queue=10, works_every=1):
    flight, reported = Flight("uav", AgentSettings(), image_queue, False), []
    flight.rig = clip[0]
    for index, (stamp_ns, content) in enumerate(events):
        give(flight, stamp_ns, content)
        if index % works_every == 0:
            flight.follow_imu(reported.append)
            if flight.ready:
                flight.process_image()
    return flight, reported


def poses_of(flight):
    (log,) = flight.run.logs.values()
    return log.odometry()


def keyframes_of(flight):
    agent = flight.run.agent
    flight.end_run()
    return [each for each in agent.outgoing(0) if hasattr(each, "imu_stamps_ns")]


@pytest.mark.parametrize("images_late_s", [-0.2, 0.15])
def test_order_of_arrival_does_not_change_the_poses(clip, images_late_s):
    prompt, late = (poses_of(fly(clip, in_order(clip, s))[0]) for s in (0, images_late_s))
    assert len(prompt) > 20
    assert np.array_equal(prompt.stamps_ns, late.stamps_ns)
    assert np.allclose(prompt.poses, late.poses, atol=1e-6)


def test_overload_drops_images_and_keeps_every_imu_sample(clip):
    flight, _ = fly(clip, in_order(clip), image_queue=2, works_every=22)
    assert flight.counts.overloaded > 20
    sent = np.concatenate([keyframe.imu_stamps_ns for keyframe in keyframes_of(flight)])
    assert len(sent) > 100
    assert sent.tolist() == [stamp for stamp, _ in clip[2] if sent[0] <= stamp <= sent[-1]]


def test_odometry_comes_at_each_imu_sample_through_a_gap_in_the_images(hall):
    recording = open_recording(hall[0], duration_s=9)
    rig, images, imu = messages_of(recording)
    gapped = rig, images[:100] + images[140:], [each for each in imu if each[0] <= images[-1][0]]
    flight, reported = fly(gapped, in_order(gapped, images_late_s=0.03))
    stamps = [each.stamp_ns for each in reported]
    assert stamps[0] < images[99][0] and stamps[-1] > images[-2][0]
    assert stamps == [stamp for stamp, _ in imu if stamps[0] <= stamp <= stamps[-1]]
    assert flight.status == OdometryStatus("tracking", restarts=0)
    path = Trajectory(np.array(stamps), np.array([each.T_odom_imu for each in reported]))
    errors = dict(zip(stamps, ate([(path, recording.truth)]).errors_m[0], strict=True))
    sigmas = {each.stamp_ns: each.pose_covariance[:3, :3].trace() ** 0.5 for each in reported}
    first_ns, last_ns = images[99][0], images[139][0]
    assert sigmas[last_ns] > 1.5 * sigmas[first_ns] and errors[last_ns] < 3 * sigmas[last_ns]

    # The filter takes its drift back at once, and the odometry within two seconds.
    (log,), speed = flight.run.logs.values(), max(np.linalg.norm(x.velocity_imu) for x in reported)
    assert np.linalg.norm(np.diff(path.positions, axis=0), axis=1).max() < 0.012 + 0.005 * speed
    known, own = true_positions(path, log.odometry().stamps_ns)
    apart = np.linalg.norm(own - log.odometry().positions[known], axis=1)
    assert apart.max() > 0.05 and apart[-5:].max() < 0.02


def test_with_no_more_images_it_coasts_until_it_is_too_uncertain(clip, monkeypatch):
    last_image_ns = clip[1][-1][0]
    flight, reported = fly(clip, in_order(clip))
    assert reported[-1].stamp_ns == clip[2][-1][0] > last_image_ns + 1.5 * COAST_NS
    assert (flight.status.state, flight.status.lacking) == ("coasting", "images")
    monkeypatch.setattr(coasting, "_MAX_POSITION_SIGMA", 0.001)
    flight, reported = fly(clip, in_order(clip))
    assert reported[-1].stamp_ns - last_image_ns == pytest.approx(COAST_NS, abs=2e7)
    assert (flight.status.state, flight.status.lacking) == ("lost", "images")


def test_an_agent_that_lags_behind_its_images_does_not_run_ahead_on_the_imu(clip):
    events = in_order(clip)
    busy = next(i for i, (_, content) in enumerate(events) if content is clip[1][50][1])
    flight, reported = fly(clip, events[:busy], image_queue=100)
    for stamp_ns, content in events[busy:]:
        give(flight, stamp_ns, content)
        flight.follow_imu(reported.append)
    assert reported[-1].stamp_ns <= clip[1][49][0] + COAST_NS
    assert flight.status.state == "lost"


def test_repeated_and_nan_samples_are_counted_and_change_nothing(clip):
    events = in_order(clip)
    stamp_ns, row = next(event for event in events[400:] if isinstance(event[1], tuple))
    at = events.index((stamp_ns, row)) + 1
    bad = [(stamp_ns, row), (stamp_ns + 1, (np.nan,) * 6), (0, row)]
    clean, spoilt = fly(clip, events)[0], fly(clip, events[:at] + bad + events[at:])[0]
    assert spoilt.counts.unusable == 3
    assert np.array_equal(poses_of(clean).poses, poses_of(spoilt).poses)


def test_a_looping_bag_begins_a_new_run_and_both_are_written(clip, tmp_path):
    events = in_order(clip)
    flight, _ = fly(clip, events[: len(events) * 3 // 4] + events)
    assert len({run.agent.run_id for run in flight.runs}) == 2
    flight.write(tmp_path)
    whole, cut = (read_tum(tmp_path / "uav" / name) for name in ("odometry.tum", "odometry_1.tum"))
    assert 0 < len(cut) < len(whole)
    assert np.allclose(cut.poses, whole.poses[: len(cut)], atol=1e-6)


def test_after_lost_tracking_the_new_trajectory_is_logged_apart(hall, tmp_path, monkeypatch):
    monkeypatch.setattr(coasting, "_MAX_POSITION_SIGMA", 0.1)  # or it would coast through
    clip = messages_of(open_recording(hall[0], duration_s=10))
    for _, image in clip[1][60:100]:
        image.data = np.zeros_like(image.data)
    flight, _ = fly(clip, in_order(clip))
    assert len(flight.run.logs) == 2 and all(map(flight.run.owns, flight.run.logs))
    flight.write(tmp_path)
    before, after = (read_tum(tmp_path / "uav" / f) for f in ("odometry_1.tum", "odometry.tum"))
    assert before.stamps_ns[-1] < clip[1][100][0] < after.stamps_ns[0]


def test_a_rig_with_no_imu_waits_for_none(hall):
    clip = messages_of(open_recording(hall[0], duration_s=2, use_imu=False))
    flight, _ = fly(clip, in_order(clip))
    assert flight.counts.frames == len(clip[1]) and not flight.run.newest.metric


def test_samples_that_share_a_stamp_are_spread_over_their_ticks(clip):
    rig, images, imu = clip
    bursts = [(imu[min(i // 4 * 4 + 3, len(imu) - 1)][0], row) for i, (_, row) in enumerate(imu)]
    flight, reported = fly(clip, in_order((rig, images, bursts)))
    assert flight.counts.unusable == 0 and len(reported) > 200
    assert np.allclose(np.diff([each.stamp_ns for each in reported]), 5e6, atol=2e5)
    assert np.allclose(
        poses_of(flight).poses, poses_of(fly(clip, in_order(clip))[0]).poses, atol=0.02
    )


def test_the_forecast_is_the_agents_own_prediction_in_the_body_frame(clip):
    body = Body(transform(exp_so3(np.array([0.3, -1.0, 0.5])), np.array([0.1, -0.2, 0.3])))
    events = in_order(clip, images_late_s=0.02)
    slow = {each.stamp_ns: terms_of(body.odometry(each)) for each in fly(clip, events)[1]}
    flight, quick, others = Flight("uav", AgentSettings(), 10, False), {}, []
    flight.rig, flight.forecast = clip[0], (forecast := Forecast(body.T_imu_base))
    for stamp_ns, content in events:
        give(flight, stamp_ns, content)
        flight.follow_imu(others.append, lambda: quick.update({forecast.stamp_ns: +forecast.terms}))
        if flight.ready:
            flight.process_image()
    assert len(quick) > 2 * len(others)
    assert sorted([*quick, *(each.stamp_ns for each in others)]) == list(slow)
    for stamp_ns, terms in quick.items():
        assert terms == pytest.approx(slow[stamp_ns], rel=1e-3, abs=1e-6)
