"""`flock-slam simulate`."""

import os
import shlex
import sys
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.model.errors import SettingsError

if TYPE_CHECKING:
    from flock_slam.sim.simulation import Simulation
    from flock_slam.sim.writing import Written

_MOST_THREADS = 8  # one thread writes the images, and more than these would outrun it


def simulate(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO",
            help="A YAML file, or demo, team, apart, lookalike, aisles, survey, inspection, "
            "side_by_side, passing, rotors, hall, room or street.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Each flight goes in DIR/NAME.")],
    flight: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Write only this flight of the scenario. Repeatable."),
    ] = None,
    agents: Annotated[
        int | None, typer.Option(metavar="N", help="The number of UAVs in a team scenario.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Write only this many seconds of each flight.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Another world, sway and noise.")
    ] = None,
    format_: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="euroc folders, or ros1, sqlite3 or mcap bags. The default is the scenario's.",
        ),
    ] = None,
    jpeg: Annotated[
        bool, typer.Option("--jpeg", help="Store images as JPEG: smaller, and faster than PNG.")
    ] = False,
    depth: Annotated[
        bool, typer.Option("--depth", help="Write exact depth for each image, in millimetres.")
    ] = False,
    motion: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The real flights that hall, room and street follow."),
    ] = None,
    cameras: Annotated[
        int | None,
        typer.Option(metavar="N", help="Render the rig's first N cameras; 2 for stereo."),
    ] = None,
    rig: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="euroc, rotors, fisheye, front_rear or kitti."),
    ] = None,
) -> None:
    """Render flights through a 3D world, as recordings with IMU and truth.

    \b
    Examples:
      flock-slam simulate team --agents 12 --jpeg --out out/twelve
      flock-slam simulate demo --rig fisheye --cameras 2 --out out/fisheye
      flock-slam simulate rotors --out out/rotors
      flock-slam simulate hall --motion ~/euroc --flight MH_03 --depth --out out/hall
    """
    from flock_slam.sim.range_files import write_range_files
    from flock_slam.sim.scenario import read_scenario
    from flock_slam.sim.simulation import Simulation

    plan = read_scenario(
        scenario, agents=agents, seed=seed, format=format_, cameras=cameras, rig=rig
    )
    simulation = Simulation(plan, motion, duration, render_threads())
    for name in flight or []:
        if name not in simulation.flights:
            known = ", ".join(simulation.flights)
            raise SettingsError(f"{scenario} has no flight {name!r}; it has {known}")
    names = list(dict.fromkeys(flight or simulation.flights))
    ranging = write_range_files(simulation, names, out)
    written = write_and_show(simulation, names, out, jpeg, depth)
    words = ["flock-slam", "run", *(f"{name}={each.path}" for name, each in written.items())]
    for name, each in written.items():
        words += [word for file in each.calibration for word in ("--calibration", f"{name}={file}")]
    words += ["--cameras", str(plan.cameras)] * (plan.cameras > 1)
    print(f"To map them:\n  {shlex.join([*words, *ranging, '--out', str(out / 'result')])}")


def render_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def write_and_show(
    simulation: "Simulation", names: Sequence[str], out: Path, jpeg: bool, depth: bool = False
) -> dict[str, "Written"]:
    """Write the flights with a progress bar, then say what was written."""
    from flock_slam.cli.terminal import progress_bar
    from flock_slam.sim.writing import check_replaceable, write_flight

    check_replaceable(out, names)
    for warning in simulation.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    flights, done = [simulation.flights[name] for name in names], count(1)
    with progress_bar(sum(len(flight.frame_stamps_ns) for flight in flights)) as progress:
        written = {
            flight.name: write_flight(
                simulation, flight, out, jpeg, depth, lambda: progress("rendering", next(done))
            )
            for flight in flights
        }
    for flight in flights:
        images, imu = len(flight.frame_stamps_ns), "real" if flight.imu_is_real else "synthetic"
        seconds = images / simulation.scenario.camera.rate_hz
        images *= simulation.scenario.cameras
        print(f"{written[flight.name].path}: {seconds:.1f} s, {images} rendered images, {imu} IMU")
    return written
