"""`flock-slam agent`, `server`, `px4` and `play`: the ROS 2 nodes."""

from dataclasses import replace
from math import isfinite
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from flock_slam.cli.fuse import AnchorsFile, RangesFile, Thin, ranging_of
from flock_slam.cli.run import (
    ClusterAddress,
    Depth,
    LocalizeOnly,
    NoImu,
    SavedMap,
    VocabularyFile,
    Workers,
)
from flock_slam.model.errors import SettingsError
from flock_slam.ros import names
from flock_slam.ros.availability import require_px4, require_ros

_ROS_ARGS = "--ros-args"

_Name = Annotated[
    str, typer.Option("--name", metavar="NAME", help="The agent's name, and its ROS namespace.")
]
_Calibration = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="A Kalibr camera chain or IMU file. Repeatable."),
]
_Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A YAML file of settings.")]
_Out = Annotated[str, typer.Option(metavar="DIR", help="Write the results here on stopping.")]
_ImageTopic = Annotated[
    str, typer.Option(metavar="TOPIC", help="The camera's topic, or LEFT,RIGHT.")
]
_Cameras = Annotated[
    int, typer.Option(metavar="N", help="Use the first N cameras, such as 2 for stereo.")
]
_DepthTopic = Annotated[str, typer.Option(metavar="TOPIC", help="The depth camera's topic.")]
_DepthCalibration = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="A depth camera's extrinsics and unit. Repeatable."),
]
_ImuTopic = Annotated[str, typer.Option(metavar="TOPIC", help="The IMU's topic.")]


