"""`flock-slam run`."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flock_slam.cli.dense import MaxDepth, dense_settings, settings_for
from flock_slam.cli.fuse import AnchorsFile, RangesFile, Thin, ranging_of
from flock_slam.cli.named import (
    by_agent,
    count_for_each,
    one_each,
    one_for_each,
    split_name,
    switch_for_each,
    text_for_each,
)
from flock_slam.model.errors import RecordingError, SettingsError

if TYPE_CHECKING:
    from flock_slam.model.settings import Settings
    from flock_slam.replay.run import Flight, Outcome

IMAGE_TOPIC = "The camera's topic in a bag, or each camera's, as in LEFT,RIGHT."
CAMERAS = "Use the first N cameras of the recording and its calibration, such as 2 for stereo."
DEPTH_CALIBRATION = "A depth camera's extrinsics, unit and correction. Repeatable."
DEPTH_TOPIC = "The depth camera's topic in a bag."
IMU_TOPIC = "The IMU's topic in a bag, or GYRO,ACCELEROMETER."
IMU_FILE = "The IMU's table, for a folder of images or a video."
STAMPS = "A stamp for each frame of a video, or of numbered images."

View = Annotated[
    bool, typer.Option("--view", help="Stream cameras, tracks and the map to a Rerun window.")
]
ViewFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE.rrd", help="Save that stream, to open later with `rerun FILE.rrd`."),
]
SavedMap = Annotated[
    Path | None,
    typer.Option("--map", metavar="FILE", help="Continue from this map.flock. It is not altered."),
]
LocalizeOnly = Annotated[
    bool, typer.Option("--localize-only", help="Only localise in --map; add nothing to it.")
]
NoImu = Annotated[
    bool,
    typer.Option("--no-imu", help="Go without the IMU. Only stereo or depth then gives scale."),
]
Depth = Annotated[
    bool | None,
    typer.Option(
        "--depth/--no-depth",
        help="Measure with the recording's depth. By default only TUM RGB-D folders do.",
        show_default=False,
    ),
]
VocabularyFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A DBoW2 or DBoW3 ORB vocabulary for place recognition."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        min=1,
        max=256,
        metavar="N",
        help="The server's threads and processes: all cores but one, up to 8.",
    ),
]
ClusterAddress = Annotated[
    str, typer.Option(metavar="ADDRESS", help="Send optimisations to this Dask scheduler.")
]


def run(
    recordings: Annotated[
        list[str],
        typer.Argument(
            metavar="[NAME=]RECORDING",
            help="A bag, a data set's folder, a folder of images or a video for each agent. Names "
            "default to agent0, agent1, ...",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    calibration: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]FILE",
            help="A Kalibr camera chain or IMU file, for one agent or for all. Repeatable.",
        ),
    ] = None,
    start: Annotated[
        float, typer.Option(metavar="S", help="Skip this many seconds of each recording.")
    ] = 0.0,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Play only this many seconds of each.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A YAML file of settings.")
    ] = None,
    no_server: Annotated[
        bool, typer.Option("--no-server", help="Fly as if the link were down: each by itself.")
    ] = False,
    no_imu: NoImu = False,
    odometry: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]FILE.tum",
            help="Another system's IMU poses, to use as that agent's front end. Repeatable.",
        ),
    ] = None,
    ranges: RangesFile = None,
    anchors: AnchorsFile = None,
    thin: Thin = False,
    saved_map: SavedMap = None,
    localize_only: LocalizeOnly = False,
    vocabulary: VocabularyFile = None,
    depth_calibration: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help=DEPTH_CALIBRATION),
    ] = None,
    voxel: Annotated[
        float | None,
        typer.Option(
            metavar="M", help="Side of the mesh's finest voxels: 0.02, or more for stereo."
        ),
    ] = None,
    no_mesh: Annotated[
        bool, typer.Option("--no-mesh", help="Make no mesh of depth or stereo.")
    ] = False,
    link_loss: Annotated[
        float, typer.Option(metavar="SHARE", help="Lose this share of the messages each way.")
    ] = 0.0,
    link_delay: Annotated[
        float, typer.Option(metavar="S", help="Delay each message by this many seconds.")
    ] = 0.0,
    link_outage: Annotated[
        list[str] | None,
        typer.Option(metavar="START:S", help="Cut the link at START for S seconds. Repeatable."),
    ] = None,
    link_seed: Annotated[int, typer.Option(metavar="N", help="Decides which are lost.")] = 0,
    view: View = False,
    view_file: ViewFile = None,
    image_topic: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]TOPIC", help=f"{IMAGE_TOPIC} Repeatable.")
    ] = None,
    imu_topic: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]TOPIC", help=f"{IMU_TOPIC} Repeatable.")
    ] = None,
    imu_file: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]FILE", help=f"{IMU_FILE} Repeatable.")
    ] = None,
    stamps: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]FILE", help=f"{STAMPS} Repeatable.")
    ] = None,
    mask: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]PNG",
            help="Black where the vehicle is in view, for one agent or for all. Repeatable.",
        ),
    ] = None,
    cameras: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]N", help=f"{CAMERAS} Repeatable.")
    ] = None,
    depth: Depth = None,
    depth_topic: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]TOPIC", help=f"{DEPTH_TOPIC} Repeatable.")
    ] = None,
    use_depth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=yes|no", help="--depth or --no-depth for one agent. Repeatable."
        ),
    ] = None,
    use_imu: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=yes|no", help="With or without one agent's IMU. Repeatable."),
    ] = None,
    max_depth: MaxDepth = None,
    workers: Workers = None,
    cluster: ClusterAddress = "",
) -> None:
    """Fly recordings together as a team, and build their shared map.

    \b
    Examples:
      flock-slam run MH_01_easy MH_03_medium --out out/hall
      flock-slam run red=a.bag blue=b.bag --out out/field \\
          --calibration red=red.yaml --calibration blue=blue.yaml --calibration imu.yaml
      flock-slam run kitti/sequences/00 --cameras 2 --out out/street
      flock-slam run red=a.bag blue=b.bag --cameras red=2 --use-depth blue=yes --out out/mixed
      flock-slam run red=a.bag blue=b.bag --ranges uwb.csv --anchors site.yaml --out out/apart
      flock-slam run MH_01_easy --start 40 --duration 30 --no-server --out out/odometry
      flock-slam run MH_02_easy --map out/hall/map.flock --localize-only --out out/visit
      flock-slam run MH_01_easy MH_03_medium --link-loss 0.3 --link-outage 10:20 --out out/lossy
    """
    from flock_slam.recordings.config import read_settings
    from flock_slam.recordings.depth.flights import depth_of
    from flock_slam.recordings.depth.stereo import stereo_depth_of
    from flock_slam.recordings.formats.mask import read_mask
    from flock_slam.recordings.opening import Sources, open_recording
    from flock_slam.recordings.tum import read_tum
    from flock_slam.replay.run import TEAM_VOXEL_M, Flight, LinkFaults, Radio
    from flock_slam.runtime.outputs import check_names

    faults = LinkFaults(link_loss, link_delay, tuple(map(_outage, link_outage or [])), link_seed)
    given = [split_name(argument) for argument in recordings]
    names = [f"agent{index}" if name is None else name for index, (name, _) in enumerate(given)]
    check_names(names)
    own_files, shared_files = by_agent("--calibration", calibration or [], names)
    odometry_files = one_each("--odometry", odometry or [], names)
    own_depth, shared_depth = by_agent("--depth-calibration", depth_calibration or [], names)
    masks = one_for_each("--mask", mask or [], names)
    settings = read_settings(config)
    dense_settings(voxel, max_depth)  # a bad value is refused before any recording is read
    image_topics = text_for_each("--image-topic", image_topic or [], names)
    imu_topics = text_for_each("--imu-topic", imu_topic or [], names)
    imu_files = one_each("--imu-file", imu_file or [], names)
    stamp_files = one_each("--stamps", stamps or [], names)
    depth_topics = text_for_each("--depth-topic", depth_topic or [], names)
    counts = count_for_each("--cameras", cameras or [], names)
    with_depth = switch_for_each("--use-depth", use_depth or [], names)
    with_imu = switch_for_each("--use-imu", use_imu or [], names)
    flights = []
    for name, (_, path) in zip(names, given, strict=True):
        sources = Sources(
            image_topics.get(name),
            imu_topics.get(name),
            imu_files.get(name),
            stamp_files.get(name),
            depth_topics.get(name),
            (*own_depth[name], *shared_depth),
        )
        recording = open_recording(
            path,
            own_files[name] + shared_files,
            start,
            duration,
            with_imu.get(name, not no_imu),
            sources=sources,
            cameras=counts.get(name, 1),
            depth=with_depth.get(name, depth),
        )
        file = odometry_files.get(name)
        if recording.restamped and (file or ranges):
            raise RecordingError(
                f"{path}: its clock jumps, so {file or ranges} cannot be matched to it; cut both "
                "in two at the jump"
            )
        poses = None if file is None else read_tum(file, recording.warnings)
        unmeshed = no_mesh or with_depth.get(name, depth) is False
        meshed = (
            None
            if unmeshed
            else depth_of(recording, sources.depth_calibration, sources.depth_topic)
        )
        meshed = None if no_mesh else meshed or stereo_depth_of(recording)
        usable = read_mask(masks[name]) if name in masks else None
        flights.append(Flight(name, recording, poses, meshed, usable))
    times_ns = {each.name: tuple(each.recording.frame_stamps_ns[[0, -1]]) for each in flights}
    ranging = ranging_of(ranges, anchors, times_ns, flights[0].recording.warnings, thin)
    for flight in flights:
        _say_what_is_used(flight)
    run_and_show(
        flights,
        out,
        settings,
        not no_server,
        view,
        view_file,
        radio=Radio(faults),
        saved_map=saved_map,
        localize_only=localize_only,
        vocabulary=vocabulary,
        dense=settings_for([x.depth for x in flights if x.depth], TEAM_VOXEL_M, voxel, max_depth),
        ranging=ranging,
        workers=workers,
        cluster=cluster,
    )


def _say_what_is_used(flight: "Flight") -> None:
    from flock_slam.recordings.opening import more_offered

    name, recording = flight.name, flight.recording
    if not recording.rig.has_imu:
        if recording.cameras > 1 or recording.depth is not None:
            print(f"{name} goes without an IMU; poses are its first camera's.", file=sys.stderr)
        else:
            print(f"{name} goes by its camera alone; poses are the camera's.", file=sys.stderr)
    if more := more_offered(recording):
        print(f"{name} could use more: {recording.path} has {more}.", file=sys.stderr)


def _outage(text: str) -> tuple[float, float]:
    try:
        start_s, seconds = map(float, text.split(":"))
    except ValueError:
        raise SettingsError(
            f"--link-outage is {text!r}; give its start and its length in seconds, such as 10:20"
        ) from None
    return start_s, seconds


def run_and_show(
    flights: Sequence["Flight"],
    out: Path,
    settings: "Settings",
    use_server: bool = True,
    view: bool = False,
    view_file: Path | None = None,
    **options: Any,
) -> "Outcome":
    """`run_team` with a progress bar, then its warnings, closing table and report's path."""
    from flock_slam.cli.terminal import progress_bar, show_outcome
    from flock_slam.replay.run import run_team
    from flock_slam.report.live import LiveView

    with ExitStack() as stack:
        live = None
        if view or view_file:
            names = [flight.name for flight in flights]
            live = stack.enter_context(closing(LiveView(names, view, view_file)))
        frames = sum(len(flight.recording.frame_stamps_ns) for flight in flights)
        progress = stack.enter_context(progress_bar(frames))
        outcome = run_team(flights, out, settings, use_server, live, progress, **options)
    show_outcome(outcome)
    return outcome
