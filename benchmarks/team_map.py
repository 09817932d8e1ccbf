"""Print the team map's figures beside their targets, as Markdown. Progress goes to stderr.

parts:
  real       the real flights, each alone and as a team
  rendered   the three teams of whole rendered flights
  twins      one recording given to two agents
  feedback   live against odometry error, where another agent has mapped
  culling    MH_01-05 with and without it
  server     the server's CPU on MH_01-05, and its longest pause
  twelve     12 simulated agents: maps, error and the server's memory
  load       an agent's CPU and traffic in that team, and in a team of two
  lookalike  wrong merges in the world with two identical booths
  aisles     wrong merges between two aisles with identical racks
  apart      wrong merges between the real hall and the real room
  ablation   one setting changed at a time

examples:
  python benchmarks/team_map.py > team_map.md
  python benchmarks/team_map.py culling server --team V1_01-03
  python benchmarks/team_map.py lookalike --trials 5
"""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from cases import HALL, PARTS, ROOM
from parts import at_most, number, parse_parts, parser_of, print_parts, ratio
from renders import DEFAULT_CACHE, cached_flights
from station import Merges, Served, judged, path_of, serve
from streams import Stream, stream_of
from tabulation import table
from trials import Trial, run_ours

from flock_slam.model.settings import Settings, parse_settings
from flock_slam.recordings.config import read_settings, write_settings
from flock_slam.sim.recorded import find_flight

_REAL = ("MH_01_flight", "MH_03_flight")
_TEAMS = {case: names for case, names in PARTS["rendered"].cases.items() if len(names) > 1}
_VISITS = (_REAL, ("MH_01", "MH_02"), ("MH_01", "MH_03"), ("V1_01", "V1_02"))  # mapper, visitor
_BOOTHS, _AISLES = ("west", "east"), ("north", "south")
_START_STEP_S = 0.55  # from trial to trial; all of them start before the booths
_LONGEST_LEAD_S = 25.0
# About half again what they give. Figures published for real images would be far too easy to pass.
_RENDERED_LIMITS_M = {"MH_01-03": 0.004, "MH_01-05": 0.004, "V1_01-03": 0.014, "twelve": 0.018}
_ABLATIONS = {
    "Defaults": {},
    "n = 2, m = 1": {"merge_matches": 2, "merge_spacing": 1},
    "n = 3, m = 5": {"merge_matches": 3, "merge_spacing": 5},
    "n = 6, m = 1": {"merge_matches": 6, "merge_spacing": 1},
    "No culling": {"cull": False},
    "No re-matching": {"rematch": False},
    "No feedback": {"feedback_keyframes": 0},
}


