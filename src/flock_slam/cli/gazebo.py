"""`flock-slam gazebo`, and its two ROS 2 nodes: `gz-bridge` and `follower`."""

from math import ceil, inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.cli.run import View, ViewFile, run
from flock_slam.cli.simulate import render_threads
from flock_slam.model.errors import SettingsError
from flock_slam.ros import names
from flock_slam.ros.availability import require_ros

if TYPE_CHECKING:
    from flock_slam.gazebo.scenario import GazeboScenario

_ROS_ARGS = "--ros-args"
_SHORTEST_S = 2.0


def gazebo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    scenario: Annotated[
        str, typer.Argument(metavar="[SCENARIO]", help="A YAML file, or ring or warehouse.")
    ] = "ring",
    vehicles: Annotated[
        int | None, typer.Option(metavar="N", help="The number of vehicles around a ring.")
    ] = None,
    stereo: Annotated[bool, typer.Option("--stereo", help="Use the right camera too.")] = False,
    climb: Annotated[
        float | None, typer.Option(metavar="M/S", help="The speed of the lift-off.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Another hall, and other IMU biases.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop the missions after this many seconds.")
    ] = None,
    world_only: Annotated[
        bool,
        typer.Option("--world-only", help="Only write the world and the ROS nodes' files to DIR."),
    ] = False,
    view: View = False,
    view_file: ViewFile = None,
) -> None:
    """Fly multicopters in Gazebo from the ground, and build their shared map. It needs no ROS.

    Their sensors are recorded to DIR/recordings/NAME, and then mapped by `flock-slam run`.
    `make gazebo` installs Gazebo.

    \b
    Examples:
      flock-slam gazebo --out out/gazebo
      flock-slam gazebo --vehicles 4 --stereo --out out/four
      flock-slam gazebo warehouse --world-only --out out/world
    """
    from flock_slam.gazebo.live import write_live_files
    from flock_slam.gazebo.scenario import read_gazebo_scenario
    from flock_slam.gazebo.world import WORLD_FILE

    if duration is not None and not _SHORTEST_S <= duration < inf:
        raise SettingsError(f"--duration is {duration:g}; give {_SHORTEST_S:g} seconds or more")
    plan = read_gazebo_scenario(scenario, vehicles, stereo, climb_m_s=climb, seed=seed)
    if world_only:
        write_live_files(plan, out, render_threads())
        print(f"World: {out / WORLD_FILE}")
    else:
        cameras = [str(len(plan.rig.cameras))]
        run(_fly(plan, out, duration), out, cameras=cameras, view=view, view_file=view_file)


def _fly(plan: "GazeboScenario", out: Path, duration_s: float | None) -> list[str]:
    """NAME=RECORDING for each vehicle."""
    from flock_slam.cli.terminal import progress_bar
    from flock_slam.gazebo.flight import expected_seconds, record_flights
    from flock_slam.gazebo.installation import find_gazebo
    from flock_slam.runtime.destination import check_destination
    from flock_slam.runtime.outputs import check_names

    check_names(list(plan.missions))
    check_destination(out, dict.fromkeys(plan.missions, True))
    found, folder = find_gazebo(), out / "recordings"
    seconds = ceil(min(expected_seconds(plan), duration_s or inf))
    with progress_bar(seconds) as progress:
        images = record_flights(
            found,
            plan,
            folder,
            duration_s,
            render_threads(),
            lambda flown_s: progress("flying, s", min(int(flown_s), seconds)),
        )
    for name, count in images.items():
        print(f"{folder / name}: {count / plan.sensor.camera_hz:.1f} s, {count} images from Gazebo")
    return [f"{name}={folder / name}" for name in images]


def gz_bridge(
    context: typer.Context,
    topics: Annotated[
        Path, typer.Argument(metavar="FILE", help="The topics, in ros_gz_bridge's YAML format.")
    ],
    out: Annotated[
        str, typer.Option(metavar="DIR", help="Write the truth to DIR/NAME/truth.tum, for eval.")
    ] = "",
    truth_only: Annotated[
        bool, typer.Option("--truth-only", help="Only write the truth, beside ros_gz_bridge.")
    ] = False,
) -> None:
    """Carry Gazebo's cameras, IMUs, truth and clock to ROS 2, and velocity commands back.

    \b
    Example:
      flock-slam gz-bridge out/world/bridge.yaml --out out/live
    """
    from flock_slam.ros.gz_bridge.routes import read_routes

    if truth_only and not out:
        raise SettingsError("--truth-only has nowhere to write; give --out")
    routes = read_routes(topics)
    require_ros(link_messages=False)
    from flock_slam.ros.gz_bridge.node import run_bridge, run_truth_log

    (run_truth_log if truth_only else run_bridge)(routes, out, context.meta[_ROS_ARGS])


def follower(
    context: typer.Context,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="Its agent's name and namespace.")
    ] = names.DEFAULT_AGENT,
    waypoint: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z[,YAW]", help="From its own start; flown first. Repeatable."),
    ] = None,
    goal: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y,Z[,YAW]", help="In the shared map; flown next. Repeatable."),
    ] = None,
    goal_frame: Annotated[
        str, typer.Option(metavar="FRAME", help="The goals' frame: the map, or NAME/start.")
    ] = "",
) -> None:
    """Steer a vehicle by its agent's odometry to waypoints and goals, with Twists on cmd_vel.

    \b
    Example:
      flock-slam follower --name firefly1 --waypoint 0,0,1 --goal 2,0,1 --goal-frame firefly2/start
    """
    require_ros(link_messages=False)
    from flock_slam.ros.follower.node import run_follower
    from flock_slam.ros.follower.options import FollowerOptions
    from flock_slam.ros.options import validate

    flags = {"waypoints": waypoint or [], "goals": goal or [], "goal_frame": goal_frame}
    options = validate(FollowerOptions, flags, "")
    run_follower(names.check_agent_name(name), options, context.meta[_ROS_ARGS])
