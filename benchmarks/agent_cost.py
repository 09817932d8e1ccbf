"""Print what an agent costs on the real flights beside its targets, as Markdown.

parts:
  agent   CPU, by stage too, slow frames, memory, start-up, compiling and traffic
  help    the time that --help takes
  wall    the wall time of both flights with the server, against the longer flight
  node    the ROS node's CPU, at two rates of odometry, against the bare agent

Wall times mean something only on an idle machine.

examples:
  python benchmarks/agent_cost.py > agent_cost.md
  python benchmarks/agent_cost.py agent --outside 'other=./other_vio {recording} {out}'
"""

import argparse
import json
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from typing import Any

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from measure import YARDSTICK, CommandError, measure
from parts import at_most, number, parse_parts, parser_of, print_parts, ratio
from tabulation import table
from trials import run_ours, run_outside, yardstick_of

from flock_slam.agent.warm_up import warm_up
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.replay.radio import Radio
from flock_slam.replay.server_driver import ServerDriver
from flock_slam.replay.team import fly
from flock_slam.ros.availability import require_ros
from flock_slam.runtime.pool import Pool
from flock_slam.sim.recorded import find_flight

_FLIGHTS = ("MH_01_flight", "MH_03_flight")
_HELP_RUNS = 7


class _Tapped(AgentDriver):
    """Writes each feedback to `folder`, named for the frame after which it came."""

    def __init__(self, flight: Flight, settings: AgentSettings, folder: Path) -> None:
        super().__init__(flight, settings)
        self._folder, self._heard = folder, 0
        folder.mkdir()

    def receive(self, packet: bytes, now_ns: int) -> None:
        (self._folder / f"{self.frames:09}-{self._heard:09}").write_bytes(packet)
        self._heard += 1
        super().receive(packet, now_ns)


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.cut = [f"--duration={options.duration}"] * bool(options.duration)
        self.flags = self.cut + [f"--config={options.config}"] * bool(options.config)

    @cached_property
    def paths(self) -> dict[str, Path]:
        return {name: find_flight(self.options.data / "euroc", name) for name in _FLIGHTS}

    @cached_property
    def flown_together(self) -> dict[str, int]:
        """Each agent's matches to the other's points. This also fills the cache of kernels."""
        settings, duration_s = read_settings(self.options.config), self.options.duration
        warm_up()
        with ExitStack() as stack:
            drivers = []
            for name, path in self.paths.items():
                flight = Flight(name, open_recording(path, duration_s=duration_s))
                tapped = _Tapped(flight, settings.agent, self.scratch / name)
                drivers.append(stack.enter_context(closing(tapped)))
            server_driver = ServerDriver(settings.server, stack.enter_context(Pool()))
            fly(drivers, server_driver, Radio(), lambda *_: None)
        return {driver.name: int(driver.agent.matches_to_other_agents) for driver in drivers}

    def alone(self, name: str) -> dict[str, Any]:
        """The figures of lone_agent.py, which repeats one agent's part in that flight."""
        matches, script = self.flown_together[name], Path(__file__).with_name("lone_agent.py")
        command = [sys.executable, script, name, self.paths[name], self.scratch / name, *self.flags]
        began_s = time.monotonic()
        figures = json.loads(measure(command).output.rpartition("\n")[2])
        if figures["matches_to_other_agents"] != matches:
            raise CommandError(f"{name} did not repeat its flight, so its feedback did not fit")
        frames_ms = 1000 * np.diff(figures["totals_s"])
        return figures | {"frames_ms": frames_ms, "start_up_s": figures["first_frame_s"] - began_s}


def agent(bench: Bench) -> str:
    columns = [_agent_column(bench, name) for name in _FLIGHTS]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [[label, *(column.get(label, "-") for column in columns)] for label in labels]
    return table("### An agent with feedback flowing, real images", ["Figure", *_FLIGHTS], rows)


