"""Print how teams fare in Gazebo, as Markdown. Its images are rendered.

parts:
  recorded  flock-slam gazebo, with a lift-off at each speed of --climb
  live      the nodes steer by their own odometry to goals in the shared map, through a blackout;
            by ros2 launch where that is installed
"""

import argparse
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from measure import measure
from parts import MISSED, at_most, number, parse_parts, parser_of, print_parts
from tabulation import table

from flock_slam.gazebo.installation import GazeboError
from flock_slam.gazebo.scenario import read_gazebo_scenario
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import read_summary
from flock_slam.report.scores import score_folder
from flock_slam.ros.availability import require_ros

_STEP_M = 0.01  # what a vehicle at 1 m/s flies from one message to the next


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self._root = options, options.keep or scratch

    def folder(self, name: str) -> Path:
        folder = (self._root / name).absolute()
        if folder.exists():
            raise GazeboError(f"{folder} exists; give another --keep")
        folder.mkdir(parents=True)
        return folder


def recorded(bench: Bench) -> str:
    given, rows = bench.options, []
    flags = [
        f"--{key}={vars(given)[key]}"
        for key in ("seed", "duration")
        if vars(given)[key] is not None
    ]
    for climb in given.climb or (0.1, 1.0):
        out = bench.folder(f"climb_{climb:g}")
        command = [sys.executable, "-m", "flock_slam", "gazebo", given.scenario, "--out", out]
        cost = measure([*command, f"--climb={climb}", *flags, *["--stereo"] * given.stereo])
        summary = read_summary(out)
        agents, truths = summary["agents"], [read_tum(each) for each in out.glob("*/truth.tum")]
        teams = [each for each in score_folder(out).teams if len(each.agents) == len(agents)]
        rows.append(
            [
                f"{climb:g}",
                number(min(map(_climb_m_s, truths)), 2),
                number(np.ptp(truths[0].stamps_ns) / NS_PER_S, 0),
                at_most(summary["maps"], 1, 0),
                at_most(teams[0].estimates["final"].ate_m if teams else None, 0.03, 3),
                at_most(sum(len(each["runs"]) - 1 for each in agents.values()), 0, 0),
                at_most(cost.output.count("warning:"), 0, 0),
                number(cost.cpu_s, 0),
            ]
        )
        if not given.keep:
            shutil.rmtree(out)
    header = ["Climb, m/s", "Reached, m/s", "Flown, s", "Maps", "Team ATE, m", "Restarts"]
    return table("### flock-slam gazebo", [*header, "Warnings", "CPU, s"], rows)


def _climb_m_s(truth: Trajectory) -> float:
    """The fastest that it rose while still over its start."""
    over = np.argmax(np.linalg.norm((truth.positions - truth.positions[0])[:, :2], axis=1) > 0.002)
    rises = np.diff(truth.positions[:, 2]) / np.diff(truth.stamps_ns) * NS_PER_S
    return float(rises[: over or None].max())


def live(bench: Bench) -> str:
    require_ros()
    sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
    from gazebo import closed_loop
    from ros.harness import private_bench

    given, folder = bench.options, bench.folder("live")
    scenario, out = (
        read_gazebo_scenario(given.scenario, None, given.stereo, seed=given.seed),
        folder / "out",
    )
    launched = find_spec("ros2launch") is not None
    with private_bench(folder) as nodes:
        try:
            if launched:
                arguments = [f"scenario:={given.scenario}", f"seed:={scenario.seed}", f"out:={out}"]
                arguments += [f"stereo:={given.stereo}", "bridge:=own"]
                groups = [[closed_loop.start_by_launch(nodes, *arguments)]]
            else:
                groups = closed_loop.start_by_hand(nodes, scenario, out)
            flown = closed_loop.fly(nodes, scenario, out, groups)
        except AssertionError as error:
            raise GazeboError(f"the flight did not end well: {error}") from None
    rows = [
        [f"{name} from its goal, m", at_most(error, 0.15, 3)]
        for name, error in flown.goal_errors_m.items()
    ]
    rows += [
        ["Maps", at_most(flown.maps, 1, 0)],
        ["Team ATE, m", number(flown.team_ate_m, 3)],
        ["Restarts", at_most(flown.restarts, 0, 0)],
        ["Blackout: the agent coasted", "yes" if flown.coasted else f"no, {MISSED}"],
        ["Blackout: speed, m/s", number(flown.blackout_speed_m_s, 2)],
        ["Blackout: longest pause of the odometry, s", at_most(flown.blackout_gap_s, 0.1, 2)],
        ["Blackout: largest step of the odometry, m", at_most(flown.blackout_step_m, _STEP_M, 3)],
        ["Largest step at any other time, m", number(flown.other_step_m, 3)],
    ]
    title = "### Closed loop, started by " + ("ros2 launch" if launched else "hand")
    return table(title, ["", "Measured"], rows)


PARTS = {"recorded": recorded, "live": live}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--scenario", default="ring", help="as for flock-slam gazebo")
    add("--climb", type=float, action="append", metavar="M/S", help="by default, 0.1 and 1")
    add("--seed", type=int, metavar="N", help="another hall, and other IMU biases")
    add("--stereo", action="store_true", help="use the right camera too")
    add("--keep", type=Path, metavar="DIR", help="leave the recordings and results here")
    options = parse_parts(parser, PARTS)
    if options.config:
        parser.error("these flights take no --config")
    print_parts(options, PARTS, Bench)


if __name__ == "__main__":
    main()
