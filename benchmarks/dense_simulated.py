"""Dense surfaces from rendered time-of-flight images, against the simulator's true faces.

python benchmarks/dense_simulated.py [accuracy] [team] [horizon] [calibration]
"""

import argparse
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from renders import DEFAULT_CACHE, cached_flights
from surface_error import aligned, errors_m, layers, nearest_faces, read_mesh
from tabulation import table

from flock_slam.dense.calibration import calibrate
from flock_slam.dense.measurement import Measurer
from flock_slam.dense.poses import poses_at
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.dense.warm_up import warm_up
from flock_slam.geometry.alignment import align_upright
from flock_slam.geometry.lie import angle_of, apply, exp_so3, inverse, transform
from flock_slam.model.depth import DenseSettings, DepthCamera, DepthCorrection
from flock_slam.recordings.depth.opening import open_depth
from flock_slam.recordings.tum import read_tum
from flock_slam.sim.depth import tof_frames, tof_sensor
from flock_slam.sim.rigs import R_FORWARD_CAM
from flock_slam.sim.scenario import DepthPlan, Scenario, read_scenario
from flock_slam.sim.simulation import Simulation
from flock_slam.sim.tof import TOF_CAMERA, TofCamera

SETTINGS = DenseSettings(voxel_m=0.008)
HORIZON_S = 3.0
NAMES = "east", "west"
DISTORTION = DepthCorrection((0.04, -0.04, 0.012, -0.009, 0.026, -0.004), (0.0, 4.0))


class Inspection:
    """The `inspection` scenario, flown by our own agents."""

    def __init__(self, cache_folder: Path, out: Path, seed: int | None) -> None:
        self.simulation, self.out = Simulation(read_scenario("inspection", seed=seed)), out
        self.paths = cached_flights("inspection", NAMES, cache_folder, Path(), None, seed=seed)
        if not (out / "mesh.ply").is_file():
            agents = [f"{name}={path}" for name, path in self.paths.items()]
            flags = ["--out", str(out), "--voxel", str(SETTINGS.voxel_m)]
            command = [sys.executable, "-m", "flock_slam", "run", *agents, *flags]
            subprocess.run(command, check=True, stdout=sys.stderr)

    def world_from(self, name: str, kind: str):
        """Roughly where the frame of one of an agent's trajectories is in the world."""
        estimate = read_tum(self.out / name / f"{kind}.tum")
        truth, known = poses_at(self.simulation.flights[name].truth, estimate.stamps_ns)
        return align_upright(truth[known], estimate.poses[known])

    def meshes(self, name: str, kind: str, settings: DenseSettings, told: bool = True):
        """The mesh at the end or, with a horizon, every three seconds."""
        depth = open_depth(self.paths[name], self.out / name / f"{kind}.tum")
        source = replace(depth.recording, colours=None)
        frames = (source if told else source.bare()).frames(depth.path.stamps_ns)
        measurer, surface = Measurer(source.sensor, settings), Surface(Volume(settings))
        for count, (frame, pose) in enumerate(zip(frames, depth.path.poses, strict=True), 1):
            surface.volume.integrate(measurer.measure(frame), pose @ source.sensor.T_body_depth)
            if count == len(depth.path) or (settings.horizon_s and count % 30 == 0):
                yield finished_mesh(surface)


def accuracy(flown: Inspection) -> str:
    rows, world = [], flown.simulation.world
    cases = {
        "Final poses, whole flight": ("final", 0.0),
        "Odometry, whole flight": ("odometry", 0.0),
        f"Odometry, {HORIZON_S:g} s horizon": ("odometry", HORIZON_S),
    }
    for case, (kind, horizon_s) in cases.items():
        means_mm = []
        for weighted, told in ((False, False), (True, True), (True, False)):
            changes = {"horizon_s": horizon_s, "noise_weighting": weighted}
            errors = [
                errors_m(world, mesh, flown.world_from(name, kind), 10_000).mean()
                for name in NAMES
                for mesh in flown.meshes(name, kind, SETTINGS.model_copy(update=changes), told)
            ]
            means_mm.append(1000 * np.mean(errors))
        uniform, *others = means_mm
        rows.append(
            [case, f"{uniform:.2f}", *(f"{e:.2f} ({e / uniform - 1:+.0%})" for e in others)]
        )
    header = ["One agent", "Uniform weights", "The sensor's noise", "Estimated noise"]
    return table("Mean surface error in mm:", header, rows)


def team(flown: Inspection) -> str:
    world, mesh = flown.simulation.world, read_mesh(flown.out / "mesh.ply")
    T = aligned(world, mesh.vertices, flown.world_from(NAMES[0], "final"))
    alone = [next(flown.meshes(name, "final", SETTINGS)) for name in NAMES]
    faces = nearest_faces(world, apply(T, mesh.vertices[::20]))[1]
    spots, counts = np.random.default_rng(0).uniform(0.05, 0.95, (1000, 2)), []
    for index in np.argsort(-np.bincount(faces))[:6]:  # the faces with the most vertices
        on = world.faces[index], world.to_face[index], spots
        counts.append([layers(apply(T, m.vertices), m.triangles, *on) for m in (mesh, *alone)])
    joint, east, west = np.hstack(counts)
    shared = joint[(east > 0) & (west > 0)]
    row = [f"{1000 * errors_m(world, mesh, T).mean():.2f}", len(shared)]
    row += [f"{np.mean(test):.1%}" for test in (shared == 0, shared == 1, shared > 1)]
    header = ["Mean error, mm", "Spots that both saw", "With no surface", "With one", "With more"]
    return table("The mesh of `run`:", header, [row])


