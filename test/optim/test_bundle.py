import numpy as np
import pytest
from synthetic import numeric_jacobian

from flock_slam.geometry.lie import exp_so3, inverse, transform
from flock_slam.optim.bundle import Points, Projections, SchurComplement, linearise, nudge_pose

T_BODY_CAM = transform(exp_so3(np.array([0.1, -0.1, 0.3])), np.array([0.2, 0.0, -0.1]))
SIGMA, DAMPING = 1e-3, 0.5
SLOTS = np.array([-1, 1, 0])


@pytest.mark.parametrize("ranged", [False, True])
@pytest.mark.parametrize("homogeneous", [False, True])
def test_the_reduced_step_is_that_of_the_whole_system(homogeneous, ranged):
    rng = np.random.default_rng(0)
    turns = np.array([exp_so3(turn) for turn in rng.normal(0, 0.1, (3, 3))])
    bodies = transform(turns, rng.normal(0, 0.5, (3, 3)))
    points = Points.euclidean(rng.uniform((-2, -2, 4), (2, 2, 8), (9, 3)))
    if homogeneous:
        points = Points(
            points.coordinates * rng.uniform(0.1, 1, (9, 1)), rng.normal(size=(9, 3, 4))
        )

    def image(error):
        moved = bodies.copy()
        for k in (1, 2):
            nudge_pose(moved[k], error[6 * SLOTS[k] :])
        X = points.coordinates + (error[12:].reshape(9, 1, 3) @ points.axes)[:, 0]
        seen = np.einsum("kij,mj->mki", inverse(moved @ T_BODY_CAM), X)
        xy, inverse_depths = seen[..., :2] / seen[..., 2:3], seen[..., 3] / seen[..., 2]
        return np.append(xy, inverse_depths if ranged else []) / SIGMA

    residuals, J = rng.normal(size=54 + 27 * ranged), numeric_jacobian(image, 39)
    H = J.T @ J + np.diag([0.0] * 12 + [DAMPING] * 27)
    expected = np.linalg.solve(H, J.T @ residuals)

    xy, measured = np.split(SIGMA * (image(np.zeros(39)) + residuals), [54])
    depths = np.dstack([measured.reshape(9, 3), np.full((9, 3), 1 / SIGMA)]) if ranged else None
    seen = Projections.of_tables(xy.reshape(9, 3, 2), np.full((9, 3), SIGMA**-2), depths)
    blocks, errors = linearise(bodies @ T_BODY_CAM, bodies[:, :3, 3], SLOTS, points, seen, 1e9, 0.0)
    reduced = SchurComplement(blocks, np.array(DAMPING))
    step = np.linalg.solve(reduced.H, reduced.neg_gradient)
    assert np.allclose(np.append(step, reduced.point_steps(step)), expected, atol=1e-5)
    assert np.allclose(errors, np.hypot(residuals[:54:2], residuals[1:54:2]))
    assert np.allclose(reduced.point_covariances()[0], np.linalg.inv(H[12:15, 12:15]), rtol=1e-4)
