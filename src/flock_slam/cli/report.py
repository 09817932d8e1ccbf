"""`flock-slam report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from flock_slam.cli.named import one_each
from flock_slam.model.errors import SettingsError


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a server.")],
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]PATH",
            help="A TUM file or a recording with an agent's true IMU poses, to use in place of "
            "DIR/NAME/truth.tum. Repeatable.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="In place of DIR/report.html.")
    ] = None,
) -> None:
    """Make the report of a flight from its result folder, even if the server was killed.

    Copy each UAV's folder into DIR first, and the report has its odometry too.

    \b
    Examples:
      flock-slam report out/field
      flock-slam report out/field --truth uav1=mocap.tum --out field.html
    """
    from flock_slam.recordings.opening import read_truth
    from flock_slam.report.layout import REPORT, SUMMARY, read_summary
    from flock_slam.runtime.reporting import FlownMap

    file = out or folder / REPORT
    if file.suffix not in (".html", ".htm"):
        raise SettingsError(f"--out {file}: the name must end in .html")
    entries = read_summary(folder)["agents"] if (folder / SUMMARY).exists() else {}
    if out is None and file.exists() and any("recording" in each for each in entries.values()):
        if truth:
            raise SettingsError(f"{file} is a replay's, which shows more; give --out FILE.html")
        return print(f"Report: {file} (the replay's own, which shows more, is kept)")
    warnings: list[str] = []
    flown = FlownMap.of_folder(folder)
    paths = one_each("--truth", truth or [], list(dict.fromkeys([*entries, *flown.agents])))
    flown.report(folder, file, {name: read_truth(path, warnings) for name, path in paths.items()})
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    print(f"Report: {file}")
