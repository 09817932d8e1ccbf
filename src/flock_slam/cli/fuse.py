"""`flock-slam fuse`, and the range options of the other commands."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.cli.named import one_each, split_name
from flock_slam.model.errors import SettingsError

if TYPE_CHECKING:
    from flock_slam.model.samples import Trajectory
    from flock_slam.replay.ranged import Ranging

RangesFile = Annotated[
    Path | None, typer.Option(metavar="CSV", help="UWB ranges: rows of stamp,tag,other,range.")
]
AnchorsFile = Annotated[
    Path | None,
    typer.Option(metavar="YAML", help="The anchors, known or not, and each agent's tags."),
]
Thin = Annotated[
    bool, typer.Option("--thin", help="Send only poses and ranges; points stay on board.")
]
_SCALES = {"auto": None, "metric": True, "unknown": False}


def fuse(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="[NAME=]FILE",
            help="A TUM or KITTI trajectory for each robot, named after its file; or one .pyfg.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    ranges: RangesFile = None,
    anchors: AnchorsFile = None,
    times: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="The times.txt of a KITTI file. Repeatable."),
    ] = None,
    scale: Annotated[
        str,
        typer.Option(
            metavar="WORD", help="metric; unknown, as for one camera; or auto, by the ranges."
        ),
    ] = "auto",
    upright: Annotated[
        bool, typer.Option("--upright", help="Each file's z is up, as with an IMU.")
    ] = False,
) -> None:
    """Fuse trajectories that you already have with UWB ranges, into one metric frame.

    \b
    Examples:
      flock-slam fuse red=red.tum blue=blue.tum --ranges uwb.csv --anchors site.yaml --out out/team
      flock-slam fuse car=00.txt --times times.txt --scale unknown --ranges uwb.csv \\
          --anchors site.yaml --out out/car
      flock-slam fuse plaza2.pyfg --out out/plaza
    """
    from flock_slam.cli.terminal import show_ranges
    from flock_slam.ranging.problem import Track, problem_of
    from flock_slam.recordings.formats.pyfg import is_pyfg, read_pyfg
    from flock_slam.replay.fusing import fuse_into
    from flock_slam.report.layout import REPORT
    from flock_slam.runtime.outputs import check_names

    if scale not in _SCALES:
        raise SettingsError(f"--scale is {scale!r}; give {', '.join(_SCALES)}")
    given, warnings = [split_name(argument) for argument in files], list[str]()
    if any(is_pyfg(path) for _, path in given):
        if (
            len(given) > 1
            or given[0][0]
            or ranges
            or anchors
            or times
            or upright
            or scale != "auto"
        ):
            raise SettingsError("a .pyfg file holds the whole problem; give it alone, with --out")
        graph = read_pyfg(given[0][1], warnings)
        summary = fuse_into(out, graph.problem, warnings, graph.stamps_ns, graph.truths())
    else:
        names = [name or path.name.partition(".")[0] for name, path in given]
        check_names(names)
        clocks = one_each("--times", times or [], names)
        paths = {
            name: _read_trajectory(path, clocks.get(name), warnings)
            for name, (_, path) in zip(names, given, strict=True)
        }
        spans = {name: (int(p.stamps_ns[0]), int(p.stamps_ns[-1])) for name, p in paths.items()}
        if (ranging := ranging_of(ranges, anchors, spans, warnings)) is None:
            raise SettingsError("there is nothing to fuse with; give --ranges CSV, or a .pyfg file")
        tracks = [Track(name, path, _SCALES[scale], upright) for name, path in paths.items()]
        summary = fuse_into(out, problem_of(tracks, ranging.ranges, ranging.radios), warnings)
    for kind in ("warning", "note"):
        for line in summary[f"{kind}s"]:
            print(f"{kind}: {line}", file=sys.stderr)
    for name, entry in summary["agents"].items():
        unit = "in metres" if entry["metric"] else "with no scale"
        print(f"{name}: {entry['poses']} poses in map {entry['map']}, {unit}")
    show_ranges(summary)
    print(f"Report: {out / REPORT}")


def ranging_of(
    ranges: Path | None,
    anchors: Path | None,
    times_ns: Mapping[str, tuple[int, int]],
    warnings: list[str],
    thin: bool = False,
    whole_team: bool = True,
) -> "Ranging | None":
    """The files, read and held against the agents and the times at which they fly."""
    from flock_slam.recordings.formats.ranges import check_ranges, read_radios, read_ranges
    from flock_slam.replay.ranged import Ranging

    if ranges is None:
        if anchors or thin:
            raise SettingsError(
                f"--{'thin' if thin else 'anchors'} needs ranges; give --ranges CSV"
            )
        return None
    ranging = Ranging(read_ranges(ranges, warnings), read_radios(anchors), thin)
    if whole_team:
        check_ranges(ranging.ranges, ranging.radios, times_ns, ranges, warnings)
    return ranging


def _read_trajectory(path: Path, times: Path | None, warnings: list[str]) -> "Trajectory":
    from flock_slam.model.errors import RecordingError
    from flock_slam.recordings.formats.kitti import read_kitti_poses
    from flock_slam.recordings.tum import read_tum

    try:
        trajectory = read_kitti_poses(path, times, warnings)
        if times is None:
            warnings.append(f"{path} has no stamps, so 10 Hz from 0 is assumed; give --times")
    except RecordingError:
        if times is not None:
            raise
        trajectory = read_tum(path, warnings)
    if len(trajectory) < 2:
        raise RecordingError(f"{path} has fewer than two poses; give a robot's whole trajectory")
    return trajectory
