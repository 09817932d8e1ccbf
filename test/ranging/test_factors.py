from dataclasses import replace

import gtsam
import numpy as np
import pytest
from ranged import CORNERS, MAST, STAMPS_NS, flight, measured, odometry
from synthetic import numeric_jacobian

from flock_slam.geometry.lie import inverse
from flock_slam.model.ranges import Radios, Ranges, Tag
from flock_slam.ranging.factors import edge_errors, edge_jacobians, range_errors, range_jacobians
from flock_slam.ranging.graph import graph_of, odometry_state, state_from
from flock_slam.ranging.problem import Track, problem_of
from flock_slam.ranging.solver import RANGE_WIDTH, optimise
from flock_slam.ranging.warp import Warp


@pytest.mark.parametrize("end", [0, 1])
def test_derivatives_match_finite_differences(end):
    paths = {"a": flight(), "b": flight(1.0)}
    tags = {name: Tag(name, np.array([0.3, -0.2, 0.1])) for name in paths}
    tracks = [Track(name, odometry(path), metric=False) for name, path in paths.items()]
    problem = problem_of(tracks, measured(paths, MAST, tags), Radios(MAST, tags))
    graph, random = graph_of(problem, 20, 0.5), np.random.default_rng(0)
    state = odometry_state(problem, graph)
    state = state.stepped(*(0.03 * random.normal(size=x.shape) for x in (graph.free, state.biases)))
    edge, tie = graph.edges[3:4], graph.ties[graph.ties.links == 0][17:18]

    def stepping(errors, factor):
        node = np.arange(len(graph.free)) == factor.nodes[0, end]
        return lambda step: errors(factor, state.stepped(np.outer(node, step), 0.0))[0]

    by_edge, by_range = edge_jacobians(edge, state)[0, end], range_jacobians(tie, state)[0][0, end]
    assert np.allclose(by_edge, numeric_jacobian(stepping(edge_errors, edge), 7), atol=1e-3)
    assert np.allclose(by_range, numeric_jacobian(stepping(range_errors, tie), 7), atol=1e-6)


def test_the_optimum_is_that_of_gtsams_own_factors():
    truth, random, sigmas = flight(), np.random.default_rng(1), np.repeat([0.01, 0.02], 3)
    path, lever = odometry(truth, unit=1.02, yaw_drift=0.1), np.array([0.2, 0.1, 0.0])
    track = Track("a", path, covariances=np.tile(np.diag(sigmas**2), (len(path) - 1, 1, 1)))
    radios = truth.positions + truth.poses[:, :3, :3] @ lever
    metres = {
        name: np.linalg.norm(radios - p, axis=1) + random.normal(size=len(path)) * 0.1
        for name, p in CORNERS.items()
    }
    ranges = Ranges.join([Ranges.between("a", n, STAMPS_NS, m, 0.1) for n, m in metres.items()])
    problem = problem_of([track], ranges, Radios(CORNERS, {"a": Tag("a", lever)}))
    graph = replace(graph_of(problem, 1000, 0.0), bias_sigmas=np.full((2, 2), 1e-6))
    begun = Warp.through(STAMPS_NS, path.poses, truth.poses, np.ones(len(path)))
    ours = optimise(graph, state_from(problem, graph, [begun], {}), 50, 1e-9).p[: len(path)]

    factors, values, models = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel
    loss = models.mEstimator.Cauchy.Create(RANGE_WIDTH)
    noise = models.Robust.Create(loss, models.Isotropic.Sigma(1, 0.1))
    for key, (name, position) in enumerate(CORNERS.items(), 1000):
        anchor, tag = gtsam.Pose3(gtsam.Rot3(), position), gtsam.Pose3(gtsam.Rot3(), lever)
        values.insert(key, anchor)
        factors.add(gtsam.PriorFactorPose3(key, anchor, models.Isotropic.Sigma(6, 1e-6)))
        for k, read in enumerate(metres[name]):
            factors.add(gtsam.RangeFactorWithTransformPose3(k, key, read, noise, tag))
    for k, pose in enumerate(truth.poses):
        values.insert(k, gtsam.Pose3(pose))
    for k, step in enumerate(map(gtsam.Pose3, inverse(path.poses[:-1]) @ path.poses[1:])):
        factors.add(gtsam.BetweenFactorPose3(k, k + 1, step, models.Diagonal.Sigmas(sigmas)))
    values = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    theirs = np.array([values.atPose3(k).translation() for k in range(len(path))])
    assert np.abs(ours - theirs).max() < 0.003 and np.abs(ours - truth.positions).max() > 0.03
