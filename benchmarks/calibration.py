"""Flies real flights with rough calibrations and rough IMUs, and prints Markdown.

`--tool` is a script that, run as `TOOL CASE SOURCE TARGET`, writes an altered copy of a EuRoC
folder and prints the arguments of `flock-slam run` for it, one a line. `--recordings` is a folder
that holds `kitti_07_imu` and `l515`.

parts:
  clean      the two real clips over start times, their velocity deviation, and the pair
  altered    MH_03_flight with a rough calibration, a rolling shutter, and faults of the IMU
  other      a car, and a camera moved by hand
"""

import argparse
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from parts import MISSED, parse_parts, parser_of, print_parts
from sensors import MOST_RATIO, MOST_SIZE_CHANGE, altered
from tabulation import table

from flock_slam.geometry.lie import angle_of, inverse
from flock_slam.model.errors import SettingsError
from flock_slam.model.rig import ImuNoise, MountedCamera
from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings.calibration import read_rig
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.opening import cut, open_recording
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.agent_driver import AgentDriver
from flock_slam.replay.run import Flight, run_team
from flock_slam.report.layout import CALIBRATION, trajectory_file
from flock_slam.report.scores import ate, true_positions

_LIMITS_M = {"MH_01_flight": (0.042, 0.024), "MH_03_flight": (0.06, 0.033)}  # odometry, final
_PAIR_M, _KITTI_M, _KITTI_SCALE = 0.028, 0.156, 0.01
_FOCAL, _TURN_DEG, _DEVIATION_RATIO = 0.005, 0.3, 1.5
_CASES = {  # each with a part of the warning that it should get
    "rough_calibration": "",
    "rolling_shutter": "",
    "huge_noise": "far more noise",
    "clipped_impact": "clipped",
    "half_the_samples": "aliased",
}
_HALF_STEP_NS = 25_000_000  # of the difference that gives the true velocity
_TRUTH_JUMP = 0.25  # m/s from frame to frame: MH_03's truth jumps by up to a decimetre


@dataclass(frozen=True)
class Result:
    odometry: Trajectory
    final: Trajectory
    camera: MountedCamera
    warnings: list[str]


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.settings = read_settings(options.config)

    def clip(self, name: str) -> Recording:
        return open_recording(self.options.data / "euroc" / name)

    def fly(self, *recordings: Recording, start_s: float = 0.0) -> list[Result]:
        played = (cut(each, start_s, self.options.duration) for each in recordings)
        flights, out = (
            [Flight(f"uav{i}", each) for i, each in enumerate(played)],
            self.scratch / "out",
        )
        warnings = run_team(flights, out, self.settings).summary["warnings"]
        return [
            Result(
                *(
                    read_tum(trajectory_file(out, each.name, kind))
                    for kind in ("odometry", "final")
                ),
                read_rig([out / each.name / CALIBRATION]).cameras[0],
                warnings,
            )
            for each in flights
        ]

    def medians_m(self, recording: Recording) -> tuple[np.ndarray, Result]:
        """The ATE of odometry and final poses over the start times, and the first result."""
        results = [self.fly(recording, start_s=s)[0] for s in self.options.starts]
        errors = [[error_m(p, recording) for p in (r.odometry, r.final)] for r in results]
        print(recording.path.name, *np.round(errors, 3).T, file=sys.stderr)
        return np.median(errors, axis=0), results[0]


def error_m(path: Trajectory, recording: Recording) -> float:
    error = ate([(path, recording.truth)])
    return error.ate_m if error else np.inf


def held(value: float, limit: float, form: str = ".3f") -> str:
    return f"{value:{form}} (≤ {limit:{form}}{'' if value <= limit else f', {MISSED}'})"


def velocity_ratio(recording: Recording, bench: Bench) -> float:
    """The RMS error of the published velocity over its RMS deviation, but where the truth jumps."""
    flight, truth = Flight("uav", cut(recording, 0.0, bench.options.duration)), recording.truth
    with closing(AgentDriver(flight, bench.settings.agent, mapping=False)) as driver:
        outputs = [driver.step()[1] for _ in flight.recording.frame_stamps_ns]
    R = ate([(max(driver.logs.values(), key=len).odometry(), truth)]).T_truth_estimate[:3, :3]
    states = [each.odometry for each in outputs if each]
    around_ns = np.array([each.stamp_ns for each in states]) + [[-_HALF_STEP_NS], [_HALF_STEP_NS]]
    known = np.all([true_positions(truth, each)[0] for each in around_ns], axis=0)
    before, after = (true_positions(truth, each[known])[1] for each in around_ns)
    true = (after - before) * (0.5 * NS_PER_S / _HALF_STEP_NS)
    ours = np.array([R @ each.T_odom_imu[:3, :3] @ each.velocity_imu for each in states])[known]
    variances = np.array([each.twist_covariance[:3, :3].trace() for each in states])[known]
    jumps = np.linalg.norm(np.diff(true, axis=0, prepend=true[:1]), axis=1) > _TRUTH_JUMP
    smooth = np.convolve(jumps, np.ones(3), "same") == 0
    return float(np.sqrt(np.square(ours - true)[smooth].sum() / variances[smooth].sum()))


