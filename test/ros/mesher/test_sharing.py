"""Sub-volumes from a mesher's depth to the server's mesh, with no ROS between."""

from dataclasses import replace

import numpy as np
import pytest
from depth_scenes import BALL, BALL_RGB, CAMERA, RADIUS, errors_m, pose, sweep, view

from flock_slam.dense.measurement import Measurer
from flock_slam.geometry.lie import inverse
from flock_slam.model.depth import ColourView, DenseSettings, DepthCamera, DepthFrame
from flock_slam.model.errors import MessageError, StoreError
from flock_slam.model.mesh_messages import PieceReceipt
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory
from flock_slam.model.wire import size_of
from flock_slam.ros.mesher.sharing import PieceQueue, Sharing
from flock_slam.runtime.piece_store import PieceStore, make_meshes, simplified

SETTINGS, STEP_NS = DenseSettings(voxel_m=0.02), 2 * 10**8
T_BASE_IMU, T_IMU_CAM = pose(0.1, turn=(0.0, 0.0, 1.0)), pose(y=0.05, turn=(0.3, 0.0, 0.0))


def flown(name, T_odom_map, cameras):
    """Its pieces, and its run as the server has it."""
    sharing = Sharing(name, SETTINGS, T_BASE_IMU, 1e9)
    measurer = Measurer(DepthCamera(CAMERA), SETTINGS)
    path = Trajectory(STEP_NS * np.arange(100, 100 + len(cameras)), cameras @ inverse(T_IMU_CAM))
    for stamp_ns, T_map_imu, T in zip(path.stamps_ns.tolist(), path.poses, cameras, strict=True):
        sharing.add_pose(stamp_ns, T_odom_map @ T_map_imu @ inverse(T_BASE_IMU))
        depth, colour = view(T)
        frame = DepthFrame(stamp_ns, depth, ColourView(colour))
        sharing.integrate(measurer.measure(frame), T_odom_map @ T)
    sharing.finish()
    pieces = []
    while piece := sharing.queue.due(float(len(pieces)), 0):
        pieces.append(piece)
        sharing.receive(PieceReceipt(name, piece.run_id, piece.sequence))
    kept, culled = (Trajectory(path.stamps_ns[i::4], path.poses[i::4]) for i in (0, 2))
    return pieces, MappedTrajectory(name, 1, 0, np.eye(4), path, kept, culled)


@pytest.fixture(scope="module")
def team():
    cameras = np.array(sweep(16))
    red = flown("red", pose(3.0, -1.0, 0.5, (0.0, 0.0, 2.0)), cameras[:12])
    blue = flown("blue", pose(-7.0, turn=(0.2, 0.5, 0.0)), cameras[:3:-1])
    return red[0] + blue[0], (red[1], blue[1])


def meshed(store, runs):
    return make_meshes(store.job(MapResult(runs, np.empty((0, 3)), np.empty(0), (), ())))


def test_two_agents_in_their_own_frames_make_one_surface_that_outlives_the_server(team, tmp_path):
    (pieces, runs), store = team, PieceStore(file := tmp_path / "pieces")
    for piece in [*pieces[::-1], *pieces[:3]]:
        store.add(piece)
    assert store.bytes == sum(size_of(each) + 4 for each in pieces) and len(store) == 4
    store.close()
    file.write_bytes(file.read_bytes() + b"\xff\x00\x00\x00 cut off by a kill")
    store = PieceStore(file)
    (mesh,) = meshed(store, runs).meshes.values()
    assert errors_m(mesh.vertices).mean() < 0.002
    on_ball = np.linalg.norm(mesh.vertices - BALL, axis=1) < RADIUS + 0.01
    assert np.abs(np.median(mesh.colours[on_ball], axis=0) - BALL_RGB).max() <= 5
    alone = meshed(store, runs[:1])
    assert alone.unplaced == 2
    assert 1.02 < mesh.areas_m2.sum() / alone.meshes[0].areas_m2.sum() < 1.4  # and not twice over
    assert list(meshed(store, (runs[0], replace(runs[1], map_id=3))).meshes) in ([0, 3], [3, 0])
    small = simplified(mesh, 2000)
    assert 700 < len(small.triangles) <= 2000
    assert small.areas_m2.sum() == pytest.approx(mesh.areas_m2.sum(), rel=0.15)
    store.close()


def test_the_store_refuses_damaged_pieces_and_stays_within_its_size(team, tmp_path):
    first, second = team[0][:2]
    store = PieceStore(tmp_path / "pieces", size_of(first) + 10)
    faults = {
        "damaged voxels": {"voxels": first.voxels[:-40]},
        "impossible brick": {"keys": -first.keys},
        "impossible voxel": {"voxel_m": 0.0},
        "impossible odometry": {"odom_from_imu": 2 * first.odom_from_imu},
    }
    for complaint, fault in faults.items():
        with pytest.raises(MessageError, match=complaint):
            store.add(replace(first, **fault))
    store.add(first)
    with pytest.raises(StoreError, match="is full"):
        store.add(second)
    assert store.path.stat().st_size == store.bytes == size_of(first) + 4
    store.close()


def numbered(piece, count):
    return [replace(piece, sequence=n, sub_volume=n // 2) for n in range(count)]


def test_pieces_give_way_to_keyframes_keep_to_their_rate_and_are_resent(team):
    queue = PieceQueue(size_of(team[0][0]) / 0.45)
    queue.put(numbered(team[0][0], 10))
    assert queue.due(0.0, backlog=4) is None
    sent = [(n, x.sequence) for n in range(56) if (x := queue.due(n / 10, backlog=1))]
    assert sent == [(0, 0), (5, 1), (10, 2), (15, 3), (50, 0), (55, 1)]
    queue.acknowledge(2)
    queue.acknowledge(3)
    assert queue.due(6.0, 0).sequence == 4 and len(queue) == 8


def test_a_full_queue_thins_out_whole_sub_volumes(team):
    queue = PieceQueue(1e9, most_bytes=9 * size_of(team[0][0]))
    queue.put(numbered(team[0][0], 10))
    left = []
    while piece := queue.due(float(len(left)), 0):
        left.append(piece.sequence)
        queue.acknowledge(piece.sequence)
    assert left == [0, 1, 4, 5, 8, 9] and (queue.dropped, queue.bytes) == (2, 0)
