"""Rendered flights, kept between runs of the benchmarks."""

import hashlib
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from flock_slam.recordings.formats.images import encode
from flock_slam.sim.scenario import read_scenario
from flock_slam.sim.simulation import RENDERER_VERSION, Simulation
from flock_slam.sim.writing import write_flight

DEFAULT_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flock_slam"
_TIMED_FRAMES = 300
_AISLES = {"aisles", "aisle_m"}


def cached_flights(
    scenario_name: str,
    names: Sequence[str],
    cache: Path,
    motion: Path,
    duration_s: float | None,
    **overrides: object,
) -> dict[str, Path]:
    """The EuRoC folder of each flight, rendered now if the cache lacks it.

    With `duration_s`, a whole flight serves if it is there; if not, only that much is rendered.
    `overrides` replace the scenario's keys, as in cameras=2 or rig="fisheye".
    """
    scenario = read_scenario(scenario_name, **overrides)
    world = (set() if scenario.world.aisles else _AISLES) | (
        set() if scenario.world.street else {"street"}
    )
    unused = {"depth": not scenario.depth, "cameras": scenario.cameras == 1, "world": world}
    if scenario.team and "spacing_m" not in scenario.team.model_fields_set:
        unused["team"] = {"spacing_m"}
    described = scenario.model_dump_json(exclude={key: x for key, x in unused.items() if x})
    digest = hashlib.sha256(described.encode()).hexdigest()[:8]
    whole = cache / f"{Path(scenario_name).stem}-v{RENDERER_VERSION}-{digest}"
    folder = whole.with_name(f"{whole.name}-{duration_s:g}s") if duration_s else whole
    simulation, paths = None, {}
    for name in names:
        paths[name] = (whole if (whole / name / "mav0").is_dir() else folder) / name
        if not (paths[name] / "mav0").is_dir():  # it is moved into place only when complete
            print(f"rendering {paths[name]}", file=sys.stderr)
            simulation = simulation or Simulation(scenario, motion, duration_s)
            write_flight(simulation, simulation.flights[name], folder, jpeg=True)
    return paths


def speed_row(scenario_name: str, motion: Path) -> list[str]:
    """One thread's CPU time on frames spread over the scenario's last flight."""
    simulation = Simulation(read_scenario(scenario_name), motion)
    flight = list(simulation.flights.values())[-1]
    next(simulation.shots(flight))  # builds the world and compiles
    stamps_ns = flight.frame_stamps_ns[:: max(1, len(flight.frame_stamps_ns) // _TIMED_FRAMES)]
    began_s = time.process_time()
    shots = list(simulation.shots(replace(flight, frame_stamps_ns=stamps_ns)))
    render_s = time.process_time() - began_s
    row = [scenario_name, str(len(simulation.world.faces)), f"{len(shots) / render_s:.0f}"]
    for image_format in ("jpg", "png"):
        began_s = time.process_time()
        for shot in shots:
            encode(shot.frame.image, image_format)
        row.append(f"{len(shots) / (render_s + time.process_time() - began_s):.0f}")
    return row