def _agent_column(bench: Bench, name: str) -> dict[str, str]:
    own, given, path = bench.alone(name), bench.options, bench.paths[name]
    frames_ms, stage_s = own["frames_ms"], own["stage_s"]
    own_ms, localiser_s = frames_ms.mean(), stage_s.get("localiser", 0.0)
    column = {"CPU, ms a frame": number(own_ms, 2)}
    for stage in sorted(stage_s, key=stage_s.get, reverse=True):
        column[f"- {stage}"] = number(1000 * stage_s[stage] / len(frames_ms), 2)
    if given.yardstick:
        yardstick_ms = yardstick_of(given.yardstick, [path], given.duration)
        column["Yardstick, ms a frame"] = number(yardstick_ms, 2)
        column["Agent ÷ yardstick"] = at_most(own_ms / yardstick_ms, 0.78, 2)
    for system, _, template in (each.partition("=") for each in given.outside):
        other = run_outside(name, system, template, path, bench.scratch / "outside.tum", None)
        other_ms = 1000 * other.cost.cpu_s / other.frames
        column[f"{system}, ms a frame"] = number(other_ms, 2)
        column[f"Agent ÷ {system}"] = at_most(own_ms / other_ms, 0.5, 2)
    median_ms, slow_ms = np.percentile(frames_ms, (50, 99))
    added = 100 * localiser_s / (sum(stage_s.values()) - localiser_s)
    late = own["compiled_in_flight"]
    for signature in late:
        print(f"compiled in flight: {signature}", file=sys.stderr)
    return column | {
        "The localiser adds, %": at_most(added, 20, 1),
        "Median frame, ms": number(median_ms, 2),
        "99th percentile ÷ median": at_most(slow_ms / median_ms, 3, 2),
        "Peak memory, MB": at_most(own["memory_mb"], 300, 0),
        "Start-up to the first frame, wall s": at_most(own["start_up_s"], 2, 2),
        "- opening and validating the recording": number(own["opening_s"], 2),
        "Kernel signatures before the flight": str(own["kernels"]),
        "Compiled or loaded in flight": at_most(len(late), 0, 0),
        "Up, kB/s": at_most(own["bytes_up_a_second"] / 1000, 60, 1),
        "Down, kB/s": at_most(own["bytes_down_a_second"] / 1000, 25, 1),
    }


def help_(bench: Bench) -> str:
    rows = []
    for words in (["--help"], ["run", "--help"]):
        times_s = []
        for _ in range(_HELP_RUNS):
            began_s = time.monotonic()
            command = [sys.executable, "-m", "flock_slam", *words]
            subprocess.run(command, check=True, capture_output=True)
            times_s.append(time.monotonic() - began_s)
        rows.append([f"`flock-slam {' '.join(words)}`", at_most(np.median(times_s), 0.3, 2)])
    return table("### Help", ["Command", f"Wall s, the median of {_HELP_RUNS}"], rows)


def wall(bench: Bench) -> str:
    run_ours("", bench.paths, bench.scratch / "out", [*bench.flags, "--duration=6"], None)  # warms
    trial = run_ours("", bench.paths, bench.scratch / "out", bench.flags, None)
    longer_s = max(each["duration_s"] for each in trial.summary["agents"].values())
    rows = [
        ["The longer flight, s", number(longer_s, 1)],
        ["CPU, s", number(trial.cost.cpu_s, 1)],
        ["Wall, s", number(trial.cost.wall_s, 1)],
        ["Wall ÷ the longer flight", at_most(trial.cost.wall_s / longer_s, 0.6, 2)],
    ]
    title = "### `flock-slam run` on both real flights, from start-up to the report"
    return table(title, ["Figure", "Value"], rows)


def node(bench: Bench) -> str:
    require_ros()
    from node_cost import node_cost_s

    own = bench.alone(name := _FLIGHTS[0])
    each_ms = 1000 / len(own["frames_ms"])
    bare_s = own["totals_s"][-1] - own["stage_s"]["decoding"]  # the node is sent raw images
    rows = [["The bare agent without decoding, ms a frame", number(each_ms * bare_s, 2)]]
    for label, odometry_hz, limit in (("at each IMU sample", 0, 1.8), ("at 50 Hz", 50, 1.5)):
        node_s = node_cost_s(bench.paths[name], bench.cut, bench.options.config, odometry_hz)
        rows.append([f"The node with odometry {label}, ms a frame", number(each_ms * node_s, 2)])
        rows.append(["- ÷ the bare agent", at_most(ratio(node_s, bare_s), limit, 2)])
    return table(f"### The agent's CPU as a ROS node, on {name}", ["Figure", "Value"], rows)


_PARTS = {"agent": agent, "help": help_, "wall": wall, "node": node}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--yardstick", type=Path, default=YARDSTICK, metavar="FILE", help="by default, ours")
    add("--outside", action="append", default=[], metavar="NAME=COMMAND", help="as in tables.py")
    options = parse_parts(parser, _PARTS)
    if options.outside and options.duration:
        parser.error("an outside command plays whole recordings; leave out --duration")
    for given in options.outside:
        if not all(given.partition("=")) or "{recording}" not in given:
            parser.error(f"--outside {given!r} should be like 'name=command {{recording}} {{out}}'")
    print_parts(options, _PARTS, Bench)


if __name__ == "__main__":
    main()
