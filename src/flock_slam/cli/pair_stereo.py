"""`flock-slam pair stereo`, `simulate` and `stereo-node`: variable-baseline stereo."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.cli.named import by_agent, split_name
from flock_slam.model.errors import FlockError, SettingsError
from flock_slam.ros import names
from flock_slam.ros.availability import require_ros

if TYPE_CHECKING:
    from flock_slam.pair.stereo.settings import StereoSettings
    from flock_slam.replay.radio import LinkFaults
    from flock_slam.replay.stereo import Scene

_RECORDING = "A EuRoC folder, or a ROS 1 or ROS 2 bag. Names default to agent0 and agent1."
_Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")]
_Config = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A YAML file of the pair's settings.")
]
_Duration = Annotated[float | None, typer.Option(metavar="S", help="Fly only this many seconds.")]
_Loss = Annotated[float, typer.Option(metavar="SHARE", help="Lose this share of the messages.")]
_Delay = Annotated[float, typer.Option(metavar="S", help="Delay each message by this long.")]
_Outages = Annotated[
    list[str] | None,
    typer.Option(metavar="START:S", help="Cut the link at START for S seconds. Repeatable."),
]


def stereo(
    a: Annotated[str, typer.Argument(metavar="[NAME=]A", help=_RECORDING)],
    b: Annotated[
        str, typer.Argument(metavar="[NAME=]B", help="The other UAV's, on the same clock.")
    ],
    ranges: Annotated[Path, typer.Option(metavar="CSV", help="The ranges between the two.")],
    out: _Out,
    anchors: Annotated[
        Path | None, typer.Option(metavar="YAML", help="Which radio is on which UAV, and where.")
    ] = None,
    calibration: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="A Kalibr file, for one or for both. Repeatable."),
    ] = None,
    start: Annotated[
        float, typer.Option(metavar="S", help="Skip this many seconds of each.")
    ] = 0.0,
    duration: _Duration = None,
    config: _Config = None,
    link_loss: _Loss = 0.0,
    link_delay: _Delay = 0.0,
    link_outage: _Outages = None,
) -> None:
    """Run variable-baseline stereo on two UAVs' recordings and the ranges between them.

    \b
    Examples:
      flock-slam pair stereo uav1=a.bag uav2=b.bag --ranges uwb.csv --out out/pair \\
          --anchors radios.yaml --calibration uav1=a.yaml --calibration uav2=b.yaml
    """
    from flock_slam.recordings.opening import open_recording
    from flock_slam.replay.stereo_recorded import RecordedCraft, RecordedPair, read_pair_ranges
    from flock_slam.runtime.outputs import check_names
    from flock_slam.runtime.stereo_outputs import check_folder

    settings, faults = _settings(config), _faults(link_loss, link_delay, link_outage)
    given = [split_name(each) for each in (a, b)]
    uavs = [f"agent{index}" if name is None else name for index, (name, _) in enumerate(given)]
    check_names(uavs)
    own, shared = by_agent("--calibration", calibration or [], uavs)
    check_folder(out, uavs)
    warnings: list[str] = []
    between, antennas_m = read_pair_ranges(ranges, anchors, uavs, warnings)
    craft = [
        RecordedCraft(name, open_recording(path, own[name] + shared, start, duration), antenna_m)
        for name, (_, path), antenna_m in zip(uavs, given, antennas_m, strict=True)
    ]
    craft[0].warnings += warnings
    source = f"Recordings {given[0][1]} and {given[1][1]}, with ranges {ranges}."
    _fly(RecordedPair(craft, between, str(ranges)), settings, faults, out, source)


def simulate(
    mission: Annotated[
        str,
        typer.Argument(
            metavar="MISSION", help="climb, a spiral up to 160 m; or explore, 600 m at 50 to 120 m."
        ),
    ],
    out: _Out,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Picks terrain and noise.")] = 0,
    duration: _Duration = None,
    config: _Config = None,
    record: Annotated[
        bool, typer.Option("--record", help="Also write the recordings and ranges into DIR.")
    ] = False,
    link_loss: _Loss = 0.0,
    link_delay: _Delay = 0.0,
    link_outage: _Outages = None,
) -> None:
    """Fly a simulated stereo pair in closed loop, with downward cameras over terrain.

    \b
    Examples:
      flock-slam pair simulate climb --out out/climb
      flock-slam pair simulate explore --duration 40 --link-outage 15:10 --out out/cut
    """
    from flock_slam.runtime.stereo_outputs import check_folder
    from flock_slam.sim.missions import plan_mission
    from flock_slam.sim.pair_flight import PairFlight
    from flock_slam.sim.pair_writing import check_replaceable, write_recordings

    settings, faults = _settings(config), _faults(link_loss, link_delay, link_outage)
    flight = PairFlight(plan_mission(mission, seed), seed, duration)
    check_folder(out, [craft.name for craft in flight.craft])
    if record:
        check_replaceable(flight, out)
    _fly(flight, settings, faults, out, f"Mission {mission}, seed {seed}; the images are rendered.")
    if record:
        write_recordings(flight, out)
        print(f"Recordings: {', '.join(str(out / craft.name) for craft in flight.craft)}")


def stereo_node(
    context: typer.Context,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="This UAV's name, and its ROS namespace.")
    ] = names.DEFAULT_AGENT,
    peer: Annotated[str, typer.Option(metavar="NAME", help="The other UAV's name.")] = "",
    calibration: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A Kalibr file. Repeatable.")
    ] = None,
    config: _Config = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="Write the poses here on stopping.")] = "",
) -> None:
    """Run one UAV of a variable-baseline stereo pair as a ROS 2 node, until Ctrl-C.

    \b
    Examples:
      flock-slam pair stereo-node --name uav1 --peer uav2 --calibration camchain-imucam.yaml \\
          --ros-args -p image_topic:=/camera/image_raw -p 'antenna:=[0.0, 0.1, 0.2]'
    """
    require_ros()
    from flock_slam.ros.options import validate
    from flock_slam.ros.stereo.node import run_stereo
    from flock_slam.ros.stereo.options import StereoOptions

    flags = {"peer": peer, "calibration": [str(each) for each in calibration or []], "out": out}
    options, settings = validate(StereoOptions, flags, ""), _settings(config)
    run_stereo(names.check_agent_name(name), options, settings, context.meta["--ros-args"])


def _settings(config: Path | None) -> "StereoSettings":
    from flock_slam.pair.stereo.settings import StereoSettings
    from flock_slam.recordings.text import read_yaml
    from flock_slam.ros.options import validate

    values = read_yaml(config, SettingsError) if config else {}
    if unknown := [key for key in values if key not in StereoSettings.model_fields]:
        known = ", ".join(StereoSettings.model_fields)
        raise SettingsError(f"{config}: unknown setting {unknown[0]}; a pair's are {known}")
    return validate(StereoSettings, values, f"{config}: ")


def _faults(loss: float, delay_s: float, outages: list[str] | None) -> "LinkFaults":
    from flock_slam.cli.run import _outage
    from flock_slam.replay.radio import LinkFaults

    return LinkFaults(loss, delay_s, tuple(map(_outage, outages or [])))


def _fly(
    scene: "Scene", settings: "StereoSettings", faults: "LinkFaults", out: Path, source: str
) -> None:
    from flock_slam.cli.terminal import progress_bar, show_table
    from flock_slam.pair.stereo.warm_up import warm_up
    from flock_slam.replay.stereo import PairRun
    from flock_slam.report.layout import REPORT
    from flock_slam.report.stereo_page import uav_table
    from flock_slam.runtime.stereo_outputs import write_result

    run = PairRun(scene, settings, faults)
    with progress_bar(sum(len(craft.frame_stamps_ns) for craft in scene.craft)) as progress:
        warm_up()
        logs = run.finish(lambda done: progress("flying", done))
    summary = write_result(out, logs, settings, source)
    for warning in summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    show_table(uav_table(summary))
    print(f"Report: {out / REPORT}")
    if not any(log.stamps_ns for log in logs):
        raise FlockError("the pair never started; the warnings above say what it lacked")
