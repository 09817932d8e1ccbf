from dataclasses import replace

import numpy as np
import pytest
from synthetic import NOISE, T_IMU_CAM, Circling, Room, numeric_jacobian, serve, team_error

from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.lie import angle_of, exp_so3, inverse, transform, yaw_rotation
from flock_slam.model.settings import ServerSettings
from flock_slam.server.backend.global_ba import track_inflation
from flock_slam.server.backend.pose_graph import Edge, solve_pose_graph
from flock_slam.server.backend.problem import States
from flock_slam.server.mapping.local_ba import MotionFactor, nudge, solve_window
from flock_slam.server.optimiser import Solution, solve
from flock_slam.server.server import Server

ROOM = Room()


def job_of(flight, seconds):
    server = Server(ServerSettings(cull=False))
    serve(server, flight.keyframes(ROOM, "a", np.arange(0.0, seconds, 0.3)), optimise=False)
    server.request_optimisation()
    return server, server.next_job()


def copied(states):
    return States(*(each.copy() for each in vars(states).values()))


def test_the_motion_factor_jacobian_matches_a_numeric_one():
    problem = job_of(Circling(3.0), 3.0)[1].problem
    link = replace(problem.links[3], at_rest=True)
    factor = MotionFactor(link, problem.states.bias[link.a])

    def residual(d):
        states = copied(problem.states)
        nudge(states, link.a, d[:15])
        nudge(states, link.b, d[15:])
        return factor.linearise(states)[0]

    J = factor.linearise(problem.states)[1]
    assert (
        np.abs(J - numeric_jacobian(residual, 30)) < 2e-3 * np.abs(J).max(axis=1, keepdims=True)
    ).all()


def test_the_local_solver_and_gtsam_find_the_same_optimum():
    job = job_of(Circling(6.0), 6.0)[1]
    theirs = solve(replace(job, iterations=30)).states
    start, random = copied(theirs), np.random.default_rng(0)
    for k in range(1, len(start.bias)):
        nudge(start, k, random.normal(size=15) * np.repeat([0.002, 0.02, 0.02, 0.0, 0.0], 3))
    seen = job.problem.observations
    weighed = replace(seen, sigma=seen.sigma * track_inflation(job.problem))
    problem = replace(job.problem, states=start, observations=weighed)
    ours = solve_window(problem, np.arange(len(start.bias)), 12)[0]
    assert (
        np.abs(ours.T_map_imu - theirs.T_map_imu).max()
        < 0.002
        < np.abs(start.T_map_imu - theirs.T_map_imu).max() / 10
    )


def test_the_pose_graph_closes_a_loop_and_refutes_a_wrong_match():
    true = Circling(1.0).pose(np.linspace(0, 15.7, 50))
    steps = inverse(true[:-1]) @ true[1:] @ transform(yaw_rotation(0.003), np.zeros(3))
    drifted = [true[0]]
    for step in steps:
        drifted.append(drifted[-1] @ step)
    matches = [Edge(a, b, inverse(true[a]) @ true[b], True) for a, b in ((0, 47), (1, 48), (2, 49))]
    edges = (
        *matches,
        Edge(5, 30, np.eye(4), True),
        *(Edge(k, k + 1, T) for k, T in enumerate(steps)),
    )
    bent, believed = solve_pose_graph(np.stack(drifted), edges)
    assert believed[:4].tolist() == [True, True, True, False]
    before, after = (
        np.abs(align_upright(true, x) @ x - true).max() for x in (np.stack(drifted), bent)
    )
    assert after < before / 3


def test_the_noisy_axes_of_an_accelerometer_are_learnt():
    server = Server(ServerSettings(cull=False))
    serve(server, Circling(15.0, accel_shape=(8, 1, 8)).keyframes(ROOM, "a", np.arange(0, 15, 0.3)))
    server.request_optimisation()
    x, y, z = (
        np.sqrt(np.diag(server.next_job().problem.links[0].accel_spectrum)) / NOISE.accel_density
    )
    assert 6 < x < 14 and 6 < z < 14 and y < 3


def test_a_wrong_camera_mounting_is_refined_on_request():
    wrong = T_IMU_CAM @ transform(exp_so3(np.array([0.01, -0.01, 0.01])), np.zeros(3))
    keyframes = Circling(12.0).keyframes(ROOM, "a", np.arange(0, 12, 0.3), T_imu_cam=wrong)
    refined = (
        serve(Server(ServerSettings(refine_extrinsics=True)), keyframes).trajectories[0].T_imu_cam
    )
    assert angle_of(inverse(refined) @ T_IMU_CAM) < angle_of(inverse(wrong) @ T_IMU_CAM) / 3


def test_a_solution_is_carried_on_to_keyframes_that_came_meanwhile():
    flight, server = Circling(9.0), Server(ServerSettings())
    keyframes = list(flight.keyframes(ROOM, "a", np.arange(0.0, 9.0, 0.3)))
    serve(server, keyframes[:15], optimise=False)
    states = solve(server.next_job()).states
    before = serve(server, keyframes[15:], optimise=False).trajectories[0].frames
    shift = transform(np.eye(3), np.array([0.0, 0.0, 1.0]))
    server.finish_job(Solution(replace(states, T_map_imu=shift @ states.T_map_imu)))
    after = server.result()
    assert after.trajectories[0].frames.positions[:, 2] == pytest.approx(
        before.positions[:, 2] + 1, abs=0.02
    )
    assert team_error(after, a=flight) < 0.03
