from copy import deepcopy
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from synthetic import Circling, Room, serve

from flock_slam.model.settings import ServerSettings
from flock_slam.server.backend import global_ba, submaps
from flock_slam.server.backend.global_ba import adjust, track_inflation
from flock_slam.server.backend.motion_graph import MotionGraphs, poses_of
from flock_slam.server.backend.pose_graph import POSE_KEY
from flock_slam.server.backend.problem import CAUCHY_WIDTH
from flock_slam.server.server import Server


@pytest.fixture(scope="module")
def problem():
    room, times, server = Room(), np.arange(0.0, 6.0, 0.3), Server(ServerSettings(cull=False))
    flights = (Circling(6.0, k, phase=0.8 * k).keyframes(room, f"uav{k}", times) for k in (0, 1))
    assert serve(server, *flights, optimise=False).map_ids == [0]
    return server.next_job().problem


@pytest.fixture(scope="module")
def plain_optimum(problem):
    """With one of GTSAM's own factors for each observation, and its own optimiser."""
    graph, values = MotionGraphs().of(problem)
    seen, cauchy = problem.observations, gtsam.noiseModel.mEstimator.Cauchy(CAUCHY_WIDTH)
    for point, position in enumerate(problem.positions):
        values.insert(point, position)
    sigmas = seen.sigma * track_inflation(problem)
    for k, point, xy, sigma in zip(seen.keyframe, seen.point, seen.xy, sigmas, strict=True):
        noise = gtsam.noiseModel.Robust(cauchy, gtsam.noiseModel.Isotropic.Sigma(2, sigma))
        camera = gtsam.Cal3_S2(), gtsam.Pose3(problem.T_imu_cam[k])
        keys = POSE_KEY + int(k), int(point)
        graph.add(gtsam.GenericProjectionFactorCal3_S2(xy.astype(float), noise, *keys, *camera))
    parameters = gtsam.LevenbergMarquardtParams()
    parameters.setRelativeErrorTol(1e-9)
    optimum = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    return poses_of(optimum, len(problem.sizes))


@pytest.mark.parametrize("keyframes_each", [3, 6, 20])
def test_it_finds_the_optimum_of_the_plain_factor_graph(
    monkeypatch, problem, plain_optimum, keyframes_each
):
    monkeypatch.setattr(submaps, "_SHORTEST", keyframes_each)
    ours = adjust(replace(problem, cameras=()), 30, False, False)[0].T_map_imu
    assert np.abs(ours - plain_optimum).max() < 0.0006
    monkeypatch.setattr(global_ba, "_LEAST_GAIN", 1e-9)  # as far as the other went
    monkeypatch.setattr(submaps, "_NEGLIGIBLE", 1e-9)
    far, first = deepcopy(replace(problem, cameras=())), problem.states.T_map_imu[0, :3, 3]
    for positions in (far.states.T_map_imu[:, :3, 3], far.positions):
        positions += 0.005 * (positions - first)  # an error of scale, which images do not show
    ours = adjust(far, 30, False, False)[0].T_map_imu
    began, ended = (np.abs(x - plain_optimum).max() for x in (far.states.T_map_imu, ours))
    assert ended < 0.0006 < began / 10
