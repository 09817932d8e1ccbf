"""Print how the server scales beside its targets, as Markdown. Progress goes to stderr.

parts:
  cost    CPU and error for 12 agents of 30 s and for MH_01-05, against another checkout
  fifty   50 agents of 60 s: maps, error, memory, and the part that one thread must do
  loop    in a map of 5,000 keyframes: a keyframe's cost, a loop's correction, the longest pause
  again   memory while one route is flown ten times, mapping and localising

`loop` keeps to the wall clock, so it wants an idle machine.

examples:
  python benchmarks/fleet.py > fleet.md
  git worktree add ../released dc3a4aa && python benchmarks/fleet.py cost --against ../released
"""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
from cases import HALL
from long_loop import fly_long_loop
from measure import measure, peak_mb
from parts import at_most, number, parse_parts, parser_of, print_parts, ratio
from renders import DEFAULT_CACHE, cached_flights
from station import Station, kept, serve
from streams import Stream, stream_of
from tabulation import table

from flock_slam.model.samples import NS_PER_S
from flock_slam.model.settings import Settings

_HERE = Path(__file__).resolve().parent
_LAPS = 10


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch

    def flights(self, scenario: str, names: list[str], seconds: float, **more: int) -> dict:
        given = self.options
        where = given.cache, given.data / "euroc_motion", given.duration or seconds or None
        return cached_flights(scenario, names, *where, **more)

    def served(self, checkout: Path, flights: dict[str, Path], seconds: float) -> dict[str, Any]:
        print(f"serving {len(flights)} flights with {checkout}", file=sys.stderr, flush=True)
        command = [sys.executable, _HERE / "lone_server.py", checkout.resolve()]
        command += [self.options.cache / "keyframes", self.options.duration or seconds]
        output = measure([*command, *(f"{name}={path}" for name, path in flights.items())]).output
        return json.loads(output.rpartition("\n")[2])


def cost(bench: Bench) -> str:
    twelve = bench.flights("team", [f"uav{k}" for k in range(12)], 30.0, agents=12)
    teams = (
        ("12 agents, 30 s", twelve, 30.0),
        ("MH_01-05", bench.flights("hall", [*HALL], 0.0), 0),
    )
    rows, against = [], bench.options.against
    for label, flights, seconds in teams:
        own = bench.served(_HERE.parent, flights, seconds)
        error = at_most(own["ate_m"], 0.012, 4)
        rows.append([label, number(own["flown_s"], 0), number(own["cpu_s"], 1), error])
        if against:
            other = bench.served(against, flights, seconds)
            figures = number(other["cpu_s"], 1), number(other["ate_m"], 4)
            rows.append([f"- {against.name}", number(other["flown_s"], 0), *figures])
            cpu, ate = (ratio(own[key], other[key]) for key in ("cpu_s", "ate_m"))
            rows.append(["- ours ÷ that", "", at_most(cpu, 0.333, 2), at_most(ate, 1, 2)])
    header = ["Flights", "Flown, s", "CPU with all optimisation, s", "Final ATE, m"]
    return table("### The server's cost, rendered images", header, rows)


def fifty(bench: Bench) -> str:
    own = bench.served(_HERE.parent, bench.flights("fleet", [f"uav{k}" for k in range(50)], 0), 0)
    serial = own["serial_s"] / own["flown_s"]
    rows = [
        ["Maps", at_most(own["maps"], 1, 0)],
        ["Final ATE, m", at_most(own["ate_m"], 0.03, 3)],
        ["Keyframes kept", own["keyframes"]],
        ["Peak memory of the server and its worker, MB", at_most(own["memory_mb"], 4000, 0)],
        ["Cores for each agent, with all optimisation", number(own["cpu_s"] / own["flown_s"], 3)],
        ["- of that in flight on the main thread alone", at_most(serial, 0.015, 3)],
        ["Longest turn with no other thread, CPU s", number(own["turn_s"], 2)],
    ]
    return table("### 50 agents of 60 s, rendered images", ["Figure", "Value"], rows)


def loop(bench: Bench) -> str:
    flown = fly_long_loop(bench.options.keyframes)
    small_ms, large_ms = flown.keyframe_ms
    rows = [
        ["A keyframe at a tenth of the way, CPU ms", number(small_ms, 2)],
        ["A keyframe at the end, CPU ms", number(large_ms, 2)],
        ["- ratio", at_most(large_ms / small_ms, 1.5, 2)],
        ["The loop's correction, m", number(flown.correction_m, 2)],
        ["- is sent after, wall s", at_most(flown.correction_s, 2, 2)],
        ["Longest pause of feedback, with an optimisation, wall s", at_most(flown.pause_s, 0.5, 2)],
    ]
    title = f"### A loop of {flown.keyframes} keyframes, projected points with no images"
    return table(title, ["Figure", "Value"], rows)


def _memory_by_lap(stream: Stream, start: Path | None) -> list[tuple[float | None, int]]:
    """Peak MB and keyframes kept, after the first lap and after the last."""
    lap_ns, figures = round(stream.duration_s / _LAPS * NS_PER_S), []
    later = tuple((ns - lap_ns, each) for ns, each in stream.packets if ns > lap_ns)
    with Station(Settings().server, start=start, localize_only=bool(start)) as station:
        for part in (stream.cut(lap_ns / NS_PER_S), replace(stream, packets=later)):
            station.fly([part])
            maps = station.server_driver.store.server.result(frames=False)
            figures.append((peak_mb(os.getpid()), kept(maps)))
    return figures


def again(bench: Bench) -> str:
    (path,) = bench.flights("laps", ["uav0"], 0.0).values()
    settings, folder, rows = Settings(), bench.options.cache / "keyframes", []
    stream = stream_of("uav0", path, settings.agent, folder, 0.0, bench.options.duration)
    first = stream_of("first", path, settings.agent, folder, 0.5, 1.2 * stream.duration_s / _LAPS)
    serve([first], settings.server, saved := bench.scratch / "map.flock")
    for label, start in (("Mapping", None), ("Localising", saved)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for the server's memory alone
            (once, few), (often, many) = pool.submit(_memory_by_lap, stream, start).result()
        growth = at_most(ratio(often, once), 1.2, 2)
        rows.append([label, number(once, 0), number(often, 0), growth, f"{few}, then {many}"])
    header = ["Server", "Peak MB after one lap", f"After {_LAPS}", "Ratio", "Keyframes kept"]
    return table("### One route flown again and again, rendered images", header, rows)


_PARTS = {part.__name__: part for part in (cost, fifty, loop, again)}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR", help="for renders, keyframes")
    add("--against", type=Path, metavar="DIR", help="a checkout of another version, for cost")
    add("--keyframes", type=int, default=5000, metavar="N", help="for loop")
    options = parse_parts(parser, _PARTS)
    if options.against and not (options.against / "benchmarks/station.py").is_file():
        parser.error(f"--against {options.against} is no checkout of flock_slam")
    if options.config or options.keyframes < 1000:
        parser.error("it takes the default settings, and 1000 --keyframes or more")
    print_parts(options, _PARTS, Bench)


if __name__ == "__main__":
    main()
