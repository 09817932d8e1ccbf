"""Fusion of real Kinect frames: accuracy on frames left out, and speed beside Open3D.

    python benchmarks/dense_real.py ../shared/data/rgbd/seven_scenes --threads 2

Open3D (`pip install open3d-cpu`) is needed only for its own row.
"""

import argparse
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from flock_slam.threads import pin_threads

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recording", type=Path)
parser.add_argument("--threads", type=int, default=1)
parser.add_argument("--repeats", type=int, default=3)
options = parser.parse_args()
pin_threads()
# Whichever way Open3D was built to make threads, both systems get the same cores.
os.environ["OMP_NUM_THREADS"] = str(options.threads)
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.threads])

# ruff: noqa: E402
import numpy as np
from scipy.spatial import cKDTree
from tabulation import table

from flock_slam.dense.measurement import Measurer
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.depth import ColourView, DenseSettings, DepthFrame
from flock_slam.recordings.depth.opening import open_depth

SETTINGS = DenseSettings(voxel_m=0.01)
TRUNCATION_VOXELS = 4.0  # ours; Open3D's default of 8 is slower


def ours(sensor, frames, poses):
    """Fuses; returns what makes the vertices."""
    with ThreadPoolExecutor(options.threads) as pool:
        volume = Volume(SETTINGS, pool.map if options.threads > 1 else map)
        measurer = Measurer(sensor, SETTINGS)
        for frame, pose in zip(frames, poses, strict=True):
            volume.integrate(measurer.measure(frame), pose)
    volume.spread = map
    return lambda: finished_mesh(Surface(volume)).vertices


def open3d_fusion(sensor, frames, poses):
    """A function like `ours`, whose images are converted beforehand; None with no Open3D."""
    try:
        import open3d
    except ImportError:
        return None
    core, geometry, pinhole = open3d.core, open3d.t.geometry, sensor.camera
    K = core.Tensor(
        [[pinhole.fx, 0, pinhole.cx], [0, pinhole.fy, pinhole.cy], [0, 0, 1.0]], core.float64
    )
    inputs = [
        (
            geometry.Image(core.Tensor(np.round(1000 * frame.depth_m).astype(np.uint16))),
            geometry.Image(core.Tensor(frame.colour.image)),
            core.Tensor(inverse(pose)),
        )
        for frame, pose in zip(frames, poses, strict=True)
    ]
    limits = 1000.0, SETTINGS.max_depth_m, TRUNCATION_VOXELS

    def fuse():
        names, kinds = ("tsdf", "weight", "color"), (core.float32, core.uint16, core.uint16)
        grid = geometry.VoxelBlockGrid(names, kinds, ((1), (1), (3)), SETTINGS.voxel_m, 8, 20_000)
        for depth, colour, T in inputs:
            blocks = grid.compute_unique_block_coordinates(depth, K, T, *limits)
            grid.integrate(blocks, depth, colour, K, K, T, *limits)
        return lambda: grid.extract_triangle_mesh(weight_threshold=1.0).vertex.positions.numpy()

    return fuse


def points_of(camera, frames, poses):
    rows, columns = np.mgrid[: camera.height : 2, : camera.width : 2].reshape(2, -1)
    rays = np.column_stack([camera.undistort(np.column_stack([columns, rows])), np.ones(len(rows))])
    seen = (rays * frame.depth_m[rows, columns, None] for frame in frames)
    return np.vstack([apply(T, each[each[:, 2] > 0]) for each, T in zip(seen, poses, strict=True)])


def main():
    depth = open_depth(options.recording)
    sensor, poses = depth.recording.sensor, depth.path.poses
    # Both take the colour as registered, since Open3D can do no other for a camera beside it.
    frames = [
        DepthFrame(each.stamp_ns, each.depth_m, ColourView(each.colour.image))
        for each in depth.recording.frames(depth.path.stamps_ns)
    ]
    held = np.arange(len(frames)) % 10 == 9
    given = sensor, [f for f, out in zip(frames, held, strict=True) if not out], poses[~held]
    points = points_of(sensor.camera, frames[9::10], poses[held])
    systems = {"flock_slam": lambda: ours(*given)}
    if fuse := open3d_fusion(*given):
        systems["Open3D VoxelBlockGrid"] = fuse
    ours(sensor, frames[:1], poses[:1])()  # loads the kernels
    times, meshers = {name: [] for name in systems}, {}
    for _ in range(options.repeats):  # in turns, so that both meet the same load
        for name, fuse in systems.items():
            began = np.array([time.perf_counter(), time.process_time()])
            meshers[name] = fuse()
            times[name].append([time.perf_counter(), time.process_time()] - began)
    rows = []
    for name, vertices_of in meshers.items():
        vertices = vertices_of()
        apart_mm = 1000 * cKDTree(vertices).query(points)[0]
        wall_ms, cpu_ms = 1000 * np.min(times[name], axis=0) / len(given[1])
        figures = f"{np.median(apart_mm):.2f}", f"{len(vertices):,}"
        rows.append([name, *figures, f"{wall_ms:.1f}", f"{cpu_ms:.1f}"])
    header = ["", "Median to a vertex, mm", "Vertices", "Wall, ms a frame", "CPU, ms a frame"]
    print(table(f"Every tenth frame left out, on {options.threads} thread(s):", header, rows))


if __name__ == "__main__":
    main()
