"""Print how agents with no IMU fare, as Markdown. Every ATE has its scale fitted.

parts:
  kitti     the real clip of KITTI 00, whole and cut into two overlapping agents
  real      the real EuRoC flights with --no-imu
  rendered  whole rendered flights with --no-imu
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

from parts import at_most, number, parse_parts, parser_of, print_parts
from renders import DEFAULT_CACHE, cached_flights
from tabulation import table
from trials import run_ours

_HEADER = ["Case", "Frames with no pose, %", "Odometry, m", "Live, m", "Final, m", "Maps", "Loops"]
_HALVES = {"first": range(100), "second": range(60, 160)}


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch

    def row(self, case: str, flights: Mapping[str, Path], limit_m: float | None = None) -> list:
        given, flags = self.options, ["--no-imu"]
        flags += ["--config", given.config] if given.config else []
        flags += ["--duration", given.duration] if given.duration else []
        trial = run_ours(case, flights, self.scratch / "out", flags, None)
        errors = {kind: error.ate_scaled_m for kind, error in trial.errors.items()}
        lost = 100 * (1 - trial.total("poses") / trial.total("frames"))
        final = errors.get("final")
        return [
            case,
            at_most(lost, 5, 1) if limit_m else number(lost, 1),
            *(number(errors.get(kind), 3) for kind in ("odometry", "live")),
            at_most(final, limit_m, 3) if limit_m else number(final, 3),
            trial.summary["maps"],
            trial.summary["loops"],
        ]


def kitti(bench: Bench) -> str:
    root = (bench.options.data / "kitti").resolve()
    sequence, halves = root / "sequences/00", {}
    for name, frames in _HALVES.items():
        halves[name] = folder = bench.scratch / name
        (folder / "image_0").mkdir(parents=True)
        (folder / "poses.txt").symlink_to(root / "poses/00.txt")
        images = [file for file in sequence.glob("image_0/*") if int(file.stem) in frames]
        for file in [sequence / "calib.txt", sequence / "times.txt", *images]:
            (folder / file.relative_to(sequence)).symlink_to(file)
    rows = [
        bench.row("KITTI 00, frames 0-159", {"car": sequence}, 0.4),
        bench.row("As two agents: 0-99 and 60-159", halves, 0.5),
    ]
    return table("### KITTI, real images", _HEADER, rows)


def real(bench: Bench) -> str:
    flights = {
        name: bench.options.data / "euroc" / name for name in ("MH_01_flight", "MH_03_flight")
    }
    rows = [bench.row(name, {name: path}) for name, path in flights.items()]
    return table("### EuRoC clips, real images", _HEADER, [*rows, bench.row("Both", flights)])


def rendered(bench: Bench) -> str:
    given, rows = bench.options, []
    for scenario, name in (("hall", "MH_04"), ("room", "V1_02")):
        where = given.cache, given.data / "euroc_motion", given.duration
        rows.append(bench.row(name, cached_flights(scenario, [name], *where)))
    return table("### Whole flights, rendered images", _HEADER, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (kitti, real, rendered)}
    parser = parser_of(__doc__)
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR")
    print_parts(parse_parts(parser, parts), parts, Bench)
