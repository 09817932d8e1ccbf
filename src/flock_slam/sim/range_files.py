"""A scenario's ranges, as the files that `run --ranges --anchors` takes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.ranges import Radios, Ranges, Tag
from flock_slam.recordings.formats.ranges import write_radios, write_ranges
from flock_slam.sim.ranges import RangeErrors, simulate_ranges
from flock_slam.sim.simulation import Simulation

_FILES = "ranges.csv", "anchors.yaml"
_RECEIPT = "# Simulated by flock_slam.\n"  # marks a file as ours to replace


def ranges_of(simulation: Simulation, names: Sequence[str]) -> tuple[Ranges, Radios]:
    plan = simulation.scenario.ranges
    assert plan is not None
    if twins := plan.anchors.keys() & set(names):
        raise SettingsError(f"{min(twins)} names both an anchor and a flight; rename one")
    anchors = {name: np.array(position) for name, position in plan.anchors.items()}
    radios = Radios(anchors, {name: Tag(name, np.array(plan.lever)) for name in names})
    errors = RangeErrors(plan.noise_m, plan.walk_m, plan.pattern, plan.max_range_m)
    paths = {name: simulation.flights[name].truth for name in names}
    return simulate_ranges(paths, radios, errors, plan.rate_hz, simulation.scenario.seed), radios


def write_range_files(simulation: Simulation, names: Sequence[str], out: Path) -> list[str]:
    """Returns the flags that name the files; none if the scenario has no ranges."""
    if simulation.scenario.ranges is None:
        return []
    (ranges, radios), paths = ranges_of(simulation, names), [out / name for name in _FILES]
    for path in paths:
        if path.exists() and not path.read_bytes().startswith(_RECEIPT.encode()):
            raise RecordingError(f"{path} exists and was not simulated; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    write_ranges(paths[0], ranges)
    write_radios(paths[1], radios)
    for path in paths:
        path.write_bytes(_RECEIPT.encode() + path.read_bytes())
    return ["--ranges", str(paths[0]), "--anchors", str(paths[1])]
