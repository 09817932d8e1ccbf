import numpy as np
import pytest
from synthetic import NOISE, Circling, ns, numeric_jacobian

from flock_slam.geometry.lie import exp_so3, log_so3
from flock_slam.geometry.preintegration import imu_steps, integrate, preintegrate, propagate
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.backend.global_ba import preintegrated
from flock_slam.server.backend.problem import Link

FLIGHT = Circling(2.0)
BIAS = np.array([0.01, -0.02, 0.03, 0.1, -0.05, 0.08])
STEPS = FLIGHT.imu.steps(ns(0.3012), ns(1.1987))


def state(t):
    return FLIGHT.pose(t)[:3, :3].copy(), FLIGHT.velocity(t), FLIGHT.pose(t)[:3, 3].copy()


@pytest.mark.parametrize(("start", "end"), [(0.1013, 1.9021), (1.9021, 0.1013)])
def test_an_exact_imu_integrates_to_the_truth_either_way_in_time(start, end):
    steps = FLIGHT.exact.steps(ns(start), ns(end))
    for ours, true in zip(
        integrate(*state(start), steps, np.zeros(6), GRAVITY_M_S2), state(end), strict=True
    ):
        assert ours == pytest.approx(true, abs=1e-4)


def test_preintegration_agrees_with_gtsam():
    spectra = NOISE.spectra
    spectra[1] = np.array([[9.0, 0, 2], [0, 1, 0], [2, 0, 4]]) * 1e-4
    R, v, p, by_bias, covariance = preintegrate(STEPS, BIAS, spectra)
    theirs = preintegrated(
        Link(0, 1, STEPS[:, 0].sum(), STEPS, NOISE, *spectra[:2], False, np.eye(4), (1, 1)), BIAS
    )
    assert pytest.approx(theirs.deltaRij().matrix(), abs=1e-5) == R
    assert v == pytest.approx(theirs.deltaVij(), abs=1e-4)
    assert p == pytest.approx(theirs.deltaPij(), abs=1e-4)
    # GTSAM's order is rotation, position, velocity, and it may hold them in either end's frame.
    spreads = [np.linalg.eigvalsh(theirs.preintMeasCov()[i : i + 3, i : i + 3]) for i in (0, 6, 3)]
    ours = [np.linalg.eigvalsh(covariance[i : i + 3, i : i + 3]) for i in (0, 3, 6)]
    assert np.array(ours) == pytest.approx(np.array(spreads), rel=0.03)

    def measurement(d):
        R_d, v_d, p_d, _, _ = preintegrate(STEPS, BIAS + d, spectra)
        return np.concatenate([log_so3(R_d @ R.T), v_d, p_d])

    assert by_bias == pytest.approx(numeric_jacobian(measurement, 6), abs=1e-3)


def test_the_invariant_transition_matches_a_numeric_one():
    R, v, p = state(0.3)
    transition, _ = propagate(R, v, p, BIAS, STEPS, NOISE.spectra, GRAVITY_M_S2)

    def error_after(d):
        turn, (R0, v0, p0) = exp_so3(d[:3]), state(0.3)
        start = turn @ R0, turn @ v0 + d[3:6], turn @ p0 + d[6:9]
        R1, v1, p1 = integrate(*start, STEPS, BIAS + d[9:], GRAVITY_M_S2)
        turn = R1 @ R.T
        return np.concatenate([log_so3(turn), v1 - turn @ v, p1 - turn @ p, d[9:]])

    assert transition == pytest.approx(numeric_jacobian(error_after, 15), abs=1e-3)


def test_a_slow_imus_steps_integrate_a_parabola_exactly_but_do_not_bend_across_a_gap():
    stamps_ns = np.append(np.arange(6) * 20_000_000, 400_000_000)
    values = np.outer((stamps_ns / 1e9) ** 2, [1.0, -2.0, 3.0])
    steps = imu_steps(stamps_ns, values, -values, 27_000_000, 91_000_000)
    true = (0.091**3 - 0.027**3) / 3 * np.array([1.0, -2.0, 3.0])
    np.testing.assert_allclose(steps[:, 0] @ steps[:, 1:], np.append(true, -true))
    (gap,) = imu_steps(stamps_ns, values, -values, 100_000_000, 400_000_000)
    np.testing.assert_allclose(gap[1:4], values[-2:].mean(axis=0))
