"""Print the accuracy, CPU, memory and traffic tables as Markdown. Progress goes to stderr.

parts:
  real       short clips of real images, from --data
  rendered   images rendered along the eight whole EuRoC flights
  euroc      the whole real sequences, from --euroc
  renderer   the renderer's speed

examples:
  python benchmarks/tables.py > tables.md
  python benchmarks/tables.py rendered --only V1_02 MH_01-03
  python benchmarks/tables.py real --outside 'other=./other_vio {recording} {out}'
  python benchmarks/tables.py --euroc ~/euroc
"""

import argparse
import os
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import tabulation
from cases import HALL, PARTS, ROOM
from measure import YARDSTICK, CommandError
from renders import DEFAULT_CACHE, cached_flights, speed_row
from trials import OutsideTrial, Trial, run_ours, run_outside, yardstick_of

from flock_slam import __version__
from flock_slam.model.errors import FlockError
from flock_slam.sim.recorded import find_flight

_SHARED = Path(__file__).resolve().parents[2] / "shared"
_WARM_UP_S = 6.0


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    data = os.environ.get("FLOCK_SLAM_DATA") or _SHARED / "data"
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="by default, all for which there is data")
    add("--only", nargs="+", metavar="CASE", help="only these rows, such as MH_03 or V1_01-03")
    add("--duration", type=float, metavar="S", help="only the first seconds of each flight")
    add("--data", type=Path, default=data, metavar="DIR", help="holds euroc and euroc_motion")
    add("--euroc", type=Path, metavar="DIR", help="holds the whole sequences: MH_01_easy, ...")
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR", help="for rendered flights")
    add("--config", type=Path, metavar="FILE", help="settings for flock-slam run")
    add("--keep", type=Path, metavar="DIR", help="keep each result, in DIR/PART/CASE")
    add("--yardstick", type=Path, metavar="FILE", help="in place of yardstick.py")
    add("--no-yardstick", action="store_true", help="save its time, and give no ratios")
    add(
        "--outside",
        action="append",
        default=[],
        metavar="NAME=COMMAND",
        help="also time this on each single flight; {recording} is the EuRoC folder, and {out} "
        "a TUM file for it to write",
    )
    options = parser.parse_args()
    if not options.parts:
        options.parts = ["real"] * (options.data / "euroc").is_dir() + ["rendered"]
        options.parts += ["euroc"] * bool(options.euroc) + ["renderer"] * (not options.only)
    for part in set(options.parts) - {*PARTS, "renderer"}:
        parser.error(f"no part {part}; choose from {', '.join(PARTS)}, renderer")
    known = {case: None for part in options.parts if part in PARTS for case in PARTS[part].cases}
    for case in set(options.only or ()) - set(known):
        parser.error(f"no case {case} in these parts; choose from {', '.join(known)}")
    if "euroc" in options.parts and not options.euroc:
        parser.error("the euroc part needs --euroc DIR")
    if not options.euroc and not options.data.is_dir():
        parser.error(f"{options.data} is missing; give --euroc DIR or --data DIR")
    if options.duration is not None and not options.duration >= 1:
        parser.error("--duration must be 1 s or more")
    if options.outside and options.duration:
        parser.error("an outside command plays whole recordings; leave out --duration")
    for given in options.outside:
        if not all(given.partition("=")) or "{recording}" not in given:
            parser.error(f"--outside {given!r} should be like 'name=command {{recording}} {{out}}'")
    if options.yardstick and not options.yardstick.is_file():
        parser.error(f"--yardstick {options.yardstick}: no such file")
    options.yardstick = None if options.no_yardstick else options.yardstick or YARDSTICK
    motion = options.data / "euroc_motion"
    options.motion = motion if motion.is_dir() else options.euroc or motion
    return options


def recordings(part: str, names: Sequence[str], options: argparse.Namespace) -> dict[str, Path]:
    if part != "rendered":
        folder = options.euroc if part == "euroc" else options.data / "euroc"
        return {name: find_flight(folder, name) for name in names}
    paths = {}
    for scenario, flights in (("hall", HALL), ("room", ROOM)):
        wanted = [name for name in flights if name in names]
        paths |= cached_flights(scenario, wanted, options.cache, options.motion, options.duration)
    return paths


def run_part(part: str, options: argparse.Namespace, out: Path) -> list[str]:
    """Print the part's tables, and return what failed."""
    cases = {c: f for c, f in PARTS[part].cases.items() if not options.only or c in options.only}
    if not cases:
        return []
    paths = recordings(part, sorted({name for each in cases.values() for name in each}), options)
    flags = ["--config", str(options.config)] if options.config else []
    with suppress(CommandError), TemporaryDirectory() as scratch:  # compiling is not measured
        twice = dict.fromkeys("ab", next(iter(paths.values())))
        run_ours("", twice, Path(scratch), [*flags, "--duration", str(_WARM_UP_S)], None)
    flags += ["--duration", str(options.duration)] if options.duration else []

    ours: list[Trial] = []
    others: list[OutsideTrial] = []
    failures = []
    for case, names in cases.items():
        print(f"{part}: {case}", file=sys.stderr, flush=True)
        flights, yardstick = {name: paths[name] for name in names}, None
        if options.yardstick:
            yardstick = yardstick_of(options.yardstick, list(flights.values()), options.duration)
        try:
            ours.append(run_ours(case, flights, out / case, flags, yardstick))
            if any(map(tabulation.diverged, ours[-1].errors.values())):
                failures.append(f"{case} diverged")
            elif "final" not in ours[-1].errors:
                failures.append(f"{case} has no score: it needs truth, and a team one map")
        except CommandError as error:
            failures.append(f"{case}: {error}")
        for index, given in enumerate(options.outside if len(names) == 1 else []):
            system, _, template = given.partition("=")
            poses = out / f"{case}-outside{index}.tum"
            try:
                others.append(run_outside(case, system, template, paths[case], poses, yardstick))
            except CommandError as error:
                failures.append(f"{case}, {system}: {error}")

    cut = f" (only the first {options.duration:g} s of each)" if options.duration else ""
    text = tabulation.accuracy(ours) + tabulation.cost(ours) + tabulation.outside(others)
    if part == "euroc" and not cut:
        text += tabulation.published(ours)
    text += "".join(f"Failed: {failure}\n\n" for failure in failures)
    print(f"### {PARTS[part].title}{cut}\n\n{text}", end="", flush=True)
    return failures


def processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def main() -> None:
    options, failures = parse_arguments(), []
    machine = f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    print(f"flock_slam {__version__} on {machine}.\n", flush=True)
    with TemporaryDirectory() as scratch:
        for part in options.parts:
            if part in PARTS:
                failures += run_part(part, options, (options.keep or Path(scratch)) / part)
                continue
            header = ["Scenario", "Faces", "Rendering", "With JPEG", "With PNG"]
            rows = [speed_row(name, options.motion) for name in ("demo", "hall", "room")]
            title = "### The renderer\n\nFrames a second on one core, at 752×480:"
            print(tabulation.table(title, header, rows), end="", flush=True)
    if failures:
        sys.exit(f"error: {'; '.join(failures)}")


if __name__ == "__main__":
    try:
        main()
    except FlockError as error:
        sys.exit(f"error: {error}")
