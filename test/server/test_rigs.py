"""Maps of rigs with a rear camera, or with depths."""

from dataclasses import replace

import numpy as np
import pytest
from keyframes import differing
from ranged import CLEAN, CORNERS
from synthetic import EPOCH_NS, T_IMU_CAM, Circling, Room, ns, serve, team_error
from synthetic_rigs import REAR, score, with_depths, with_rear, without_imu

from flock_slam.agent.link.ranges import RangeLink
from flock_slam.geometry.lie import angle_of, exp_so3, inverse, transform
from flock_slam.model.calibration import DepthBias
from flock_slam.model.errors import MessageError, StoreError
from flock_slam.model.ranges import Radios
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.model.views import views_of
from flock_slam.runtime.exporting import export_map
from flock_slam.runtime.saved_map import open_map
from flock_slam.server.server import Server
from flock_slam.sim.ranges import simulate_ranges
from flock_slam.store.map_store import MapStore

ROOM, TIMES = Room(), np.arange(0.0, 4.0, 0.3)


def back_to_back():
    return Circling(4.0, seed=1, rate=0.15), Circling(4.0, seed=2, phase=np.pi, rate=0.15)


def test_a_rear_camera_joins_robots_that_face_away_from_each_other(tmp_path):
    a, b = back_to_back()
    alone = serve(Server(), a.keyframes(ROOM, "a", TIMES), b.keyframes(ROOM, "b", TIMES))
    assert len(alone.map_ids) == 2

    store = MapStore(ServerSettings())
    result = serve(store.server, with_rear(a, "a", TIMES), with_rear(b, "b", TIMES))
    assert result.map_ids == [0] and [run.agent for run in result.trajectories] == ["a", "b"]
    assert team_error(result, a=a, b=b) < 0.05 and not store.server.warnings

    feedback, T_map_imu = store.server.feedback(0)[0], result.trajectories[0].keyframes.poses[-1]
    ahead = (feedback.point_positions - T_map_imu[:3, 3]) @ T_map_imu[:3, 0]
    assert min((ahead > 0).sum(), (ahead < 0).sum()) > 50

    store.write(file := tmp_path / "map.flock")
    saved, again = store.server.save(), MapStore(ServerSettings(), start=file).server.save()
    assert all(np.allclose(saved[name], again[name], 0, 1e-12) for name in differing(saved, again))
    assert np.allclose(open_map(file).T_imu_cam["b"], T_IMU_CAM, atol=0.01)
    export_map(file, tmp_path, ["colmap", "kitti"])
    lines = (tmp_path / "map_0/colmap/images.txt").read_text().splitlines()[::2]
    assert {line.split()[-1].rsplit("/", 1)[0] for line in lines} == {"a", "a/cam1", "b", "b/cam1"}


def test_a_rigs_keyframes_are_culled_together_and_carry_on_after_a_restart():
    flight, times = Circling(9.0, rate=0.05), np.arange(0.0, 9.0, 0.3)
    keyframes = list(with_rear(flight, "a", times, count=400))
    first, second = (Server(ServerSettings(keyframe_budget=30)) for _ in range(2))
    serve(first, keyframes[:22], optimise=False)
    second.restore(first.save())
    result, saved = serve(second, keyframes[22:]), second.save()
    front, rear = (saved["keyframes.culled"][saved["keyframes.run"] == run] for run in (0, 1))
    assert front.sum() >= 15 and (front == rear).all()
    assert team_error(result, a=flight) < 0.05 and not second.warnings

    saved["keyframes.stamp_ns"][-1] += 1
    with pytest.raises(StoreError, match="do not fit those of its rig"):
        Server().restore(saved)


def test_a_rear_cameras_rough_rotation_is_refined():
    flight, error = Circling(6.0), transform(exp_so3(np.radians([1.0, -1.0, 0.5])), np.zeros(3))
    given = replace(REAR, T_imu_cam=REAR.T_imu_cam @ error)
    result = serve(Server(), with_rear(flight, "a", np.arange(0.0, 6.0, 0.3), given))
    (found,) = result.trajectories[0].calibration.others
    assert np.degrees(angle_of(inverse(found.T_imu_cam) @ REAR.T_imu_cam)) < 0.5


