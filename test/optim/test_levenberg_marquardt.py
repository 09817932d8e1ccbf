import numpy as np

from flock_slam.optim.levenberg_marquardt import Damping, minimise


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def linearise(x):
    r, J = rosenbrock(x), np.array([[-20 * x[0], 10.0], [-1.0, 0.0]])

    def step(damping):
        trial = x - np.linalg.solve(J.T @ J + damping * np.eye(2), J.T @ r)
        return (rosenbrock(trial) ** 2).sum(), trial

    return r @ r, step


def test_it_follows_a_valley_that_gauss_newton_overshoots():
    start = np.array([-1.2, 1.0])
    cost, step = linearise(start)
    assert step(1e-6)[0] > cost
    found = minimise(start, linearise, Damping(1e-6, 10, 10), lambda _: 1e-12, max_trials=200)
    assert np.allclose(found, 1.0, atol=1e-5)


def test_with_no_step_at_any_damping_the_start_is_returned():
    damping = Damping(1.0, 10, 10, most=1e3)
    assert minimise("start", lambda _: (1.0, lambda _: None), damping, lambda _: 0.0) == "start"