class Bench:
    """Finds or renders flights, and runs each server once however many rows need it."""

    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self._scratch = options, scratch
        self.settings = read_settings(options.config)
        self.uavs = tuple(f"uav{index}" for index in range(options.agents))
        self._served: dict[object, tuple[Served, Path]] = {}
        self._visits: dict[object, Trial] = {}
        self._warm = False

    def changed(self, **changes: object) -> Settings:
        values = self.settings.model_dump()
        return parse_settings(values | {"server": values["server"] | changes}, "the benchmark")

    def path(self, name: str, seed: int | None = None) -> Path:
        given = self.options
        scenarios = {"hall": HALL, "room": ROOM, "team": self.uavs, "lookalike": _BOOTHS}
        scenarios["aisles"] = _AISLES
        for scenario in (each for each, names in scenarios.items() if name in names):
            where = (given.cache, given.data / "euroc_motion", given.duration)
            agents = given.agents if scenario == "team" else None
            return cached_flights(scenario, [name], *where, agents=agents, seed=seed)[name]
        return find_flight(given.data / "euroc", name)

    def stream(
        self, name: str, start_s: float = 0.0, seed: int | None = None, called: str = ""
    ) -> Stream:
        path, folder = self.path(name, seed), self.options.cache / "keyframes"
        duration_s = self.options.duration
        return stream_of(called or name, path, self.settings.agent, folder, start_s, duration_s)

    def warm_up(self) -> None:
        """Compiling and loading the server's kernels is not measured."""
        if not self._warm:
            twins = [self.stream(_REAL[0], called=name).cut(6.0) for name in (_REAL[0], "twin")]
            serve(twins, self.settings.server)
        self._warm = True

    def served(self, names: Sequence[str], **changes: object) -> Served:
        return self._serve(names, self.changed(**changes))[0]

    def flown(self, names: Sequence[str], settings: Settings, *flags: object) -> Trial:
        """A whole `flock-slam run`, for what depends on feedback."""
        write_settings(config := self._scratch / "settings.yaml", settings)
        flags += ("--duration", self.options.duration) if self.options.duration else ()
        flights = {name: self.path(name) for name in names}
        with TemporaryDirectory() as out:
            return run_ours("", flights, Path(out), ["--config", config, *flags], None)

    def visit(self, mapper: str, visitor: str, **changes: object) -> dict[str, float]:
        """The visitor's errors, as it flies in the map that the mapper has saved."""
        key = (mapper, visitor, settings := self.changed(**changes))
        if key not in self._visits:
            saved = self._serve([mapper], settings)[1]
            self._visits[key] = self.flown([visitor], settings, "--map", saved)
        return {kind: error.ate_m for kind, error in self._visits[key].errors.items()}

    def lookalike(self, trial: int, names: Sequence[str] = _BOOTHS, **changes: object) -> Merges:
        """Each trial starts elsewhere in the recordings, with one UAV some way ahead."""
        lead_s = Random(trial).uniform(-_LONGEST_LEAD_S, _LONGEST_LEAD_S) if trial else 0.0
        seed = trial if self.options.seeds else None
        starts_s = [0.0 if seed else _START_STEP_S * step for step in (trial % 4, trial // 4 % 5)]
        west, east = (self.stream(*each, seed) for each in zip(names, starts_s, strict=True))
        streams = [west.delayed(max(-lead_s, 0.0)), east.delayed(max(lead_s, 0.0))]
        return judged(streams, self.changed(**changes).server)

    def _serve(self, names: Sequence[str], settings: Settings) -> tuple[Served, Path]:
        key = (tuple(names), settings)
        if key not in self._served:
            streams, saved = list(map(self.stream, names)), self._scratch / str(len(self._served))
            self.warm_up()
            print(f"serving {', '.join(names)}", file=sys.stderr, flush=True)
            served = serve(streams, settings.server, saved if len(names) == 1 else None)
            for warning in served.warnings:
                print(f"warning: {warning}", file=sys.stderr)
            self._served[key] = served, saved
        return self._served[key]


def real(bench: Bench) -> str:
    cases = [(name, (name,), 0.035) for name in _REAL] + [("Both", _REAL, 0.04)]
    return _accuracy(bench, "### Real images: alone and as a team", cases)


def rendered(bench: Bench) -> str:
    cases = [(case, names, _RENDERED_LIMITS_M[case]) for case, names in _TEAMS.items()]
    return _accuracy(bench, "### Rendered images along whole flights", cases)


def _accuracy(bench: Bench, title: str, cases: Sequence[tuple[str, Sequence[str], float]]) -> str:
    rows = []
    for case, names, limit_m in cases:
        served = bench.served(names)
        counts = (served.maps, len(served.result.loops), served.keyframes)
        rows.append([case, at_most(served.ate_m, limit_m, 3), *counts])
    return table(title, ["Flights", "Final ATE, m", "Maps", "Loops", "Keyframes"], rows)


def twins(bench: Bench) -> str:
    rows = []
    for name in _REAL:
        streams = [bench.stream(name, called=called) for called in (name, "twin")]
        served, gaps_m = serve(streams, bench.settings.server), None
        if served.maps == 1:
            one, other = (path_of(served.result, stream.name).positions for stream in streams)
            gaps_m = np.linalg.norm(one - other, axis=1)
        worst = at_most(None if gaps_m is None else gaps_m.max(), 0.01, 4)
        alone = number(bench.served([name]).ate_m, 3)
        rows.append([name, at_most(served.maps, 1, 0), worst, number(served.ate_m, 3), alone])
    header = ["Recording", "Maps", "Farthest apart, m", "Final ATE, m", "ATE of one agent, m"]
    return table("### One recording given to two agents, real images", header, rows)


def feedback(bench: Bench) -> str:
    rows = []
    for mapper, visitor in _VISITS:
        errors = bench.visit(mapper, visitor)
        gain = ratio(errors.get("live"), errors.get("odometry"))
        rows.append(
            [
                f"{visitor} in the map of {mapper}",
                "real" if mapper in _REAL else "rendered",
                *(number(errors.get(kind), 3) for kind in ("odometry", "live")),
                # The real flights share only their first seconds.
                number(gain, 2) if mapper in _REAL else at_most(gain, 0.5, 2),
            ]
        )
    header = ["Flight", "Images", "Odometry ATE, m", "Live ATE, m", "Live ÷ odometry"]
    return table("### Flying where another agent has mapped", header, rows)


def culling(bench: Bench) -> str:
    team = bench.options.team or "MH_01-05"
    off, on = (bench.served(_TEAMS[team], cull=cull) for cull in (False, True))
    rows = [
        [label, s.keyframes, number(s.last_job_s, 1), number(s.closing_s, 1), number(s.ate_m, 4)]
        for label, s in (("Off", off), ("On", on))
    ]
    rows.append(
        [
            "On ÷ off",
            at_most(ratio(on.keyframes, off.keyframes), 0.6, 2),
            at_most(ratio(on.last_job_s, off.last_job_s), 0.5, 2),
            number(ratio(on.closing_s, off.closing_s), 2),
            at_most(ratio(on.ate_m, off.ate_m), 1.1, 2),
        ]
    )
    header = ["Culling", "Keyframes", "Last global BA, CPU s", "All after landing, CPU s", "ATE, m"]
    return table(f"### Culling on {team}, rendered images", header, rows)


def server(bench: Bench) -> str:
    team = bench.options.team or "MH_01-05"
    served = bench.served(_TEAMS[team])
    flown_s = sum(bench.stream(name).duration_s for name in _TEAMS[team])
    rows = _server_rows(served, flown_s)
    rows += [
        [f"CPU s: {stage}", number(seconds, 1)]
        for stage, seconds in Counter(served.stage_s).most_common()
    ]
    return table(f"### The server's cost on {team}, rendered images", ["Figure", "Value"], rows)


def _server_rows(served: Served, flown_s: float) -> list[list[str]]:
    cpu_s, (pause_s, stage) = sum(served.stage_s.values()), served.longest_turn
    return [
        ["Flown in all, s", number(flown_s, 0)],
        ["CPU with all optimisation, s", number(cpu_s, 0)],
        ["CPU ÷ flown", at_most(ratio(cpu_s, flown_s), 1, 2)],
        [f"Longest pause of feedback, CPU s, mostly in {stage}", at_most(pause_s, 1, 2)],
    ]


def twelve(bench: Bench) -> str:
    streams = list(map(bench.stream, bench.uavs))
    bench.warm_up()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # whose memory is the server's alone
        served = pool.submit(serve, streams, bench.settings.server).result()
    rows = [
        ["Maps", at_most(served.maps, 1, 0)],
        ["Final ATE, m", at_most(served.ate_m, _RENDERED_LIMITS_M["twelve"], 3)],
        ["Keyframes", served.keyframes],
        ["Peak memory of the server and its worker, MB", at_most(served.memory_mb, 2000, 0)],
        *_server_rows(served, sum(stream.duration_s for stream in streams)),
    ]
    return table(f"### {len(streams)} simulated agents", ["Figure", "Value"], rows)


def load(bench: Bench) -> str:
    figures = []
    for names in (bench.uavs[:2], bench.uavs):
        agents = bench.flown(names, bench.settings).summary["agents"]
        pair = [agents[name] for name in bench.uavs[:2]]
        kilobytes = 1000 * sum(each["duration_s"] for each in pair)
        traffic = [
            sum(each[way] for each in pair) / kilobytes for way in ("bytes_up", "bytes_down")
        ]
        figures.append([np.mean([each["cpu_ms_per_frame"] for each in pair]), *traffic])
    rows = [
        [label, number(two, 1), number(many, 1), number(ratio(many, two), 2)]
        for label, two, many in zip(
            ("CPU, ms a frame", "Up, kB/s", "Down, kB/s"), *figures, strict=True
        )
    ]
    header = ["Figure", "In a team of 2", f"In a team of {len(bench.uavs)}", "Ratio"]
    return table("### The same two simulated agents, in two teams", header, rows)


def lookalike(bench: Bench) -> str:
    trials = [bench.lookalike(trial) for trial in range(bench.options.trials)]
    varied = "seeds" if bench.options.seeds else "start times"
    return _merges(f"### The look-alike world over {varied}, rendered images", trials)


def aisles(bench: Bench) -> str:
    trials = [bench.lookalike(trial, _AISLES) for trial in range(bench.options.trials)]
    return _merges("### Two look-alike aisles of 30 m, rendered images", trials)


def apart(bench: Bench) -> str:
    trials, rooms = [], ("V1_01_short", "V1_01_still")
    for trial in range(bench.options.trials):
        name = (*_REAL, "MH_01_start")[trial % 3]
        hall, random = bench.stream(name, start_s=float(trial // 3 % 10)), Random(trial)
        room = [bench.stream(each).delayed(random.uniform(0, hall.duration_s)) for each in rooms]
        worlds = {name: "hall", **dict.fromkeys(rooms, "room")}
        trials.append(judged([hall.delayed(trial % 2 * 5.0), *room], bench.settings.server, worlds))
    return _merges("### The hall and the room over start times, real images", trials)


def _merges(title: str, trials: Sequence[Merges]) -> str:
    failed = [str(index) for index, trial in enumerate(trials) if trial.wrong]
    errors = [trial.served.ate_m for trial in trials if trial.served.ate_m is not None]
    rows = [
        ["Trials", len(trials)],
        ["Merges", sum(trial.made for trial in trials)],
        ["Wrong when made, or undone", at_most(sum(trial.wrong for trial in trials), 0, 0)],
        *[["In trials", " ".join(failed)]] * bool(failed),
        ["Trials that ended in one map", sum(trial.served.maps == 1 for trial in trials)],
        *[["Their worst ATE, m", number(max(errors, default=None), 3)]] * bool(errors),
    ]
    return table(title, ["Figure", "Value"], rows)


def ablation(bench: Bench) -> str:
    team, rows = bench.options.team or "MH_01-03", []
    for label, changes in _ABLATIONS.items():
        # Feedback changes what agents report, and nothing that they send.
        mapping = {key: value for key, value in changes.items() if key != "feedback_keyframes"}
        served, booths = bench.served(_TEAMS[team], **mapping), bench.lookalike(0, **mapping)
        live = None if mapping else bench.visit(*_VISITS[1], **changes).get("live")
        rows.append(
            [
                label,
                number(bench.served(_REAL, **mapping).ate_m, 3),
                number(served.ate_m, 3),
                served.keyframes,
                number(sum(served.stage_s.values()), 0),
                f"{booths.wrong} of {booths.made}",
                number(booths.first_s, 1),
                number(live, 3),
            ]
        )
    header = ["Server", "Real pair: ATE, m", f"{team}: ATE, m", "Keyframes", "Server CPU, s"]
    header += ["Look-alike: wrong merges", "First merge, s", "MH_02 after MH_01: live ATE, m"]
    return table("### Ablation; images are rendered but for the real pair", header, rows)


_ORDER = (real, rendered, twins, feedback, culling, server, twelve, load)
_ORDER += (lookalike, aisles, apart)
_PARTS = {part.__name__: part for part in (*_ORDER, ablation)}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR", help="for renders, keyframes")
    add("--team", choices=list(_TEAMS), help="other flights for culling, server and ablation")
    add("--agents", type=int, default=12, metavar="N", help="for twelve and load")
    add("--trials", type=int, default=20, metavar="N", help="for the parts on wrong merges")
    add("--seeds", action="store_true", help="render a new look-alike world for each trial")
    options = parse_parts(parser, _PARTS)
    if options.agents < 2 or options.trials < 1:
        parser.error("give two or more --agents, and one or more --trials")
    print_parts(options, _PARTS, Bench)


if __name__ == "__main__":
    main()
