"""The filter's models against plain transforms, and their Jacobians against differences."""

from dataclasses import replace

import numpy as np
import pytest
from made_up import pose
from scipy.spatial.transform import Rotation

from flock_slam.pair.relative import models
from flock_slam.pair.relative.filter import RelativeFilter
from flock_slam.pair.relative.state import HEAD, Noise, Observations, State

RNG = np.random.default_rng(0)
LANDMARKS = RNG.uniform((-0.5, -0.4, 0.1, -0.002, -0.002), (0.5, 0.4, 0.4, 0.002, 0.002), (4, 5))
STATE = State(np.array([0.9, -0.3, 0.5]), 0.7, pose((0.1, -0.3, 0.2), 0)[:3, :3], 0.03, LANDMARKS)
STEP_A, STEP_B = pose((0.05, 0.1, -0.04), (0.2, -0.1, 0.1)), pose((-0.1, 0.03, 0.1), (0.1, 0.3, 0))


def turn_between(R, R_before):
    return Rotation.from_matrix(R @ R_before.T).as_rotvec()


def difference(state, other):
    turn = turn_between(state.R_a_b, other.R_a_b)
    head = [*state.baseline - other.baseline, state.scale - other.scale, *turn]
    return np.array([*head, state.ratio - other.ratio, *(state.landmarks - other.landmarks).flat])


def numeric(function, size):
    return (
        np.column_stack([function(step) - function(-step) for step in 1e-6 * np.eye(size)]) / 2e-6
    )


def advanced(state, step_a=STEP_A, step_b=STEP_B):
    return models.advance(state, step_a, step_b, step_a[:3, 3], step_b[:3, 3])


def in_metres(state):
    T_a_b = pose((0, 0, 0), state.baseline / state.scale)
    T_a_b[:3, :3] = state.R_a_b
    points = state.rays / (state.inverse_depths * state.scale)[:, None]
    return T_a_b, np.vstack([points.T, np.ones(len(points))])


def test_prediction_closes_the_loop_of_transforms():
    state = replace(STATE, ratio=0.0)
    (T_a_b, points), (T_now, points_now) = in_metres(state), in_metres(advanced(state)[0])
    np.testing.assert_allclose(T_now, np.linalg.inv(STEP_A) @ T_a_b @ STEP_B, atol=1e-12)
    np.testing.assert_allclose(points_now, np.linalg.inv(STEP_A) @ points, atol=1e-12)


def test_the_baseline_as_unit_is_a_bearing_and_an_inverse_distance():
    state, T_a_b = models.in_baselines(STATE)[0], in_metres(STATE)[0]
    assert state.scale == pytest.approx(1 / np.linalg.norm(T_a_b[:3, 3]))
    for after, before in zip(in_metres(state), in_metres(STATE), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-12)


def test_b_sees_each_landmark_where_the_pose_puts_it():
    T_a_b, points = in_metres(STATE)
    in_b = np.linalg.inv(T_a_b) @ points
    expected = (in_b[:2] / in_b[2]).T + LANDMARKS[:, 3:]
    np.testing.assert_allclose(models.observe(STATE)[0][:, 2:], expected, atol=1e-12)


@pytest.mark.parametrize("change", [advanced, models.in_baselines])
def test_jacobian_by_the_state(change):
    after, J = change(STATE)[:2]
    found = numeric(lambda error: difference(change(STATE.moved(error))[0], after), STATE.size)
    np.testing.assert_allclose(J, found, atol=1e-8)


def test_jacobian_by_the_odometry():
    after, _, G = advanced(STATE)

    def disturbed(error):
        shift_a, shift_b, turn_a, turn_b = error.reshape(4, 3)
        a, b, R_now_b = STEP_A.copy(), STEP_B.copy(), STEP_A[:3, :3].T @ STATE.R_a_b
        a[:3, 3] += a[:3, :3] @ shift_a / STATE.scale
        b[:3, 3] += R_now_b.T @ shift_b / (STATE.scale * (1 + STATE.ratio))
        a, b = a @ pose(-turn_a, 0), b @ pose(after.R_a_b.T @ turn_b, 0)
        return difference(advanced(STATE, a, b)[0], after)

    np.testing.assert_allclose(G, numeric(disturbed, 12), atol=1e-8)


def test_jacobian_of_the_observations():
    found = numeric(lambda error: models.observe(STATE.moved(error))[0].ravel(), STATE.size)
    np.testing.assert_allclose(models.observe(STATE)[1].reshape(16, -1), found, atol=1e-8)


def test_jacobian_of_the_epipolar_lines():
    exact = replace(STATE, landmarks=LANDMARKS * (1, 1, 1, 0, 0))
    seen = Observations(models.observe(exact)[0], np.full((4, 4), 0.002))

    def misses(error):
        state = STATE.head.moved(error)
        rho = models.triangulate(state.R_a_b, state.baseline, seen)[0]
        return models.epipolar_misses(state, seen, rho)[0]

    H = models.epipolar_misses(STATE.head, seen, exact.inverse_depths)[1]
    np.testing.assert_allclose(-H, numeric(misses, HEAD), atol=1e-4)


def test_the_published_covariance_is_that_of_sampled_states():
    root = RNG.normal(0, 0.004, (HEAD, HEAD))
    noise = Noise(scale_share=0.0, calibration_m=0.0, calibration_rad=0.0)
    ekf = RelativeFilter(STATE.head, np.eye(HEAD), noise)
    ekf.covariance = root @ root.T
    T_a_b, covariance = ekf.pose()

    def sampled(error):
        ekf.state = STATE.head.moved(root @ error)
        T = ekf.pose()[0]
        return np.append(T[:3, 3] - T_a_b[:3, 3], turn_between(T[:3, :3], T_a_b[:3, :3]))

    spread = numeric(sampled, HEAD)
    np.testing.assert_allclose(covariance, spread @ spread.T, atol=1e-10)