class NodeCommand(TyperCommand):
    """Leaves everything from --ros-args on to ROS."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        first = args.index(_ROS_ARGS) if _ROS_ARGS in args else len(args)
        ctx.meta[_ROS_ARGS] = args[first:]
        return super().parse_args(ctx, args[:first])


def agent(
    context: typer.Context,
    name: _Name = names.DEFAULT_AGENT,
    calibration: _Calibration = None,
    image_topic: _ImageTopic = names.IMAGE_TOPIC,
    imu_topic: _ImuTopic = names.IMU_TOPIC,
    no_imu: NoImu = False,
    range_topic: Annotated[
        str, typer.Option(metavar="TOPIC", help="A topic of UWB ranges, as flock_slam_msgs/Range.")
    ] = "",
    thin: Thin = False,
    on_board: Annotated[
        bool, typer.Option("--on-board", help="Fuse ranges to --anchors here, with no server.")
    ] = False,
    anchors: AnchorsFile = None,
    config: _Config = None,
    out: _Out = "",
    mask: Annotated[
        Path | None, typer.Option(metavar="PNG", help="Black where the vehicle is in view.")
    ] = None,
    cameras: _Cameras = 1,
    depth: Annotated[bool, typer.Option("--depth", help="Measure with a depth camera.")] = False,
    depth_topic: _DepthTopic = names.DEPTH_TOPIC,
    depth_calibration: _DepthCalibration = None,
    odometry_hz: Annotated[
        float, typer.Option(metavar="HZ", help="Publish odometry at this rate, not at the IMU's.")
    ] = 0.0,
) -> None:
    """Run one robot's agent as a ROS 2 node, until Ctrl-C.

    \b
    Examples:
      flock-slam agent --name uav1 --calibration camchain-imucam.yaml --calibration imu.yaml \\
          --image-topic /camera/image_raw --imu-topic /imu/data
      flock-slam agent --name uav1 --cameras 2 --image-topic /oak/left/image_raw --no-imu
      flock-slam agent --name uav1 --ros-args --params-file uav1.yaml -p agent.corners:=120
    """
    require_ros()
    from flock_slam.recordings.config import read_settings
    from flock_slam.ros.agent.node import run_agent
    from flock_slam.ros.options import AgentOptions, validate

    files = [str(each) for each in calibration or []]
    imu_topic, _, accel_topic = imu_topic.partition(",")
    flags = {"calibration": files, "image_topic": image_topic, "imu_topic": imu_topic, "out": out}
    flags |= {"accel_topic": accel_topic, "mask": str(mask or "")}
    flags |= {"range_topic": range_topic, "anchors": str(anchors or "")}
    flags |= {"depth_topic": depth_topic, "depth_calibration": [*map(str, depth_calibration or [])]}
    modes = {"no_imu": no_imu, "thin": thin, "on_board": on_board}
    rig = {"cameras": cameras, "depth": depth, "odometry_hz": odometry_hz}
    options = validate(AgentOptions, flags | modes | rig, "")
    names.check_agent_name(name)
    run_agent(name, options, read_settings(config).agent, context.meta[_ROS_ARGS])


def server(
    context: typer.Context,
    config: _Config = None,
    out: _Out = "",
    saved_map: SavedMap = None,
    localize_only: LocalizeOnly = False,
    vocabulary: VocabularyFile = None,
    anchors: AnchorsFile = None,
    web: Annotated[
        str,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve the team's live page. Only this machine sees it, unless HOST is given.",
        ),
    ] = "",
    mesh: Annotated[
        bool, typer.Option("--mesh", help="Join the meshers' sub-volumes into DIR/mesh.ply.")
    ] = False,
    workers: Workers = None,
    cluster: ClusterAddress = "",
) -> None:
    """Run the team's server as a ROS 2 node. Ctrl-C optimises once more and writes the map.

    It keeps DIR/map.flock up to date as keyframes come, and continues that file if it is there.

    \b
    Examples:
      flock-slam server --out out/field --web 8080
      flock-slam server --map out/field/map.flock --localize-only
      flock-slam server --out out/field --ros-args -p server.feedback_hz:=1
    """
    require_ros()
    from flock_slam.recordings.config import read_settings
    from flock_slam.ros.options import ServerOptions, validate
    from flock_slam.ros.server.node import run_server

    files = {"anchors": anchors, "vocabulary": vocabulary, "map": saved_map}
    flags = {key: str(file or "") for key, file in files.items()} | {"out": out, "web": web}
    others = {"localize_only": localize_only, "mesh": mesh, "workers": workers or 0}
    options = validate(ServerOptions, {**flags, **others, "cluster": cluster}, "")
    run_server(options, read_settings(config), context.meta[_ROS_ARGS])


def px4(
    context: typer.Context,
    name: _Name = names.DEFAULT_AGENT,
    topic: Annotated[
        str, typer.Option("--topic", metavar="TOPIC", help="Where PX4 takes VehicleOdometry.")
    ] = names.PX4_TOPIC,
    rate: Annotated[float, typer.Option(metavar="HZ", help="Samples a second.")] = 50.0,
) -> None:
    """Give an agent's odometry to PX4 over uXRCE-DDS, as a ROS 2 node beside that agent.

    \b
    Examples:
      flock-slam px4 --name uav1
      flock-slam px4 --name uav1 --topic /fmu/in/vehicle_visual_odometry --rate 30
    """
    require_px4()
    from flock_slam.ros.options import validate
    from flock_slam.ros.px4.node import run_px4
    from flock_slam.ros.px4.options import Px4Options

    options = validate(Px4Options, {"px4_topic": topic, "px4_rate_hz": rate}, "")
    run_px4(names.check_agent_name(name), options, context.meta[_ROS_ARGS])


def play(
    context: typer.Context,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A EuRoC or KITTI folder, or a bag.")
    ],
    name: _Name = names.DEFAULT_AGENT,
    calibration: _Calibration = None,
    image_topic: _ImageTopic = names.IMAGE_TOPIC,
    imu_topic: _ImuTopic = names.IMU_TOPIC,
    no_imu: NoImu = False,
    rate: Annotated[float, typer.Option(metavar="X", help="Speed; 1 is real time.")] = 1.0,
    start: Annotated[float, typer.Option(metavar="S", help="Skip this many seconds.")] = 0.0,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Play only this many seconds.")
    ] = None,
    clock: Annotated[bool, typer.Option("--clock", help="Publish its time on /clock.")] = False,
    no_wait: Annotated[
        bool, typer.Option("--no-wait", help="Start at once, with or without subscribers.")
    ] = False,
    odometry: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.tum", help=f"Also publish these IMU poses, on {names.FRONT_END_TOPIC}."
        ),
    ] = None,
    ranges: RangesFile = None,
    anchors: AnchorsFile = None,
    out: Annotated[
        str, typer.Option(metavar="DIR", help="Write its truth to DIR/NAME/truth.tum, for eval.")
    ] = "",
    cameras: _Cameras = 1,
    depth: Depth = None,
    depth_topic: _DepthTopic = names.DEPTH_TOPIC,
    depth_calibration: _DepthCalibration = None,
    subscribers: Annotated[
        int, typer.Option(metavar="N", min=1, help="Wait for so many subscribers to the images.")
    ] = 1,
) -> None:
    """Publish a recording as ROS 2 Image, CameraInfo and Imu topics, with its own stamps.

    \b
    Examples:
      flock-slam play MH_01_easy --name uav1 --rate 0.5
      flock-slam play kitti/sequences/07 --cameras 2
      flock-slam play flight.bag --calibration camchain-imucam.yaml --image-topic /camera/image_raw
    """
    if not (isfinite(rate) and rate > 0):
        raise SettingsError(f"--rate is {rate:g}; give a speed above 0")
    require_ros(link_messages=ranges is not None)
    from flock_slam.recordings.opening import Sources, open_recording
    from flock_slam.recordings.tum import read_tum
    from flock_slam.ros.player.node import Playback, run_player

    names.check_agent_name(name)
    sources, part = Sources(depth_calibration=tuple(depth_calibration or ())), (start, duration)
    opened = open_recording(
        recording, calibration or [], *part, not no_imu, None, sources, cameras, depth
    )
    poses = None if odometry is None else read_tum(odometry, opened.warnings)
    times_ns = {name: tuple(opened.frame_stamps_ns[[0, -1]])}
    # The other agents' tags are unknown to a player, and need not be known.
    ranging = ranging_of(ranges, anchors, times_ns, opened.warnings, whole_team=False)
    own = None if ranging is None else ranging.sent_by(name)
    playback = Playback(image_topic, imu_topic, rate, clock, not no_wait, poses, out, own)
    playback = replace(playback, depth_topic=depth_topic, subscribers=subscribers)
    run_player(opened, playback, name, context.meta[_ROS_ARGS])
