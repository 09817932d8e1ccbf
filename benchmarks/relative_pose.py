"""The relative pose of two UAVs beside the figures of Karrer et al. (2018). Fails on a miss."""

import argparse
import json
import os
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from measure import YARDSTICK, measure
from renders import DEFAULT_CACHE, cached_flights
from tabulation import table
from trials import yardstick_of

from flock_slam.geometry.lie import exp_so3, inverse, transform
from flock_slam.model.errors import FlockError
from flock_slam.model.settings import AgentSettings
from flock_slam.pair.relative.estimator import RelativeEstimator
from flock_slam.pair.relative.state import Noise
from flock_slam.pair.relative.views import PairView, ViewMaker
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.report.relative_log import errors_of, trajectory_of, true_relative

_PARTS = ("real", "rendered", "noisy")
_CONVERGED_S, _KB_S, _WRONG_M = 8.0, 400.0, 1.0
_SIMULATED = {"constant": (0.39, 0.054), "moving": (0.56, 0.071)}  # degrees, metres
# What the paper adds to each image of its simulation, and how many runs it averages.
_SHIFT_M, _TURN_RAD, _CORNER_PX, _RUNS = 0.005, np.radians(0.1), 2.0, 5


@dataclass(frozen=True)
class Case:
    """`targets` are the paper's degrees and metres; a case with none is only shown."""

    name: str
    a: Path
    b: Path
    offset_s: float
    targets: tuple[float, float] | None


class Verdicts:
    def __init__(self) -> None:
        self.misses: list[str] = []

    def held(self, name: str, value: float, target: float | None, digits: int) -> str:
        if target is not None and not value <= target:
            self.misses.append(f"{name}: {value:.{digits}f} against {target:g}")
        return f"{value:.{digits}f}" + ("" if target is None else f" (≤ {target:g})")


def real_cases(euroc: Path) -> list[Case]:
    flight, start, fast = (euroc / n for n in ("MH_01_flight", "MH_01_start", "MH_03_flight"))
    return [
        Case("MH_01_flight, 1 s", flight, flight, 1.0, (0.63, 0.058)),
        Case("MH_01_flight, 2 s", flight, flight, 2.0, (0.82, 0.093)),
        Case("MH_01_start, cam0 and cam1, 1 s", start, start / "mav0/cam1", 1.0, (0.63, 0.058)),
        Case("MH_03_flight, 1 s", fast, fast, 1.0, None),
    ]


def command_row(case: Case, yardstick: Path | None, verdicts: Verdicts) -> list[str]:
    """The command with its defaults, then again from a distance that is 1 m too long."""
    with TemporaryDirectory() as folder:
        out = Path(folder)

        def run(*more: object) -> dict:
            command = [sys.executable, "-m", "flock_slam", "pair", "relative", case.a, case.b]
            measure([*command, "--offset", case.offset_s, "--out", out, *more])
            return json.loads((out / "relative.json").read_text())

        yardstick_ms = yardstick_of(yardstick, [case.a], None) if yardstick else None
        whole = run()
        true_m = np.linalg.norm(read_tum(out / "relative_truth.tum").positions[0])
        wrong = run("--distance", true_m + _WRONG_M, "--duration", 1.5 * _CONVERGED_S)
        first_m = np.linalg.norm(read_tum(out / "relative.tum").positions[0])
    score, (degrees, metres), held = whole["score"], case.targets or (None, None), verdicts.held
    converged_s = wrong["score"]["converged_s"]
    converged_s = np.inf if converged_s is None else converged_s
    cpu_ms = whole["cpu_ms_a_pair"]
    return [
        case.name,
        held(f"{case.name}, rotation", score["rotation_rmse_deg"], degrees, 2),
        held(f"{case.name}, position", score["position_rmse_m"], metres, 3),
        f"{score['nees']:.1f}",
        f"{wrong['first_pose_s']:.1f}",
        f"{abs(first_m - true_m):.2f}",
        held(f"{case.name}, convergence", converged_s, _CONVERGED_S, 1),
        held(f"{case.name}, traffic", whole["kB_s"], _KB_S, 0),
        f"{cpu_ms:.1f}",
        held(f"{case.name}, CPU", cpu_ms / yardstick_ms, 1.0, 2) if yardstick_ms else "-",
    ]


def views_of(recording: Recording) -> list[PairView]:
    maker, views = ViewMaker("uav", recording.rig.cameras[0]), []
    with closing(AgentDriver(Flight("uav", recording), AgentSettings(), mapping=False)) as driver:
        while driver.next_ns is not None:
            frame, output = driver.step()
            if output is not None:
                views.append(
                    maker.make(frame, driver.agent.tracks, output, driver.agent.time_offset_s)
                )
    return views


