"""Print the accuracy of stereo, depth and several cameras, as Markdown. No scale is fitted.

parts with real images (all but euroc and cost need --recordings):
  kitti         kitti_07_stereo, with no IMU
  kitti-team    the same as two overlapping agents, one stereo and one mono
  kitti-imu     kitti_07_imu, with both cameras
  euroc         MH_01_start, while it has both cameras
  cost          the same: CPU and uplink of a stereo agent against a mono one
  tum           rgbd_dataset_freiburg1_rpy, with depth
  seven-scenes  seven_scenes_1000, with depth, and its mesh

parts with rendered images:
  flights       whole EuRoC flights with their real IMU, stereo against mono; --flights picks some
  starts        the scale after a gentle lift-off, and after a start at steady speed
  street        the whole route of KITTI 07, with stereo and no IMU
  passing       forward and rear cameras that pass in opposite directions
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from awkward_motion import CLIMB, STRAIGHT, TURNS, YAWS_DEG, from_rest
from cases import HALL, ROOM
from measure import YARDSTICK
from parts import MISSED, at_most, number, parse_parts, parser_of, print_parts, ratio
from renders import DEFAULT_CACHE, cached_flights
from tabulation import table
from trials import Trial, run_ours, yardstick_of

from flock_slam.dense.poses import poses_at
from flock_slam.geometry.lie import nearest_rotation
from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import MESH, trajectory_file
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.scenario import FlightPlan, Scenario
from flock_slam.sim.simulation import Flight, Simulation

STEREO = "--cameras", "2"
_HALVES = {"stereo": range(105), "mono": range(65, 171)}
_BOTH_CAMERAS_S = 5.0, 15.0  # of MH_01_start: from when, and for how long
_COST_RUNS = 3
_WITH_REAL_IMU = [name for name in HALL + ROOM if name != "MH_02"]


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch, self.out = options, scratch, scratch

    def recording(self, name: str) -> Path:
        if self.options.recordings is None:
            raise SettingsError(f"give --recordings, the folder that holds {name}")
        return self.options.recordings.resolve() / name

    def rendered(self, scenario: str, names: list[str], motion: str) -> dict[str, Path]:
        given = self.options
        return cached_flights(
            scenario, names, given.cache, given.data / motion, given.duration, cameras=2
        )

    def run(
        self, case: str, flights: Mapping[str, Path], *flags: object, mesh: bool = False
    ) -> Trial:
        """Its result is then in `out`."""
        given, self.out = self.options, (self.options.keep or self.scratch) / case
        words = [*flags, *["--no-mesh"] * (not mesh)]
        words += ["--config", given.config] if given.config else []
        words += ["--duration", given.duration] if given.duration else []
        return run_ours(case, flights, self.out, list(map(str, words)), None)


def error_m(trial: Trial, kind: str) -> float | None:
    """None for an estimate that does not claim to be in metres."""
    error = trial.errors.get(kind)
    return error.ate_m if error and error.metric else None


def must(met: bool, value: object, target: str) -> str:
    return f"{value} ({target}{'' if met else ', ' + MISSED})"


def errors(trial: Trial, odometry_m: float | None, final_m: float | None) -> dict[str, str]:
    cells = {"Frames with a pose": f"{trial.total('poses')} of {trial.total('frames')}"}
    for kind, limit in (("odometry", odometry_m), ("final", final_m)):
        value = error_m(trial, kind)
        cells[f"{kind.title()}, m"] = at_most(value, limit, 4) if limit else number(value, 4)
    return cells


def one_map(trial: Trial) -> dict[str, str]:
    maps, metric = (
        trial.summary["maps"],
        all(x.get("metric") for x in trial.summary["agents"].values()),
    )
    return {
        "Maps": must(maps == 1, maps, "1"),
        "In metres": must(metric, "yes" if metric else "no", "yes"),
        "Final, m": number(error_m(trial, "final"), 4),
    }


def one_row(title: str, case: str, cells: Mapping[str, str]) -> str:
    return table(f"### {title}", ["Case", *cells], [[case, *cells.values()]])


def kitti(bench: Bench) -> str:
    trial = bench.run("kitti", {"car": bench.recording("kitti_07_stereo")}, *STEREO)
    cells, whole = errors(trial, 0.25, 0.2), trial.total("poses") == trial.total("frames")
    cells["Frames with a pose"] = must(whole, cells["Frames with a pose"], "all")
    return one_row("KITTI 07 in stereo, real images", "Frames 0-170", cells)


def kitti_team(bench: Bench) -> str:
    sequence, halves = bench.recording("kitti_07_stereo"), {}
    for name, frames in _HALVES.items():
        halves[name] = bench.scratch / name
        images = [file for file in sequence.glob("image_[01]/*") if int(file.stem) in frames]
        for file in [*sequence.glob("*.txt"), *images]:
            link = halves[name] / file.relative_to(sequence)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
    trial = bench.run("kitti-team", halves, "--cameras", "stereo=2")
    return one_row("KITTI 07 as a team, real images", "Stereo 0-104, mono 65-170", one_map(trial))


def kitti_imu(bench: Bench) -> str:
    trial = bench.run("kitti-imu", {"car": bench.recording("kitti_07_imu")}, *STEREO)
    return one_row("KITTI 07 with its IMU, real images", "Frames 0-170", errors(trial, 0.3, None))


def euroc(bench: Bench) -> str:
    path, (start_s, duration_s) = bench.options.data / "euroc/MH_01_start", _BOTH_CAMERAS_S
    trial = bench.run("euroc", {"uav": path}, *STEREO, "--start", start_s, "--duration", duration_s)
    first_ns = open_recording(path, start_s=start_s).frame_stamps_ns[0]
    posed_ns = read_tum(trajectory_file(bench.out, "uav", "odometry")).stamps_ns[0]
    cells = {"First pose, s": at_most((posed_ns - first_ns) / NS_PER_S, 0.3, 2)}
    return one_row(
        "EuRoC in stereo, real images", "MH_01_start, 5-20 s", cells | errors(trial, 0.005, None)
    )


def cost(bench: Bench) -> str:
    """Each is flown turn about, and its least CPU time counts."""
    path, (start_s, duration_s) = bench.options.data / "euroc/MH_01_start", _BOTH_CAMERAS_S
    part, yardsticks_ms = ("--start", start_s, "--duration", duration_s), []
    agents: dict[int, list[tuple[float, float]]] = {1: [], 2: []}
    for _ in range(_COST_RUNS):
        yardsticks_ms.append(yardstick_of(YARDSTICK, [path], start_s + duration_s))
        for count, runs in agents.items():
            trial = bench.run(f"cost-{count}", {"uav": path}, "--cameras", count, *part)
            own = trial.summary["agents"]["uav"]
            runs.append((own["cpu_ms_per_frame"], own["bytes_up"] / own["duration_s"] / 1000))
    rows = []
    for column, (label, most) in enumerate((("CPU, ms a frame", 1.5), ("Up, kB/s", 1.3))):
        mono, stereo = (min(run[column] for run in runs) for runs in agents.values())
        rows.append([label, number(mono, 2), number(stereo, 2), at_most(stereo / mono, most, 2)])
    rows.append(["Yardstick, ms a frame", number(min(yardsticks_ms), 2), "", ""])
    header = ["MH_01_start, 5-20 s", "Mono", "Stereo", "Stereo ÷ mono"]
    return table("### An inertial agent's cost, real images", header, rows)


def attitude_error_deg(out: Path, name: str, kind: str) -> float:
    """RMS, after the one rotation that best aligns the attitudes with the true ones."""
    estimate, truth = (read_tum(trajectory_file(out, name, each)) for each in (kind, "truth"))
    poses, known = poses_at(truth, estimate.stamps_ns)
    R_true, R = poses[known, :3, :3], estimate.poses[known, :3, :3]
    R = nearest_rotation(np.einsum("nij,nkj->ik", R_true, R)) @ R
    angles = np.arccos(np.clip(((R_true * R).sum(axis=(1, 2)) - 1) / 2, -1, 1))
    return float(np.degrees(np.sqrt(np.mean(angles**2))))


def tum(bench: Bench) -> str:
    trial = bench.run("tum", {"kinect": bench.recording("rgbd_dataset_freiburg1_rpy")})
    odometry, final = (attitude_error_deg(bench.out, "kinect", x) for x in ("odometry", "final"))
    cells = {"Odometry, °": number(odometry, 2), "Final, °": at_most(final, 1.5, 2)}
    return one_row("TUM RGB-D, real images", "fr1_rpy", errors(trial, None, 0.025) | cells)


def seven_scenes(bench: Bench) -> str:
    flights = {"kinect": bench.recording("seven_scenes_1000")}
    trial = bench.run("seven-scenes", flights, "--depth", mesh=True)
    file = bench.out / MESH
    size = f"{file.stat().st_size / 1e6:.1f} MB" if file.is_file() else "none"
    cells = errors(trial, None, 0.04) | {"Mesh": must(file.is_file(), size, "one")}
    return one_row("7-Scenes, real images", "1,000 frames", cells)


def flights(bench: Bench) -> str:
    rows, found = [], []
    for name in bench.options.flights:
        flown = bench.rendered("hall" if name in HALL else "room", [name], "euroc_motion")
        mono, stereo = (
            error_m(bench.run(f"{name}-{n}", flown, "--no-server", "--cameras", n), "odometry")
            for n in (1, 2)
        )
        rows.append([name, number(mono, 4), number(stereo, 4), number(ratio(stereo, mono), 2)])
        found.append([np.inf if each is None else each for each in (mono, stereo)])
    mono, stereo = np.median(found, axis=0).tolist()
    rows.append(
        ["Median", number(mono, 4), number(stereo, 4), at_most(ratio(stereo, mono), 0.6, 2)]
    )
    header = ["Flight", "Mono, m", "Stereo, m", "Stereo ÷ mono"]
    return table("### Odometry over whole flights, rendered images and real IMU", header, rows)


def _write_start(folder: Path, plan: FlightPlan, ramp_s: float, duration_s: float | None) -> Path:
    """The flights of `awkward_motion`, with both cameras."""
    scenario = Scenario(flights={"uav": plan}, cameras=2)
    simulation = Simulation(scenario)
    motion, imu = simulation.flights["uav"].motion, simulation.flights["uav"].imu
    if ramp_s:
        motion, rng = from_rest(motion, ramp_s), np.random.default_rng(0)
        imu = synthesise_imu(motion, scenario.imu, simulation.rig.imu_noise, rng)
    stamps_ns = motion.stamps_ns(scenario.camera.rate_hz, NS_PER_S // 20)
    stamps_ns = stamps_ns[stamps_ns - stamps_ns[0] < (duration_s or np.inf) * NS_PER_S]
    flight = Flight("uav", motion, imu, False, stamps_ns)
    frames = (shot.frame for shot in simulation.shots(flight))
    write_euroc(folder, simulation.rig, imu, frames, flight.truth, "jpg", cameras=2)
    return folder


def starts(bench: Bench) -> str:
    turns = tuple((*place, yaw) for place, yaw in zip(TURNS, YAWS_DEG, strict=True))
    cases = {
        "Lift-off in 10 s": ("gentle", FlightPlan(waypoints=CLIMB + turns), 10.0),
        "At steady speed": ("steady", FlightPlan(waypoints=STRAIGHT + TURNS, sway=0.1), 0.0),
    }
    rows = []
    for title, (case, plan, ramp_s) in cases.items():
        folder = (bench.options.keep or bench.scratch) / f"{case}-recording"
        trial = bench.run(
            case, {"uav": _write_start(folder, plan, ramp_s, bench.options.duration)}, *STEREO
        )
        found = [trial.errors.get(kind) for kind in ("odometry", "final")]
        rows.append([title, *(at_most(x and 100 * abs(x.scale - 1), 0.3, 2) for x in found)])
    header = ["Start", "Odometry's scale error, %", "Final scale error, %"]
    return table("### Gentle starts in stereo, rendered images", header, rows)


def street(bench: Bench) -> str:
    trial = bench.run(
        "street", bench.rendered("street", ["car"], "kitti_motion"), *STEREO, "--no-imu"
    )
    loops = trial.summary["loops"]
    cells = errors(trial, None, 0.5) | {"Loops": must(loops > 0, loops, "≥ 1")}
    return one_row("The route of KITTI 07 in stereo, rendered images", "695 m", cells)


def passing(bench: Bench) -> str:
    flown = bench.rendered("passing", ["east", "west"], "")
    cells = one_map(bench.run("passing", flown, *STEREO))
    cells["Maps by the forward cameras alone"] = bench.run("passing-forward", flown).summary["maps"]
    return one_row("Forward and rear cameras, rendered images", "Passing head-on", cells)


if __name__ == "__main__":
    real = kitti, kitti_team, kitti_imu, euroc, cost, tum, seven_scenes
    parts = {x.__name__.replace("_", "-"): x for x in (*real, flights, starts, street, passing)}
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--recordings", type=Path, metavar="DIR", help="holds the recordings named above")
    add("--flights", nargs="+", choices=HALL + ROOM, default=_WITH_REAL_IMU, metavar="NAME")
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR")
    add("--keep", type=Path, metavar="DIR", help="keep each run's result here")
    print_parts(parse_parts(parser, parts), parts, Bench)
