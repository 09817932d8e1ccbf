"""`flock-slam dense`, `calibrate-depth` and `mesher`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.model.errors import SettingsError
from flock_slam.ros import names
from flock_slam.ros.availability import require_ros

if TYPE_CHECKING:
    from flock_slam.model.depth import DenseSettings
    from flock_slam.recordings.depth.recording import DepthRecording

_VOXEL_M = 0.01
_CALIBRATION_VIEWS = 80  # spread over the recording; more add only time

_Recording = Annotated[
    Path,
    typer.Argument(
        metavar="RECORDING", help="A TUM RGB-D, 7-Scenes or EuRoC folder, or a bag, with depth."
    ),
]
_Poses = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A TUM trajectory, in place of the recording's poses."),
]
_Calibration = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE", help="The depth camera's intrinsics, extrinsics or correction. Repeatable."
    ),
]
_Unit = Annotated[
    float | None,
    typer.Option(metavar="M", help="Metres in one stored unit, if not the format's usual."),
]
_DepthTopic = Annotated[
    str | None, typer.Option(metavar="TOPIC", help="The depth images, if a bag has several.")
]
_PoseTopic = Annotated[
    str | None, typer.Option(metavar="TOPIC", help="A bag's poses, in place of /tf.")
]
_Voxel = Annotated[float, typer.Option(metavar="M", help="Side of the finest voxels.")]
_Horizon = Annotated[
    float, typer.Option(metavar="S", help="Forget what is unseen this long; 0 keeps all.")
]


MaxDepth = Annotated[
    float | None,
    typer.Option(metavar="M", help="Mesh no depth beyond this: 8, or 40 baselines of stereo."),
]


def settings_for(
    sources: Sequence["DepthRecording"],
    usual_voxel_m: float,
    voxel: float | None,
    max_depth: float | None,
    horizon: float = 0.0,
) -> "DenseSettings":
    """What the flags leave open suits the `sources`."""
    from flock_slam.runtime.meshing import usual_settings

    usual = usual_settings(sources, usual_voxel_m)
    return dense_settings(voxel or usual.voxel_m, max_depth or usual.max_depth_m, horizon)


def dense_settings(
    voxel: float | None, max_depth: float | None = None, horizon: float = 0.0
) -> "DenseSettings":
    """The settings that these flags stand for; an error names the flag."""
    from pydantic import ValidationError

    from flock_slam.model.depth import DenseSettings

    try:
        given = {"voxel_m": voxel, "max_depth_m": max_depth, "horizon_s": horizon}
        return DenseSettings.model_validate({key: x for key, x in given.items() if x is not None})
    except ValidationError as error:
        problem = error.errors()[0]
    name, _, unit = str(problem["loc"][0]).rpartition("_")
    raise SettingsError(
        f"--{name.replace('_', '-')} is {problem['input']:g}: {problem['msg']}; "
        f"give it in {'metres' if unit == 'm' else 'seconds'}"
    )


def dense(
    recording: _Recording,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets mesh.ply.")],
    voxel: Annotated[
        float | None,
        typer.Option(metavar="M", help="Side of the finest voxels: 0.01, or more for stereo."),
    ] = None,
    poses: _Poses = None,
    calibration: _Calibration = None,
    max_depth: MaxDepth = None,
    horizon: _Horizon = 0.0,
    depth_unit: _Unit = None,
    depth_topic: _DepthTopic = None,
    pose_topic: _PoseTopic = None,
    cameras: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Mesh the stereo pair among the first N cameras, not depth."
        ),
    ] = None,
    no_imu: Annotated[
        bool, typer.Option("--no-imu", help="For stereo: the poses are the first camera's.")
    ] = False,
    image_topic: Annotated[
        str | None, typer.Option(metavar="LEFT,RIGHT", help="A stereo pair's topics in a bag.")
    ] = None,
) -> None:
    """Fuse a recording's depth images, or its stereo pair, into a coloured mesh.

    \b
    Examples:
      flock-slam dense rgbd_dataset_freiburg1_desk --out out/desk
      flock-slam dense MH_01_easy --poses out/hall/agent0/final.tum --out out/hall_mesh
      flock-slam dense chess/seq-01 --voxel 0.005 --out out/chess
      flock-slam dense flight.bag --poses out/mine/agent0/final.tum --calibration depth.yaml \\
          --out out/mine
    """
    from flock_slam.cli.simulate import render_threads
    from flock_slam.cli.terminal import progress_bar
    from flock_slam.recordings.depth.bags import Topics
    from flock_slam.recordings.depth.opening import has_stereo_alone, open_depth, open_stereo
    from flock_slam.runtime.meshing import check_writable, fuse, save_mesh

    dense_settings(voxel, max_depth, horizon)  # a bad value is refused before anything is read
    check_writable(file := out / "mesh.ply")
    if cameras is not None or image_topic or has_stereo_alone(recording):
        if depth_unit is not None or depth_topic or pose_topic:
            raise SettingsError(
                "--depth-unit, --depth-topic and --pose-topic are not for stereo; leave them out"
            )
        count = 2 if cameras is None else cameras
        depth = open_stereo(recording, poses, calibration or [], count, not no_imu, image_topic)
    else:
        topics = Topics(depth_topic, pose_topic)
        depth = open_depth(recording, poses, calibration or [], depth_unit, topics)
    settings = settings_for([depth.recording], _VOXEL_M, voxel, max_depth, horizon)
    _warn(depth.recording.warnings)
    with progress_bar(len(depth.path)) as progress:
        mesh, images = fuse(depth, settings, render_threads(), progress)
    _warn(depth.recording.warnings)
    save_mesh(file, mesh)
    kind = "stereo pairs" if depth.recording.baseline_m else "depth images"
    print(
        f"{images} {kind}, {len(mesh.vertices):,} vertices, {len(mesh.triangles):,} "
        f"triangles, {mesh.areas_m2.sum():.1f} square metres\nMesh: {file}"
    )


def calibrate_depth(
    recording: _Recording,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The YAML file to write.")],
    poses: _Poses = None,
    calibration: _Calibration = None,
    depth_unit: _Unit = None,
    depth_topic: _DepthTopic = None,
    pose_topic: _PoseTopic = None,
) -> None:
    """Find a depth camera's error and its extrinsics, from views of a flat wall or board.

    Record the plane from near and far, tilted every way, with the poses of the body that carries
    the camera.

    \b
    Examples:
      flock-slam calibrate-depth wall.bag --pose-topic /vicon/uav --out depth.yaml
      flock-slam dense flight.bag --pose-topic /vicon/uav --calibration depth.yaml --out out/mine
    """
    import numpy as np

    from flock_slam.dense.calibration import calibrate
    from flock_slam.recordings.depth.bags import Topics
    from flock_slam.recordings.depth.calibration import write_depth_calibration
    from flock_slam.recordings.depth.opening import open_depth
    from flock_slam.runtime.meshing import check_writable
    from flock_slam.runtime.outputs import write_atomically

    check_writable(out)
    topics = Topics(depth_topic, pose_topic)
    depth = open_depth(recording, poses, calibration or [], depth_unit, topics, mounted=False)
    source, path = depth.recording, depth.path
    _warn(source.warnings)
    chosen = np.unique(np.linspace(0, len(path) - 1, _CALIBRATION_VIEWS).astype(int))
    pose_at = dict(zip(path.stamps_ns.tolist(), path.poses, strict=True))
    frames = source.bare().frames(path.stamps_ns[chosen])
    fit = calibrate(source.sensor, ((each.depth_m, pose_at[each.stamp_ns]) for each in frames))
    _warn(fit.warnings)
    write_atomically(out, lambda file: write_depth_calibration(file, fit.sensor, source.unit_m))
    print(
        f"{fit.views} views of {fit.planes} plane{'s' * (fit.planes > 1)}: depth is "
        f"{1000 * fit.after_m:.1f} mm from them with the correction, {1000 * fit.before_m:.1f} mm "
        f"without (medians)\nCalibration: {out}"
    )


def mesher(
    context: typer.Context,
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="The agent's name, and its ROS namespace.")
    ] = names.DEFAULT_AGENT,
    depth_topic: Annotated[
        str, typer.Option(metavar="TOPIC", help="The depth images.")
    ] = "depth/image_raw",
    calibration: _Calibration = None,
    voxel: _Voxel = 0.02,
    horizon: _Horizon = 0.0,
    out: Annotated[str, typer.Option(metavar="DIR", help="Write the mesh here on stopping.")] = "",
) -> None:
    """Fuse depth at an agent's poses as a ROS 2 node, until Ctrl-C.

    It publishes the mesh for RViz, and answers queries for the nearest surface.

    \b
    Examples:
      flock-slam mesher --name uav1 --depth-topic /camera/depth/image_rect_raw \\
          --calibration depth.yaml --voxel 0.008 --horizon 3
    """
    require_ros()
    from flock_slam.ros.mesher.node import run_mesher
    from flock_slam.ros.mesher.options import MesherOptions
    from flock_slam.ros.options import validate

    files = [str(each) for each in calibration or []]
    flags = {"calibration": files, "depth_topic": depth_topic, "out": out}
    options, settings = validate(MesherOptions, flags, ""), dense_settings(voxel, horizon=horizon)
    run_mesher(names.check_agent_name(name), options, settings, context.meta["--ros-args"])


def _warn(warnings: list[str]) -> None:
    while warnings:
        print(f"warning: {warnings.pop(0)}", file=sys.stderr)
