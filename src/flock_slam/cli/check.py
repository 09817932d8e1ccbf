"""`flock-slam check`."""

import sys
from collections.abc import Sequence
from math import degrees
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.cli.run import (
    CAMERAS,
    DEPTH_CALIBRATION,
    DEPTH_TOPIC,
    IMAGE_TOPIC,
    IMU_FILE,
    IMU_TOPIC,
    STAMPS,
    Depth,
    NoImu,
)

if TYPE_CHECKING:
    from flock_slam.geometry.arrays import Array
    from flock_slam.model.rig import MountedCamera
    from flock_slam.recordings.recording import Recording
    from flock_slam.recordings.validation.agreement import Agreement
    from flock_slam.recordings.validation.cameras import Overlap
    from flock_slam.recordings.validation.survey import Stream

_LOOSE_DEG = 3.0  # a rotation known no better than this is not worth copying


def check(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING", help="A bag, a data set's folder, a folder of images or a video."
        ),
    ],
    calibration: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A camera or IMU calibration file. Repeatable."),
    ] = None,
    no_imu: NoImu = False,
    image_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help=IMAGE_TOPIC)] = None,
    imu_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help=IMU_TOPIC)] = None,
    imu_file: Annotated[Path | None, typer.Option(metavar="FILE", help=IMU_FILE)] = None,
    stamps: Annotated[Path | None, typer.Option(metavar="FILE", help=STAMPS)] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Do not fly it by odometry, which takes most of the time."),
    ] = False,
    cameras: Annotated[int, typer.Option(metavar="N", help=CAMERAS)] = 1,
    depth: Depth = None,
    depth_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help=DEPTH_TOPIC)] = None,
    depth_calibration: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help=DEPTH_CALIBRATION)
    ] = None,
) -> None:
    """Describe a recording, and test its units, clocks and calibration against its motion.

    It is then flown by odometry alone, so that whatever a run would warn of shows here.
    The exit status is 0 if `run` would take it, and 1 if not.

    \b
    Examples:
      flock-slam check MH_01_easy --cameras 2
      flock-slam check flight.bag --calibration camchain-imucam.yaml --calibration imu.yaml
      flock-slam check flight.bag --calibration rig.yaml --image-topic /left/image_raw --quick
    """
    from flock_slam.recordings.opening import Sources, more_offered, playable, read_recording
    from flock_slam.recordings.validation.cameras import with_cameras_judged
    from flock_slam.recordings.validation.checks import is_remark, look_at, validated
    from flock_slam.recordings.validation.survey import streams_of, survey

    _show_streams(streams := survey(recording))
    sources = Sources(
        image_topic, imu_topic, imu_file, stamps, depth_topic, tuple(depth_calibration or ())
    )
    found = read_recording(recording, calibration or [], not no_imu, None, sources, cameras, depth)
    _show_streams([] if streams else streams_of(found))
    try:
        _show_cameras(found)
        (found, overlaps), look = with_cameras_judged(found, close=True), None
        _show_overlaps(overlaps, found.cameras)
        if found.rig.has_imu:
            look = look_at(found)
            _show_rig(found.rig.cameras[0], look.fit)
        elif overlaps or found.depth is not None:
            print("A run would go without an IMU, in metres.\n")
        else:
            print("A run would go by the camera alone, with no scale.\n")
        found = playable(validated(found, look))
        images = sum(1 for _ in found.frames()) if quick else _fly(found)
    finally:
        for warning in found.warnings:
            print(f"{'note' if is_remark(warning) else 'warning'}: {warning}", file=sys.stderr)
    if more := more_offered(found):
        print(f"A run could use more: it has {more}.")
    count = sum(not is_remark(warning) for warning in found.warnings)
    print(f"Ready to run: {images} images, {count or 'no'} warning{'s' * (count != 1)}.")