def clean(bench: Bench) -> str:
    clips, rows = {name: bench.clip(name) for name in _LIMITS_M}, []
    for name, recording in clips.items():
        errors, ratio = bench.medians_m(recording)[0], velocity_ratio(recording, bench)
        verdict = "" if 1 / _DEVIATION_RATIO <= ratio <= _DEVIATION_RATIO else f" {MISSED}"
        rows.append([name, *map(held, errors, _LIMITS_M[name]), f"{ratio:.2f}{verdict}"])
    truths, pairs_m = [each.truth for each in clips.values()], []
    for start_s in bench.options.starts:
        finals = [each.final for each in bench.fly(*clips.values(), start_s=start_s)]
        pairs_m.append(ate(list(zip(finals, truths, strict=True))).ate_m)
    print("both", np.round(pairs_m, 3), file=sys.stderr)
    rows.append(["both, in one map", "", held(float(np.median(pairs_m)), _PAIR_M), ""])
    header = ["Recording", "Odometry, m", "Final, m", "Velocity error ÷ deviation"]
    return table(
        f"Real images, median ATE of {len(bench.options.starts)} start times:", header, rows
    )


def with_half_the_samples(recording: Recording) -> Recording:
    imu = recording.imu
    columns = (each[::2].copy() for each in (imu.stamps_ns, imu.gyro, imu.accel))
    return replace(recording, imu=ImuSamples(*columns))


def altered_cases(bench: Bench) -> str:
    if bench.options.tool is None:
        raise SettingsError("this part needs --tool")
    source, rows = bench.clip("MH_03_flight"), []
    limits, given = MOST_RATIO * bench.medians_m(source)[0], source.rig.cameras[0]
    for case, warning in _CASES.items():
        if case == "half_the_samples":
            recording = with_half_the_samples(source)
        else:
            recording = altered(case, source.path, bench.options.tool, bench.scratch / case)
        errors, first = bench.medians_m(recording)
        focal = abs(first.camera.camera.fx / given.camera.fx - 1)
        turn_deg = np.degrees(angle_of(inverse(first.camera.T_imu_cam) @ given.T_imu_cam))
        found = [f"{focal:.2%}", f"{turn_deg:.2f}"]
        if case == "rough_calibration":
            found = [held(focal, _FOCAL, ".2%"), held(turn_deg, _TURN_DEG, ".2f")]
        warned = warning and ("yes" if any(warning in w for w in first.warnings) else MISSED)
        readout = f"{1000 * first.camera.readout_s:.1f}"
        rows.append([f"`{case}`", *map(held, errors, limits), *found, readout, warned])
    header = ["Case", "Odometry, m", "Final, m", "Focal length off", "Rotation off, °"]
    title = f"MH_03_flight, real images, median ATE of {len(bench.options.starts)} start times:"
    return table(title, [*header, "Readout, ms", "Warned"], rows)


def other(bench: Bench) -> str:
    if bench.options.recordings is None:
        raise SettingsError("this part needs --recordings")
    car, by_hand = (open_recording(bench.options.recordings / n) for n in ("kitti_07_imu", "l515"))
    error = ate([(bench.fly(car)[0].final, car.truth)])
    plain = replace(by_hand, rig=replace(by_hand.rig, imu_noise=ImuNoise()))
    sizes = [np.sqrt(bench.fly(e)[0].final.positions.var(axis=0).sum()) for e in (by_hand, plain)]
    rows = [
        ["`kitti_07_imu`: final ATE with scale fitted, m", held(error.ate_scaled_m, _KITTI_M)],
        ["`kitti_07_imu`: error of scale", held(abs(error.scale - 1), _KITTI_SCALE, ".2%")],
        [
            "`l515`: change of size with its own noise file",
            held(abs(sizes[0] / sizes[1] - 1), MOST_SIZE_CHANGE, ".2%"),
        ],
    ]
    return table("Other sensors, real images, one run each:", ["Figure", "Value"], rows)


PARTS = {"clean": clean, "altered": altered_cases, "other": other}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--tool", type=Path, help="the script that alters a EuRoC folder")
    add("--recordings", type=Path, metavar="DIR", help="holds kitti_07_imu and l515")
    add("--starts", nargs="+", type=float, default=range(7), metavar="S", help="by default, 0 to 6")
    print_parts(parse_parts(parser, PARTS), PARTS, Bench)


if __name__ == "__main__":
    main()
