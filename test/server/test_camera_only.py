"""Maps of cameras with no IMU, whose odometry has a scale of its own that drifts."""

import numpy as np
import pytest
from synthetic import Circling, serve
from synthetic_rigs import ROOM, score, without_imu

from flock_slam.geometry.lie import apply, exp_so3, inverse, transform
from flock_slam.geometry.similarity import inverse_similarity, rigid, scale_of, scaled
from flock_slam.model.errors import MessageError
from flock_slam.model.settings import ServerSettings
from flock_slam.server.backend.pose_graph import Edge, solve_similarity_graph
from flock_slam.server.server import Server


def test_two_maps_of_very_different_scale_merge_and_survive_saving():
    a, b = Circling(5, seed=1), Circling(5, seed=2, phase=1.2)
    server = Server(ServerSettings())
    result = serve(server, without_imu(a, "a", 5, 0.3), without_imu(b, "b", 5, 8.0))
    assert result.map_ids == [0] and not any(run.metric for run in result.trajectories)
    assert score(result, a=a, b=b).ate_scaled_m < 0.01
    assert scale_of(result.trajectories[1].T_map_origin) == pytest.approx(0.3 / 8.0, rel=0.03)
    again = Server(ServerSettings())
    again.restore(server.save())
    for saved, restored in zip(result.trajectories, again.result().trajectories, strict=True):
        assert not restored.has_imu and np.allclose(saved.frames.poses, restored.frames.poses)


@pytest.mark.parametrize("camera_first", [True, False])
def test_a_merge_with_an_inertial_map_gives_scale_and_gravity(camera_first):
    a, b = Circling(6, seed=1), Circling(6, seed=2, phase=1.2)
    streams = [without_imu(a, "a", 6, 4.0), b.keyframes(ROOM, "b", np.arange(0, 6, 0.3))]
    server = Server(ServerSettings())
    result = serve(server, *streams[:: 1 if camera_first else -1])
    assert result.map_ids == [0] and all(run.metric for run in result.trajectories)
    error = score(result, a=a, b=b)
    assert error.ate_m < 0.03 and error.T_truth_estimate[2, 2] > 0.999
    feedback = next(each for each in server.feedback(0) if each.agent == "a")
    assert feedback.metric and scale_of(feedback.map_from_odom) == pytest.approx(0.25, rel=0.03)


def test_an_imu_may_not_move_a_map_that_is_only_for_localising():
    server = Server(ServerSettings())
    serve(server, without_imu(Circling(2), "a", 2, 1.0), optimise=False)
    server.pin()
    with pytest.raises(MessageError, match="--no-imu"):
        server.receive(next(Circling(1).keyframes(ROOM, "b", [0.0])))


def test_distortion_that_the_calibration_left_out_is_learnt(monkeypatch):
    flight, server = Circling(6), Server(ServerSettings())
    result = serve(server, without_imu(flight, "a", 6, 1.0, radial=-0.012))
    assert server.save()["runs.lens"][0, 1] == pytest.approx(-0.012, abs=0.002)
    monkeypatch.setattr("flock_slam.server.map.intrinsics._RADIAL_SIGMA", 1e-6)
    trusting = serve(Server(ServerSettings()), without_imu(Circling(6), "a", 6, 1.0, radial=-0.012))
    assert score(result, a=flight).ate_scaled_m < 0.5 * score(trusting, a=flight).ate_scaled_m


def test_a_loop_takes_out_the_drift_of_scale_and_a_wrong_one_is_dropped():
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    turns = np.stack([exp_so3(np.array([0.0, 0.0, angle])) for angle in angles])
    true = transform(turns, turns[:, :, 0] * 10)
    steps = scaled(inverse(true[:-1]) @ true[1:], 1.008)  # 60% in the lap
    drifted = [true[0]]
    for step in steps:
        drifted.append(drifted[-1] @ step)
    wrong = Edge(10, 40, np.eye(4), is_match=True)
    closing = [Edge(0, k, inverse(true[0]) @ true[k], is_match=True) for k in (58, 59)]
    edges = (wrong, *closing, *(Edge(k, k + 1, step) for k, step in enumerate(steps)))
    bent, believed = solve_similarity_graph(np.stack(drifted), edges, np.zeros(60, bool))
    assert believed[:3].tolist() == [False, True, True]
    assert np.linalg.norm(drifted[-1][:3, 3] - true[-1, :3, 3]) > 4
    assert np.abs(bent[:, :3, 3] - true[:, :3, 3]).max() < 0.4


def test_a_similarity_moves_points_and_poses_alike():
    S = scaled(transform(exp_so3(np.array([0.3, 0.2, -1.0])), np.array([1.0, 2, 3])), 2.5)
    pose, point = transform(exp_so3(np.ones(3)), np.array([-1.0, 0, 2])), np.array([0.5, 1, 4])
    assert np.allclose(apply(rigid(S @ pose), 2.5 * point), apply(S, apply(pose, point)))
    assert np.allclose(inverse_similarity(S) @ S, np.eye(4))