def horizon() -> str:
    """Always new ground: a straight flight along a wall."""
    flights = {"uav": {"speed_m_s": 0.5, "waypoints": [[0, 0, 1, 90], [50, 0, 1, 90]]}}
    world = {"walls_m": 1.5, "floor_m": 0.9, "ceiling_m": 1.0, "clutter": 0.0}
    simulation = Simulation(Scenario.model_validate({"world": world, "flights": flights}))
    flight, sensor, rows = simulation.flights["uav"], tof_sensor(simulation), []
    frames = list(tof_frames(simulation, flight, DepthPlan(rate_hz=5.0)))
    poses = flight.motion.trajectory(np.array([each.stamp_ns for each in frames])).poses
    for horizon_s in (HORIZON_S, 0.0):
        settings = SETTINGS.model_copy(update={"horizon_s": horizon_s})
        measurer, surface, held_mb = Measurer(sensor, settings), Surface(Volume(settings)), []
        warm_up()
        tracemalloc.start()
        for count, (frame, pose) in enumerate(zip(frames, poses, strict=True), 1):
            surface.volume.integrate(measurer.measure(frame), pose @ sensor.T_body_depth)
            if count % 5 == 0:
                surface.update()
            held_mb.append(tracemalloc.get_traced_memory()[0] / 1e6)
        tracemalloc.stop()
        tenth = max(held_mb[: len(frames) // 10])
        rows.append(
            [f"{horizon_s:g} s" if horizon_s else "None", f"{tenth:.0f}", f"{max(held_mb):.0f}"]
        )
    return table("Most memory held by volume and mesh, MB:", ["Horizon", "10 s", "100 s"], rows)


def calibration() -> str:
    """A camera waved in front of a wall, on a body whose poses are 1 mm and 0.05 degrees off."""
    flights = {"uav": {"waypoints": [[0, -4, 1], [0, 4, 1]]}}
    plan = {"walls_m": 3.0, "floor_m": 3.0, "ceiling_m": 3.0, "clutter": 0.0}
    world = Simulation(Scenario.model_validate({"world": plan, "flights": flights})).world
    T_body_depth = transform(
        R_FORWARD_CAM @ exp_so3(np.radians([3.0, -2.0, 4.0])), [0.08, -0.03, 0.05]
    )
    rng, rows = np.random.default_rng(0), []
    noisy, still, exact = (
        TofCamera(world, noise_m, 4.0, error)
        for noise_m, error in ((0.003, DISTORTION), (0.0, DISTORTION), (0.0, None))
    )

    def poses(count: int):
        R = np.array([exp_so3(turn) for turn in rng.uniform(-0.5, 0.5, (count, 3))])
        return transform(R, rng.uniform((0.3, -1.0, 0.5), (2.5, 1.0, 1.5), (count, 3)))

    def tracked(T):
        return T @ transform(exp_so3(rng.normal(0, np.radians(0.05), 3)), rng.normal(0, 0.001, 3))

    views = [(noisy.shoot(0, T @ T_body_depth, rng).depth_m, tracked(T)) for T in poses(60)]
    fit = calibrate(DepthCamera(TOF_CAMERA), views)  # with no idea of the extrinsics
    tests = poses(20) @ T_body_depth
    for case, camera in (("Systematic error", still), ("With the noise of one image", noisy)):
        pairs = [(camera.shoot(0, T, rng), exact.shoot(0, T, rng).depth_m) for T in tests]
        means_mm = []
        for sensor in (DepthCamera(TOF_CAMERA), fit.sensor):
            measure = Measurer(sensor, SETTINGS).measure
            got, true = np.array(
                [(measure(frame).depth_m, true) for frame, true in pairs]
            ).swapaxes(0, 1)
            means_mm.append(1000 * np.abs(got - true)[(got > 0) & (true > 0)].mean())
        before, after = means_mm
        rows.append([case, f"{before:.1f}", f"{after:.1f}", f"{1 - after / before:.0%}"])
    off = inverse(T_body_depth) @ fit.sensor.T_body_depth
    title = (
        f"The extrinsics are {1000 * np.linalg.norm(off[:3, 3]):.1f} mm and "
        f"{np.degrees(angle_of(off)):.2f} degrees off. Mean depth error on other views, in mm:"
    )
    return "".join(f"{each}\n" for each in fit.warnings) + table(
        title, ["", "Before", "After", "Cut"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "team", "horizon", "calibration"])
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, help="of rendered flights")
    parser.add_argument("--out", type=Path, help="keep the run's result here, or use one there")
    parser.add_argument("--seed", type=int, help="another world")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        flown = cache(lambda: Inspection(options.cache, options.out or Path(scratch), options.seed))
        parts = {"accuracy": lambda: accuracy(flown()), "team": lambda: team(flown())}
        parts |= {"horizon": horizon, "calibration": calibration}
        if unknown := set(options.parts) - set(parts):
            parser.error(f"no part {min(unknown)}; there are {', '.join(parts)}")
        for name in options.parts:
            print(parts[name](), end="", flush=True)


if __name__ == "__main__":
    main()
