"""`flock-slam pair relative`, and its ROS 2 node."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from flock_slam.cli.named import by_agent
from flock_slam.model.errors import SettingsError
from flock_slam.ros import names
from flock_slam.ros.availability import require_ros

_RECORDING = "A EuRoC folder, one camera's folder in it such as mav0/cam1, or a ROS 1 or ROS 2 bag."
_Distance = Annotated[
    float, typer.Option(metavar="M", help="A rough first guess of how far apart the cameras are.")
]
_Camera = Annotated[
    str | None, typer.Option(metavar="CAM", help="That recording's camera: cam0, cam1, ...")
]
_Config = Annotated[Path | None, typer.Option(metavar="FILE", help="The odometry's settings.")]


def relative(
    a: Annotated[Path, typer.Argument(metavar="A", help=_RECORDING)],
    b: Annotated[Path, typer.Argument(metavar="B", help="The other UAV's; it may be the same.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    offset: Annotated[
        float, typer.Option(metavar="S", help="Play B this many seconds ahead of A.")
    ] = 0.0,
    distance: _Distance = 1.0,
    camera_a: _Camera = None,
    camera_b: _Camera = None,
    calibration: Annotated[
        list[str] | None,
        typer.Option(metavar="[A=|B=]FILE", help="A Kalibr file, for one or for both. Repeatable."),
    ] = None,
    start: Annotated[float, typer.Option(metavar="S", help="Skip this many seconds of A.")] = 0.0,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Play only this many seconds.")
    ] = None,
    config: _Config = None,
) -> None:
    """Estimate B's camera in A's from two recordings, into DIR/relative.tum.

    A's image at time t goes with B's at t + S. B's odometry starts there, in a frame of its own.

    \b
    Examples:
      flock-slam pair relative left.bag right.bag --out out/pair \\
          --calibration A=left.yaml --calibration B=right.yaml --calibration imu.yaml
      flock-slam pair relative MH_01_easy MH_01_easy --offset 1 --out out/pair
      flock-slam pair relative MH_01_easy MH_01_easy/mav0/cam1 --offset 1 --out out/pair
    """
    from flock_slam.cli.terminal import progress_bar
    from flock_slam.recordings.config import read_settings
    from flock_slam.recordings.opening import open_recording
    from flock_slam.replay.relative import fly_pair, side_by_side
    from flock_slam.report.layout import REPORT
    from flock_slam.report.relative_log import figures_of
    from flock_slam.runtime.relative_outputs import POSES, check_folder, write_result

    own, shared = by_agent("--calibration", calibration or [], ("A", "B"))
    cameras = _number("--camera-a", camera_a), _number("--camera-b", camera_b)
    settings = read_settings(config).agent
    check_folder(out)
    one, other = (
        open_recording(path, own[name] + shared, camera=camera)
        for name, path, camera in zip("AB", (a, b), cameras, strict=True)
    )
    one, other, offset_ns = side_by_side(one, other, offset, start, duration)
    with progress_bar(len(one.frame_stamps_ns) + len(other.frame_stamps_ns)) as progress:
        log = fly_pair(one, other, offset_ns, settings, distance, progress)
    summary = write_result(out, log)
    for warning in log.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for value, label in figures_of(summary):
        print(f"{value:>10}  {label}")
    print(f"Poses: {out / POSES}\nReport: {out / REPORT}")


def relative_node(
    context: typer.Context,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="This UAV's name, and its ROS namespace.")
    ] = names.DEFAULT_AGENT,
    peer: Annotated[
        str, typer.Option(metavar="NAME", help="The UAV to place. Without it, only views are sent.")
    ] = "",
    calibration: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A Kalibr file. Repeatable.")
    ] = None,
    image_topic: Annotated[str, typer.Option(metavar="TOPIC", help="Images.")] = names.IMAGE_TOPIC,
    imu_topic: Annotated[str, typer.Option(metavar="TOPIC", help="The IMU.")] = names.IMU_TOPIC,
    distance: _Distance = 1.0,
    config: _Config = None,
    out: Annotated[str, typer.Option(metavar="DIR", help="Write the poses here on stopping.")] = "",
) -> None:
    """Run one UAV of a pair as a ROS 2 node that publishes its peer's pose, until Ctrl-C.

    \b
    Examples:
      flock-slam pair relative-node --name uav1 --peer uav2 \\
          --calibration camchain-imucam.yaml --calibration imu.yaml
      flock-slam pair relative-node --name uav2 --ros-args --params-file uav2.yaml
    """
    require_ros()
    from flock_slam.recordings.config import read_settings
    from flock_slam.ros.options import validate
    from flock_slam.ros.relative.node import run_relative
    from flock_slam.ros.relative.options import RelativeOptions

    flags = {"peer": peer, "image_topic": image_topic, "imu_topic": imu_topic, "out": out}
    files = [str(each) for each in calibration or []]
    options = validate(RelativeOptions, {**flags, "calibration": files, "distance_m": distance}, "")
    settings = read_settings(config).agent
    run_relative(names.check_agent_name(name), options, settings, context.meta["--ros-args"])


def _number(option: str, camera: str | None) -> int | None:
    if camera is None:
        return None
    if not (named := re.fullmatch(r"(?:cam)?([0-9]{1,2})", camera)):
        raise SettingsError(f"{option} is {camera!r}; give a camera such as cam0 or cam1")
    return int(named[1])