def test_ranges_place_a_rig_with_a_rear_camera():
    flight, t, link = Circling(6.0), np.arange(0.0, 5.7, 0.05), RangeLink("a")
    path = Trajectory(np.array(list(map(ns, t))), flight.pose(t))
    link.add(simulate_ranges({"a": path}, Radios(CORNERS), CLEAN))
    server = Server(radios=Radios(CORNERS))
    for report in link.everything(0):
        server.receive(report)
    (run,) = serve(server, with_rear(flight, "a", np.arange(0, 6, 0.3), count=400)).trajectories
    true = flight.pose((run.frames.stamps_ns - EPOCH_NS) / 1e9)
    assert np.abs(run.frames.positions - true[:, :3, 3]).max() < 0.1 and not server.warnings


def test_depth_alone_closes_a_loop_in_metres():
    flight, times = Circling(9.0, rate=0.8), np.arange(0.0, 9.0, 0.2)
    keyframes = with_depths(flight, ROOM, "a", times, has_imu=False, yaw_drift=0.02)
    result = serve(Server(), keyframes)
    found = score(result, a=flight)
    assert len(result.loops) >= 1 and result.trajectories[0].metric
    assert found.ate_m < 0.02 and abs(found.scale - 1.0) < 0.005


@pytest.mark.parametrize("has_imu", [True, False])
def test_an_offset_of_the_depths_is_found(has_imu):
    flight, server, bias = Circling(6.0), Server(), DepthBias(0.008)
    result = serve(server, with_depths(flight, ROOM, "a", np.arange(0, 6, 0.3), bias, has_imu))
    assert server.save()["runs.depth_bias"][0, 0] == pytest.approx(0.008, abs=0.002)
    assert abs(score(result, a=flight).scale - 1.0) < 0.012  # left in, it is 4%


def test_each_of_a_mixed_team_gives_what_it_knows_of_scale_and_gravity():
    mono, ranged, inertial = (Circling(4.0, seed=k, phase=0.9 * k) for k in range(3))
    server = Server()
    streams = (
        without_imu(mono, "mono", 4, 0.3),
        with_depths(ranged, ROOM, "rgbd", TIMES, has_imu=False),
    )
    result = serve(server, *streams)
    assert result.map_ids == [0] and all(run.metric for run in result.trajectories)
    assert score(result, mono=mono, rgbd=ranged).ate_m < 0.03

    result = serve(server, inertial.keyframes(ROOM, "vio", TIMES))
    found = score(result, mono=mono, rgbd=ranged, vio=inertial)
    assert result.map_ids == [0] and found.ate_m < 0.03
    assert np.degrees(np.arccos(found.T_truth_estimate[2, 2])) < 1.0


def test_a_keyframe_that_contradicts_its_run_is_refused_whole():
    flight, server = Circling(1.0), Server()
    first, second = with_rear(flight, "a", TIMES[:2])
    server.receive(first)
    before = server.save()
    with pytest.raises(MessageError, match="another camera"):
        server.receive(replace(second, joined_intrinsics=1.1 * second.joined_intrinsics))
    with pytest.raises(MessageError, match="impossible depth"):
        server.receive(replace(second, depths=second.depths - 1.0))
    assert not differing(before, server.save())
    server.receive(views_of(second)[0].keyframe)  # a camera may give no view
    assert len(server.result().trajectories[0].keyframes) == 2


def test_depth_may_not_scale_a_saved_map_that_must_stay_as_it_is():
    server, flight = Server(), Circling(2.0)
    serve(server, without_imu(flight, "mono", 2, 0.3), optimise=False)
    server.pin()
    with pytest.raises(MessageError, match="measures depth.*--localize-only"):
        server.receive(next(with_depths(flight, ROOM, "rgbd", TIMES, has_imu=False)))