def _fly(recording: "Recording") -> int:
    """Returns the count of images, and adds the agent's warnings to the recording's."""
    from flock_slam.cli.terminal import progress_bar
    from flock_slam.model.settings import AgentSettings
    from flock_slam.replay.trial import trial_of

    with progress_bar(len(recording.frame_stamps_ns)) as progress:
        trial = trial_of(recording, AgentSettings(), lambda done: progress("flying", done))
    recording.warnings.extend(trial.warnings)
    print(
        f"Odometry: a pose for {trial.poses} of {trial.images} images, in {trial.runs} "
        f"run{'s' * (trial.runs != 1)}\n"
    )
    return trial.images


def _show_streams(streams: Sequence["Stream"]) -> None:
    rows = [["Stream", "Type", "Count", "Seconds", "Hz", "Longest gap", ""]]
    listed = [each for each in streams if each.notes or each.duration_s]
    for each in listed:
        rate = "-" if each.rate_hz is None else f"{each.rate_hz:.1f}"
        gap = "-" if each.longest_gap_s is None else f"{each.longest_gap_s:.3f} s"
        figures = str(len(each.stamps_ns)), f"{each.duration_s:.1f}", rate, gap
        rows.append([each.name, each.kind, *figures, "; ".join(each.notes)])
    if unlisted := len(streams) - len(listed):
        rows.append([f"and {unlisted} more, each of one instant", *[""] * 6])
    if streams:
        _show_table(rows, "<<>>>><")


def _show_cameras(recording: "Recording") -> None:
    names = [f"cam{i}" for i in range(recording.cameras)] if recording.others else ["Camera"]
    cameras = dict(zip(names, (each.camera for each in recording.rig.cameras), strict=False))
    if recording.depth_camera is not None:
        cameras["Depth"] = recording.depth_camera.camera
    for name, each in cameras.items():
        print(f"{name}: {each.width}x{each.height} {each.model}, focal length {each.fx:.1f}")
    print()


def _show_overlaps(overlaps: Sequence["Overlap"], cameras: int) -> None:
    rows = [["Stereo pair", "Baseline", "Matches", "Epipolar error", "Usual depth"]]
    for each in overlaps:
        figures = ["too few", "-", "-"]
        if (fit := each.fit) is not None:
            depth = "-" if fit.usual_depth_m is None else f"{fit.usual_depth_m:.1f} m"
            figures = [str(len(fit.depths_m)), f"{fit.error_px:.2f} px", depth]
        rows.append([f"cam{each.a} and cam{each.b}", f"{each.baseline_m:.3f} m", *figures])
    if overlaps:
        _show_table(rows, "<>>>>")
    elif cameras > 1:
        print("No two cameras face the same way, so their places on the rig are not tested.\n")


def _show_rig(mounted: "MountedCamera", fit: "Agreement | None") -> None:
    from flock_slam.geometry.lie import angle_of

    R = mounted.T_imu_cam[:3, :3]
    configured = [f"{1000 * mounted.time_offset_s:+.1f} ms", "1", *_rows_of(R), ""]
    if fit is None:
        implied = ["-"] * 3 + [""] * 3
    else:
        sigma_deg = min(degrees(fit.rotation_sigma_rad), 180.0)
        implied = [
            f"{1000 * fit.time_offset_s:+.1f} ms +- {1000 * fit.offset_sigma_s:.1f}",
            f"{fit.gyro_scale:.3f}",
            *_rows_of(fit.R_imu_cam),
            f"{degrees(angle_of(R.T @ fit.R_imu_cam)):.1f} degrees away +- {sigma_deg:.1f}",
        ]
    names = ["Time offset", "Gyro / image turning", "Rotation of T_imu_cam", "", "", ""]
    rows = [row for row in zip(names, configured, implied, strict=True) if any(row)]
    _show_table([("", "Configured", "Implied by the data"), *rows], "<<<")
    if fit is None or degrees(fit.rotation_sigma_rad) > _LOOSE_DEG:
        print("To test the rig, record it turning about all its axes, facing a textured scene.\n")


def _rows_of(R: "Array") -> list[str]:
    return [" ".join(f"{value:+.3f}" for value in row) for row in R]


def _show_table(rows: Sequence[Sequence[str]], aligns: str) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, aligns, widths, strict=True)
        print("  ".join(f"{cell:{align}{width}}" for cell, align, width in cells).rstrip())
    print(flush=True)
