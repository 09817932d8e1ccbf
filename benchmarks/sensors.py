"""Flies real flights as other cameras and drivers would give them, and prints Markdown.

`--tool` is a script that, run as `TOOL CASE SOURCE TARGET`, writes an altered copy of a EuRoC
folder and prints the arguments of `flock-slam run` for it, one a line. `--recordings` is a folder
that holds `l515` and `phone`. Each case should be one run, within 25% of the clean flight's ATE.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import cv2
import numpy as np
from tabulation import table

from flock_slam.frontend.working_size import resized
from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.opening import cut, open_recording
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.agent_driver import AgentDriver
from flock_slam.replay.run import Flight, run_team
from flock_slam.report.layout import trajectory_file
from flock_slam.report.scores import ate

MOST_RATIO, MOST_COST_RATIO, LEAST_POSED, MOST_SIZE_CHANGE = 1.25, 1.5, 0.95, 0.03
CASES = {  # each with a part of the warning that it should get, once
    "large_images": "",
    "hd_images": "",
    "small_images": "",
    "imu_short_bursts_bag": "on arrival",
    "imu_bursts": "on arrival",
    "imu_pairs": "on arrival",
    "image_stamp_jitter": "stamps scatter",
    "repeated_images": "same picture",
    "slow_accelerometer": "new values a second",
    "imu_clock_steps": "clock stepped",
    "airframe_in_view": "",
    "guards_in_view": "",
    "projector_dots": "",
    "projector_alternating": "",
    "passers_by": "",
    "frozen": "same picture",
}
_WALKS = ((3.0, 0.16), (10.0, -0.08), (13.0, 0.24), (21.0, -0.32))  # from when; widths a second
_FROZEN_S = (12.0, 13.0)


@dataclass(frozen=True)
class Result:
    odometry: Trajectory
    final: Trajectory
    runs: int
    posed_share: float
    warnings: list[str]


def painted(recording: Recording, paint: Callable[[Array, float], Array]) -> Recording:
    """`paint` takes an image and its time since the first."""
    first_ns = recording.frame_stamps_ns[0]

    def read(stamps_ns: Array) -> Generator[Array | RecordingError, None, None]:
        for stamp_ns, image in zip(stamps_ns, recording.read_images(stamps_ns), strict=False):
            unread = isinstance(image, RecordingError)
            yield image if unread else paint(image, (stamp_ns - first_ns) / NS_PER_S)

    return replace(recording, read_images=read)


def with_passers_by(image: Array, time_s: float) -> Array:
    """Strongly textured figures, each a quarter of the view, that cross it with a bobbing gait."""
    height, width = image.shape
    blocks = np.random.default_rng(0).integers(10, 220, (30, 14)).astype(np.uint8)
    clothes = cv2.resize(blocks, (round(0.3 * width), height), interpolation=cv2.INTER_NEAREST)
    y, x = np.ogrid[-1.2 : 0.7 : 1j * height, -1 : 1 : 1j * clothes.shape[1]]
    figure = np.dstack([cv2.GaussianBlur(clothes, (0, 0), 1.0), np.uint8(x * x + y * y < 1)])
    for start_s, pace in _WALKS:
        left = (-0.3 if pace > 0 else 1.0) + pace * (time_s - start_s)
        if -0.3 < left < 1.0:
            shift = np.array([[1, 0, left * width], [0, 1, 4 * np.sin(12 * time_s)]])
            moved = cv2.warpAffine(figure, shift, (width, height))
            image = np.where(moved[..., 1], moved[..., 0], image)
    return image


def frozen(recording: Recording) -> Recording:
    first_ns = recording.frame_stamps_ns[0] + round(_FROZEN_S[0] * NS_PER_S)
    held_ns = recording.frame_stamps_ns[recording.frame_stamps_ns <= first_ns][-1:]
    (held,) = recording.read_images(held_ns)
    return painted(recording, lambda image, t: held if _FROZEN_S[0] < t < _FROZEN_S[1] else image)


def at_half_size(recording: Recording) -> Recording:
    mounted = recording.rig.cameras[0]
    size = mounted.camera.width // 2, mounted.camera.height // 2
    rig = replace(recording.rig, cameras=(replace(mounted, camera=resized(mounted.camera, *size)),))
    half = painted(
        recording, lambda image, _: cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    )
    return replace(half, rig=rig)


def altered(case: str, source: Path, tool: Path, folder: Path) -> Recording:
    if case in ("passers_by", "frozen"):
        clean = open_recording(source)
        return frozen(clean) if case == "frozen" else painted(clean, with_passers_by)
    command = [sys.executable, tool, case, source, folder]
    path, *options = subprocess.check_output(command, text=True).splitlines()
    return open_recording(Path(path), [Path(each) for each in options[1::2]])


def fly(recording: Recording, use_server: bool) -> Result:
    with TemporaryDirectory() as scratch:
        out = Path(scratch) / "out"
        summary = run_team([Flight("uav", recording)], out, use_server=use_server).summary
        paths = (read_tum(trajectory_file(out, "uav", kind)) for kind in ("odometry", "final"))
        agent = summary["agents"]["uav"]
        share = agent["poses"] / agent["frames"]
        return Result(*paths, len(agent["runs"]), share, summary["warnings"])


def errors_m(results: Sequence[Result], truth: Trajectory) -> Array:
    """The median ATE of odometry and of the final poses."""
    errors = [[ate([(path, truth)]) for path in (each.odometry, each.final)] for each in results]
    return np.median([[e.ate_m if e else np.inf for e in pair] for pair in errors], axis=0)


def tracking_cost_ratio(large: Recording, clean: Recording) -> float:
    """The two take turns, frame by frame, so that both meet the same load."""
    flights = (Flight("uav", cut(each, 0.0, 10.0)) for each in (large, clean))
    drivers = [AgentDriver(each, AgentSettings(), mapping=False) for each in flights]
    while all(each.next_ns is not None for each in drivers):
        for driver in drivers:
            driver.step()
    for driver in drivers:
        driver.close()
    return drivers[0].watch.seconds["tracking"] / drivers[1].watch.seconds["tracking"]


def case_rows(options: argparse.Namespace) -> list[list[str]]:
    source = options.data / "euroc" / options.flight
    clean, rows = open_recording(source), []
    for case in ["clean", *options.only]:
        with TemporaryDirectory() as scratch:
            folder = Path(scratch) / case
            recording = clean if case == "clean" else altered(case, source, options.tool, folder)
            results = [fly(cut(recording, s, None), not options.no_server) for s in options.starts]
            cost = tracking_cost_ratio(recording, clean) if case == "large_images" else None
        errors = errors_m(results, clean.truth)
        if case == "clean":
            limits = MOST_RATIO * errors
        said, runs = CASES.get(case, ""), max(each.runs for each in results)
        warned = not said or sum(said in each for each in results[0].warnings) == 1
        met = runs == 1 and (errors <= limits).all() and (cost or 0) <= MOST_COST_RATIO
        verdict = "missed" if not met else "met" if warned else "missed: no warning"
        figures = (
            f"{e:.3f} ({MOST_RATIO * e / most:.2f})" for e, most in zip(errors, limits, strict=True)
        )
        rows.append([f"`{case}`", str(runs), *figures, f"{cost:.2f}" if cost else "", verdict])
        print(*rows[-1], *results[0].warnings, file=sys.stderr)
    return rows


def handheld_rows(folder: Path, use_server: bool) -> list[list[str]]:
    l515 = open_recording(folder / "l515")
    recordings = {"l515": l515, "l515, half size": at_half_size(l515)}
    rows, sizes_m = [], []
    for name, recording in (recordings | {"phone": open_recording(folder / "phone")}).items():
        result = fly(recording, use_server)
        positions = result.final.positions
        sizes_m.append(float(np.sqrt(positions.var(axis=0).sum())))
        met = result.runs == 1 and result.posed_share >= LEAST_POSED
        met &= "half" not in name or abs(sizes_m[1] / sizes_m[0] - 1) <= MOST_SIZE_CHANGE
        figures = str(result.runs), f"{result.posed_share:.1%}", f"{sizes_m[-1]:.3f}"
        rows.append([name, *figures, "met" if met else "missed"])
        print(*rows[-1], *result.warnings, file=sys.stderr)
    return rows


def main() -> None:
    beside = Path(__file__).resolve().parents[2] / "shared/data"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tool", type=Path, help="the script that alters a EuRoC folder")
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="holds l515 and phone")
    parser.add_argument("--data", type=Path, default=os.environ.get("FLOCK_SLAM_DATA") or beside)
    parser.add_argument("--flight", default="MH_03_flight", help="a folder in DATA/euroc")
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=CASES, default=list(CASES))
    parser.add_argument("--starts", nargs="+", type=float, metavar="S", default=list(range(7)))
    parser.add_argument("--no-server", action="store_true", help="final is then the odometry")
    options = parser.parse_args()
    if not (options.tool or options.recordings):
        parser.error("give --tool, --recordings, or both")
    rows = case_rows(options) if options.tool else []
    header = ["Case", "Runs", "Odometry, m (÷ clean)", "Final, m (÷ clean)", "Tracking ÷ clean"]
    title = f"{options.flight}, real images, median ATE over {len(options.starts)} start times:"
    print(table(title, [*header, "Target"], rows), end="")
    others = handheld_rows(options.recordings, not options.no_server) if options.recordings else []
    header = ["Recording", "Runs", "Frames with a pose", "RMS radius of the path, m", "Target"]
    print(table("By hand, real images:", header, others), end="")
    sys.exit(any(row[-1] != "met" for row in rows + others))


if __name__ == "__main__":
    try:
        main()
    except (FlockError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")
