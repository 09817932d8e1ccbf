"""`flock-slam eval`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from flock_slam.cli.named import one_each
from flock_slam.model.errors import RecordingError


def evaluate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")],
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]PATH",
            help="A TUM file or a recording with an agent's true IMU poses, to use in place of "
            "DIR/NAME/truth.tum. Repeatable.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
) -> None:
    """Score a result against the truth: ATE of each agent and of the team.

    \b
    Examples:
      flock-slam eval out/hall
      flock-slam eval out/field --truth red=mocap_red.tum --truth blue=mocap_blue.tum --json
    """
    from flock_slam.cli.terminal import show_scores
    from flock_slam.recordings.opening import read_truth
    from flock_slam.report.layout import read_summary
    from flock_slam.report.scores import score_folder

    paths = one_each("--truth", truth or [], list(read_summary(folder)["agents"]))
    warnings: list[str] = []
    scores = score_folder(folder, {name: read_truth(p, warnings) for name, p in paths.items()})
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if not scores.any:
        raise RecordingError(
            f"nothing in {folder} can be scored ({'; '.join(scores.notes)}); give the truth of "
            "the same flight with --truth NAME=FILE"
        )
    if as_json:
        print(json.dumps(scores.as_json(), indent=2))
    else:
        show_scores(scores)
