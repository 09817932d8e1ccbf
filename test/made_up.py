"""Small made-up rigs, flights and results for the tests of recordings, replay and report."""

import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.model.settings import Settings
from flock_slam.runtime.outputs import write_map, write_trajectory

FIRST_NS = 1_403_636_623_863_555_583  # odd, and past 2**53: a float cannot hold it
FRAME_NS = 50_000_001


def pose(rotation_vector, position):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_rotvec(rotation_vector).as_matrix(), position
    return T


def rig():
    camera = RadTanCamera(96, 64, 80.5, 81.25, 47.0, 31.5, (-0.2, 0.05, 0.001, -0.002))
    mounted = MountedCamera(camera, pose((0.3, -1.2, 0.5), (0.1, -0.02, 0.03)), 0.004)
    return Rig((mounted,), ImuNoise(1e-4, 2e-5, 3e-3, 4e-4))


def frames(count=20):
    images = np.random.default_rng(0).integers(0, 256, (count, 64, 96), dtype=np.uint8)
    return [Frame(FIRST_NS + FRAME_NS * index, image) for index, image in enumerate(images)]


def imu(count=240):
    random = np.random.default_rng(1)
    stamps_ns = FIRST_NS + 5_000_001 * np.arange(-10, count - 10)
    accel = random.normal(0, 0.1, (count, 3)) + (0, 0, 9.81)
    return ImuSamples(stamps_ns, random.normal(0, 0.01, (count, 3)), accel)


def spiral(count=20, step_ns=FRAME_NS, phase=0.0):
    angles = phase + np.arange(count) * step_ns / 1e9
    poses = [pose((0.1, 0.2, a), (2 * np.cos(a), 3 * np.sin(a), 0.2 * a)) for a in angles]
    return Trajectory(FIRST_NS + step_ns * np.arange(count), np.array(poses))


def moved(trajectory, T, noise_m=0.0, scale=1.0, seed=0):
    poses = trajectory.poses.copy()
    noise = np.random.default_rng(seed).normal(0, noise_m, (len(poses), 3))
    poses[:, :3, 3] = scale * poses[:, :3, 3] + noise
    return Trajectory(trajectory.stamps_ns, T @ poses)


def contents(folder):
    """Everything under `folder`: a file's bytes, or None for a folder."""
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def write_result(folder, flights):
    """A result folder for {name: (map id, estimate, truth or None)}; its map and its summary."""
    runs = []
    for name, (map_id, estimate, truth) in flights.items():
        keyframes, culled = (
            Trajectory(estimate.stamps_ns[first::10], estimate.poses[first::10]) for first in (0, 5)
        )
        runs.append(MappedTrajectory(name, 0, map_id, np.eye(4), estimate, keyframes, culled))
        for kind, poses in {"odometry": estimate, "live": estimate, "truth": truth}.items():
            if poses is not None:
                write_trajectory(folder, name, kind, poses)
    points = np.random.default_rng(0).uniform(-4, 4, (500, 3))
    result = MapResult(tuple(runs), points, np.zeros(500, int), (), ())
    entries = {name: {"truth": truth is not None} for name, (_, _, truth) in flights.items()}
    return result, write_map(folder, result, Settings(), entries)
