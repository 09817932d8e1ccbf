import numpy as np
import pytest

from flock_slam.geometry.lie import exp_so3, transform
from flock_slam.model.samples import Trajectory
from flock_slam.report.drift import drift_of

STAMPS_NS = np.arange(401) * 100_000_000
ELSEWHERE = transform(exp_so3(np.array([0.3, -0.2, 2.0])), np.array([5.0, 6.0, 7.0]))


def line(length_m, slip_rad=0.0):
    along = np.linspace(0, length_m, 401)[:, None] * (np.cos(slip_rad), np.sin(slip_rad), 0.0)
    return Trajectory(STAMPS_NS, ELSEWHERE @ transform(np.tile(np.eye(3), (401, 1, 1)), along))


def test_a_path_two_percent_too_long_drifts_by_two_percent_in_any_frame():
    drift = drift_of(Trajectory(STAMPS_NS, ELSEWHERE @ line(204.0).poses), line(200.0))
    assert (drift.mean, drift.scale_error, drift.flown_m) == pytest.approx((0.02, 0.02, 200.0))


def test_a_wrong_heading_is_drift_but_no_scale_error():
    drift = drift_of(line(200.0, slip_rad=0.01), line(200.0))
    assert (drift.mean, drift.scale_error) == pytest.approx((0.01, 0.0), abs=1e-6)


def test_a_hover_and_a_flight_with_no_truth_are_not_scored():
    assert drift_of(line(0.5), line(0.5)) is None and drift_of(line(9.0), None) is None