def disturbed(views: list[PairView], rng: np.random.Generator) -> list[PairView]:
    """With the paper's noise on top of what the tracker and the odometry have of their own."""
    pose, before, made = views[0].odom_from_camera, views[0], []
    for view in views:
        slip = transform(exp_so3(rng.normal(0, _TURN_RAD, 3)), rng.normal(0, _SHIFT_M, 3))
        pose, before = pose @ inverse(before.odom_from_camera) @ view.odom_from_camera @ slip, view
        xy = view.xy + rng.normal(0, _CORNER_PX, view.xy.shape) * view.pixel_sizes[:, None]
        made.append(replace(view, odom_from_camera=pose, xy=xy))
    return made


def noisy_rows(flights: dict[str, Path], verdicts: Verdicts) -> list[list[str]]:
    """The filter is told of the added noise, as the paper's is."""
    recordings = {name: open_recording(path) for name, path in flights.items()}
    views = {name: views_of(recording) for name, recording in recordings.items()}
    root_hz = np.sqrt(1e9 / np.median(np.diff(recordings["lead"].frame_stamps_ns)))
    noise = Noise(
        step_m_a_root_s=_SHIFT_M * root_hz,
        turn_rad_a_root_s=_TURN_RAD * root_hz,
        corner_px=_CORNER_PX,
    )
    rows = []
    for name, (degrees, metres) in _SIMULATED.items():
        pair, figures = (recordings["lead"], recordings[name]), []
        truths, cameras = [r.truth for r in pair], [r.rig.cameras[0] for r in pair]
        for seed in range(_RUNS):
            rng, estimator = np.random.default_rng(seed), RelativeEstimator(noise=noise)
            due = [(estimator.add_own, view) for view in disturbed(views["lead"], rng)]
            due += [(estimator.add_peer, view) for view in disturbed(views[name], rng)]
            due.sort(key=lambda each: each[1].stamp_ns)
            poses = [pose for add, view in due for pose in add(view)]
            truth = true_relative(trajectory_of(poses).stamps_ns, truths, cameras, 0)
            errors = errors_of(poses, truth)
            squares = np.stack([errors.rotation_deg**2, errors.position_m**2, errors.nees()])
            figures.append(squares[:, errors.converged :].mean(axis=1) ** (0.5, 0.5, 1.0))
        rotation, position, nees = np.mean(figures, axis=0)
        rotation = verdicts.held(f"noisy {name}, rotation", rotation, degrees, 2)
        position = verdicts.held(f"noisy {name}, position", position, metres, 3)
        rows.append([f"Rendered, {name} baseline", rotation, position, f"{nees:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(_PARTS)}")
    default = (
        os.environ.get("FLOCK_SLAM_DATA") or Path(__file__).resolve().parents[2] / "shared/data"
    )
    parser.add_argument("--data", type=Path, default=Path(default), help="holds euroc/")
    parser.add_argument("--cache", type=Path, default=DEFAULT_CACHE, help="for rendered flights")
    parser.add_argument("--yardstick", type=Path, default=YARDSTICK, help="by default, ours")
    options = parser.parse_args()
    parts, verdicts, flights = options.parts or _PARTS, Verdicts(), {}
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"no part {min(unknown)}; choose from {', '.join(_PARTS)}")
    cases = real_cases(options.data / "euroc") if "real" in parts else []
    if set(parts) - {"real"}:
        flights = cached_flights("side_by_side", ["lead", *_SIMULATED], options.cache, None, None)
    for name, targets in _SIMULATED.items() if "rendered" in parts else ():
        cases.append(Case(f"Rendered, {name} baseline", flights["lead"], flights[name], 0, targets))
    header = ["Case", "Rotation, °", "Position, m", "NEES"]
    more = ["First pose, s", "Its error, m", "Converged, s", "kB/s", "CPU, ms", "CPU ÷ yardstick"]
    rows = [command_row(case, options.yardstick, verdicts) for case in cases]
    print(table("The command, as RMSE after convergence:", header + more, rows), end="", flush=True)
    if "noisy" in parts:
        print(table("With the paper's noise added:", header, noisy_rows(flights, verdicts)), end="")
    if verdicts.misses:
        sys.exit("missed: " + "; ".join(verdicts.misses))


if __name__ == "__main__":
    try:
        main()
    except FlockError as error:
        sys.exit(f"error: {error}")
