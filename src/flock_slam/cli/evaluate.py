"""`flock-slam eval`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flock_slam.cli.named import one_each, split_name
from flock_slam.model.errors import RecordingError, SettingsError

if TYPE_CHECKING:
    from flock_slam.model.samples import Trajectory


def evaluate(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The --out folder of run, fuse or pair.")
    ],
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]PATH",
            help="A TUM file or a recording with an agent's true IMU poses, to use in place of "
            "DIR/NAME/truth.tum. Repeatable. For pair relative, one TUM file of B's camera in A's.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
) -> None:
    """Score a result against the truth: ATE of each agent and of the team.

    \b
    Examples:
      flock-slam eval out/hall
      flock-slam eval out/field --truth red=mocap_red.tum --truth blue=mocap_blue.tum --json
      flock-slam eval out/plaza --truth plaza2.pyfg
    """
    from flock_slam.cli.terminal import show_scores
    from flock_slam.report.layout import SUMMARY, read_summary
    from flock_slam.report.pair_scores import (
        RELATIVE_POSES,
        STEREO_SUMMARY,
        score_stereo,
        stereo_names,
    )
    from flock_slam.report.scores import score_folder

    is_run = (folder / SUMMARY).is_file()
    if not is_run and (folder / RELATIVE_POSES).is_file():
        return _evaluate_relative(folder, truth or [], as_json)
    is_stereo = not is_run and (folder / STEREO_SUMMARY).is_file()
    names = stereo_names(folder) if is_stereo else list(read_summary(folder)["agents"])
    warnings: list[str] = []
    truths = _truths(truth or [], names, warnings)
    scores = (score_stereo if is_stereo else score_folder)(folder, truths)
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


def _truths(arguments: list[str], names: list[str], warnings: list[str]) -> "dict[str, Trajectory]":
    """One .pyfg file holds the truth of every robot."""
    from flock_slam.recordings.formats.pyfg import is_pyfg, read_pyfg
    from flock_slam.recordings.opening import read_truth

    graphs = [path for _, path in map(split_name, arguments) if is_pyfg(path)]
    if not graphs:
        return {
            n: read_truth(p, warnings) for n, p in one_each("--truth", arguments, names).items()
        }
    if len(arguments) > 1:
        raise SettingsError("a .pyfg file holds every robot's truth; give it alone")
    return read_pyfg(graphs[0], warnings).truths()


def _evaluate_relative(folder: Path, arguments: list[str], as_json: bool) -> None:
    from flock_slam.recordings.tum import read_tum
    from flock_slam.report.pair_scores import score_relative

    paths = [path for _, path in map(split_name, arguments)]
    if len(paths) > 1 or any(path.is_dir() for path in paths):
        raise SettingsError("--truth for a relative pose is one TUM file, of B's camera in A's")
    warnings: list[str] = []
    score = score_relative(folder, read_tum(paths[0], warnings) if paths else None, warnings)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        return print(json.dumps({"relative": score}, indent=2))
    converged_s = score["converged_s"]
    span = (
        "all" if converged_s is None else f"from convergence, {converged_s:.1f} s after the first"
    )
    print(f"Error of B's camera in A's, over {score['poses']} poses ({span})")
    print(f"{score['position_rmse_m']:>8.3f} m    position RMSE")
    print(f"{score['rotation_rmse_deg']:>8.2f} deg  rotation RMSE")
