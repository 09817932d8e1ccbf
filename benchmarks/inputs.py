"""Flies a real flight in each form that people have data in, and prints the errors as Markdown.

Each case should stay within 25% of its clean run's ATE, and warn of what it dropped or estimated.
"""

import argparse
import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import alterations as alter
import awkward_motion as motion
from tabulation import table

from flock_slam.model.errors import FlockError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.run import Flight, run_team
from flock_slam.report.layout import trajectory_file
from flock_slam.report.scores import ate

MOST_RATIO = 1.25


@dataclass(frozen=True)
class Case:
    """`warning` is a part of the one expected. `clean` names the case to compare with."""

    title: str
    alteration: alter.Alteration
    warning: str = ""
    clean: str = "clean"
    flight: str | None = None


@dataclass(frozen=True)
class Result:
    ate_m: float
    posed_share: float
    warnings: list[str]


def cases(data: Path) -> dict[str, Case]:
    def files(*names: str) -> alter.Alteration:
        return alter.calibrated_by(*(data / "calibration" / f"{name}.yaml" for name in names))

    openvins = (f"openvins/euroc_mav_kalibr_{part}_chain" for part in ("imucam", "imu"))
    kalibr, vins = "kalibr/camchain-imucam-euroc", "vins/euroc/euroc_mono_imu_config"
    stop = Case("A minute's stop", motion.there_and_back(60), "", "no-stop", "MH_01_start")
    return {
        "clean": Case("As published", alter.unaltered),
        "kalibr": Case("Kalibr's chain, no IMU file", files(kalibr), "IMU's noise"),
        "openvins": Case("OpenVINS's files", files(*openvins)),
        "orb-slam": Case("ORB-SLAM's file", files("orbslam/Monocular-Inertial_EuRoC")),
        "orb-slam-stereo": Case("ORB-SLAM's stereo file", files("orbslam/Stereo-Inertial_EuRoC")),
        "vins-mei": Case("VINS's files, MEI", files(vins)),
        "vins-pinhole": Case("VINS's files, pinhole", files("vins/euroc/cam0_pinhole", vins)),
        "spreadsheet": Case("Saved by a spreadsheet", alter.saved_by_a_spreadsheet),
        "colour": Case("Colour images", alter.in_colour),
        "16-bit": Case("16-bit images", alter.in_16_bits),
        "12-bit": Case("12 bits in 16", alter.in_12_of_16_bits),
        "jpeg": Case("JPEG of quality 60", alter.compressed_hard),
        "bag": Case("MCAP bag of compressed images", alter.as_a_bag),
        "unreadable": Case("1 image in 40 unreadable", alter.with_unreadable_images, "dropped"),
        "gap": Case("No images for 0.5 s", alter.with_a_gap_in_images, "gap"),
        "samples": Case("Repeated, swapped and NaN samples", alter.with_damaged_samples, "dropped"),
        "50-hz": Case("IMU filtered to 50 Hz", alter.imu_filtered_to_50_hz),
        "50-hz-thinned": Case("IMU thinned to 50 Hz", alter.imu_thinned_to_50_hz, "vibration"),
        "clock+30": Case("Camera clock 30 ms ahead", alter.camera_clock_ahead(0.03), "offset"),
        "clock-30": Case("Camera clock 30 ms behind", alter.camera_clock_ahead(-0.03), "offset"),
        "clock+300": Case("Camera clock 0.3 s ahead", alter.camera_clock_ahead(0.3), "offset"),
        "vibration": Case("Vibration of 5 m/s² RMS", alter.with_strong_vibration),
        "zero-noise": Case("IMU noise given as zero", alter.with_zero_noise, "assumed"),
        "g": Case("Acceleration in g", alter.acceleration_in_g, "in g"),
        "degrees": Case("Gyro in degrees", alter.gyro_in_degrees, "degrees"),
        "no-stop": replace(stop, title="There and back", alteration=motion.there_and_back(0)),
        "stop": stop,
        "brisk": Case("Lift-off in 1 s (rendered)", motion.lift_off(1), clean="brisk"),
        "gentle": Case("Lift-off in 10 s (rendered)", motion.lift_off(10), clean="brisk"),
        "rest": Case("Straight on from rest (rendered)", motion.straight_start(1), clean="rest"),
        "steady": Case("Start at steady speed (rendered)", motion.straight_start(0), clean="rest"),
    }


def fly(copy: alter.Copy, alteration: alter.Alteration, use_server: bool = False) -> Result:
    """Make the altered recording in the copy's folder, and run it as `flock-slam run` does."""
    out = copy.folder / "out"
    recording = open_recording(alter.made(copy, alteration), copy.calibration)
    outcome = run_team([Flight("uav", recording)], out, use_server=use_server)
    poses = read_tum(trajectory_file(out, "uav", "final" if use_server else "odometry"))
    scored = copy.is_scored(poses.stamps_ns)
    error = ate([(Trajectory(poses.stamps_ns[scored], poses.poses[scored]), recording.truth)])
    share = len(poses) / len(recording.frame_stamps_ns)
    return Result(error.ate_m if error else float("inf"), share, outcome.summary["warnings"])


def verdict(case: Case, result: Result, clean: Result) -> str:
    if any("new trajectory" in warning for warning in result.warnings):
        return "missed: restarted"
    if not result.ate_m <= MOST_RATIO * clean.ate_m:
        return "missed"
    if case.warning:
        return "met, warns" if any(case.warning in w for w in result.warnings) else "no warning"
    return f"false alarm: {result.warnings[0]}" if result.warnings else "met"


def main() -> None:
    beside = Path(__file__).resolve().parents[2] / "shared/data"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("FLOCK_SLAM_DATA") or beside)
    parser.add_argument("--flight", default="MH_03_flight", help="a folder in DATA/euroc")
    parser.add_argument("--only", nargs="+", metavar="CASE", choices=cases(beside))
    parser.add_argument("--server", action="store_true", help="score the final map, not odometry")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for the recordings")
    options = parser.parse_args()
    known = cases(options.data)
    wanted = {each for name in options.only or known for each in (name, known[name].clean)}
    results, rows = {}, []
    for name, case in ((name, case) for name, case in known.items() if name in wanted):
        with TemporaryDirectory() as scratch:
            source = options.data / "euroc" / (case.flight or options.flight)
            copy = alter.Copy(source, (options.keep or Path(scratch)) / name)
            results[name] = result = fly(copy, case.alteration, options.server)
        ratio = result.ate_m / results[case.clean].ate_m
        figures = f"{result.posed_share:.0%}", f"{result.ate_m:.3f}", f"{ratio:.2f}"
        rows.append([f"`{name}`", case.title, *figures, verdict(case, result, results[case.clean])])
        print(*rows[-1], file=sys.stderr)
    header = ["Case", "Input", "Frames with a pose", "ATE, m", "÷ clean", "Target"]
    title = f"{options.flight}, {'final map' if options.server else 'odometry'}:"
    print(table(title, header, rows), end="")
    sys.exit(any(not row[-1].startswith("met") for row in rows))


if __name__ == "__main__":
    try:
        main()
    except (FlockError, OSError) as error:
        sys.exit(f"error: {error}")
