"""Variable-baseline stereo in closed loop, on rendered images: every figure of docs/stereo.md.

python benchmarks/stereo.py --out out/stereo              # all cases: half an hour of CPU
python benchmarks/stereo.py --out out/stereo climb peer-lost

Each case is kept in --out as JSON. The tables and the plot are made from all that are there, and
the exit status is 1 if one of those misses a target.
"""

import argparse
import json
import os
import sys
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import numpy as np
from stereo_admm import disturbed, solve_apart, solve_centrally, worst_gap_m
from stereo_figures import plot, show_tables

from flock_slam.agent.agent import Agent
from flock_slam.model.ranges import Radios
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.pair.stereo.settings import StereoSettings
from flock_slam.pair.stereo.warm_up import warm_up
from flock_slam.ranging.poses import poses_between
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.radio import LinkFaults
from flock_slam.replay.stereo import PairRun
from flock_slam.replay.stereo_recorded import RecordedCraft, RecordedPair
from flock_slam.report.drift import drift_of
from flock_slam.sim.missions import plan_mission
from flock_slam.sim.pair_flight import PAPER_RANGES, RIG, START_NS, PairFlight
from flock_slam.sim.ranges import simulate_ranges

POOR_LINK = LinkFaults(loss=0.1, delay_s=0.1)
CHECK_EVERY = 203  # frames between comparisons with the central solution; no multiple of a slot
ROUNDS = 8  # a second's worth


@dataclass(frozen=True)
class Case:
    mission: str
    seed: int = 0
    baseline_m: float = 0.0
    faults: LinkFaults | None = None
    duration_s: float | None = None
    compare: bool = False  # with a monocular agent on the leader's sensors, and a central solver


CASES = {
    "climb": Case("climb", compare=True),
    "climb-fixed": Case("climb", baseline_m=2.0),
    "climb-poor-link": Case("climb", faults=POOR_LINK),
    "explore-1": Case("explore", 1, compare=True),
    "explore-1-fixed": Case("explore", 1, baseline_m=2.0),
    "explore-1-poor-link": Case("explore", 1, faults=POOR_LINK),
    "explore-2": Case("explore", 2, compare=True),
    "explore-2-fixed": Case("explore", 2, baseline_m=2.0),
    "peer-lost": Case("explore", 1, faults=LinkFaults(outages=((30.0, 20.0),)), duration_s=65.0),
}
REAL = {"real-MH_01": ("MH_01_flight", 2.0), "real-MH_03": ("MH_03_flight", 1.0)}


def fly(case):
    flight = PairFlight(plan_mission(case.mission, case.seed), case.seed, case.duration_s)
    run = PairRun(flight, StereoSettings(baseline_m=case.baseline_m), case.faults)
    alone, odometry, frozen = Agent("alone", RIG, AgentSettings()), {}, []
    while stepped := run.step():
        member, imu, frame = stepped
        if case.compare and member is run.members[0]:
            alone.add_imu(imu)
            if output := alone.process(frame):
                odometry.setdefault(output.run_id, []).append(output.odometry)
        elif case.compare and member.log.frames % CHECK_EVERY == 0:
            frozen.append([deepcopy(each.uav.mapper.window) for each in run.members])
    logs = run.finish()
    result = figures_of(logs)
    if case.compare:
        longest = max(odometry.values(), key=len)
        stamps_ns, poses = zip(*((each.stamp_ns, each.T_odom_imu) for each in longest), strict=True)
        result["alone"] = scores_of(Trajectory(np.array(stamps_ns), np.array(poses)), logs[0].truth)
        result["alone"]["restarts"] = len(odometry) - 1
        result["admm"] = admm_gaps(frozen)
    if case.faults and case.faults.outages:
        result["holds"] = [hold_of(log, *case.faults.outages[0]) for log in logs]
    return result


def replay_real(folder, lead_s):
    """A real flight as both UAVs, one `lead_s` ahead of the other, with ranges from its truth."""
    first, lead_ns = open_recording(folder), round(lead_s * NS_PER_S)
    ahead = open_recording(folder, start_s=lead_s)
    second = replace(
        ahead,
        imu=replace(ahead.imu, stamps_ns=ahead.imu.stamps_ns - lead_ns),
        truth=replace(ahead.truth, stamps_ns=ahead.truth.stamps_ns - lead_ns),
        frame_stamps_ns=ahead.frame_stamps_ns - lead_ns,
        read_images=lambda stamps_ns: ahead.read_images(stamps_ns + lead_ns),
    )
    first = replace(first, frame_stamps_ns=first.frame_stamps_ns[: len(second.frame_stamps_ns)])
    ranges = simulate_ranges({"a": first.truth, "b": second.truth}, Radios(), PAPER_RANGES, 60.0)
    craft = [RecordedCraft(name, each, np.zeros(3)) for name, each in (("a", first), ("b", second))]
    return figures_of(PairRun(RecordedPair(craft, ranges, "ranges"), StereoSettings()).finish())


def figures_of(logs):
    return {
        "uavs": [
            scores_of(log.live, log.truth) | {"posed": len(log.poses) / log.frames} for log in logs
        ],
        "kB_s": sum(log.bytes_sent / log.seconds for log in logs) / 1000,
        "core_share": max(sum(log.cpu_s.values()) / log.seconds for log in logs),
        "least_apart_m": least_apart_m(logs),
        "warnings": [warning for log in logs for warning in log.warnings],
    }


def scores_of(estimate, truth):
    drift = drift_of(estimate, truth)
    figures = {key: getattr(drift, key) for key in ("flown_m", "mean", "scale_error", "ate_m")}
    return figures | {
        "heights_m": list(drift.true_heights_m[::5]),
        "drifts": list(drift.drifts[::5]),
    }


def least_apart_m(logs):
    a, b = (poses_between(log.truth, logs[0].live.stamps_ns)[:, :3, 3] for log in logs)
    return float(np.linalg.norm(a - b, axis=1).min())


def admm_gaps(frozen):
    """For each frozen pair of windows: depth, then the gap in flight, disturbed, and re-solved."""
    starts = [disturbed(pair) for pair in frozen]
    rows = []
    for pair, start, end in zip(frozen, starts, solve_apart(starts, ROUNDS, 0.1), strict=True):
        central = solve_centrally(pair)
        rows.append(
            [pair[0].depth_m(), *(worst_gap_m(each, central) for each in (pair, start, end))]
        )
    return rows


def hold_of(log, start_s, seconds):
    """When the UAV went on alone and paired again, and how far it truly strayed while it held."""
    times_s = (np.array(log.stamps_ns) - START_NS) / NS_PER_S
    alone_s = times_s[(np.array(log.baselines_m) == 0) & (times_s > start_s)]
    true_s = (log.truth.stamps_ns - START_NS) / NS_PER_S
    held = log.truth.positions[(true_s > alone_s[0] + 4.0) & (true_s < alone_s[-1])]
    return {
        "noticed_s": alone_s[0] - start_s,
        "rejoined_s": alone_s[-1] - start_s - seconds,
        "longest_gap_s": float(np.diff(times_s).max()),
        "strayed_m": float(np.linalg.norm(held - held.mean(axis=0), axis=1).max()),
        "said_so": any("goes on alone" in warning for warning in log.warnings),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "cases", nargs="*", help=f"of {', '.join(CASES | REAL)}; by default, those not yet in --out"
    )
    parser.add_argument("--out", type=Path, required=True)
    data = os.environ.get("FLOCK_SLAM_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=data, help="holds euroc/, for the real cases")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES | REAL):
        parser.error(f"there is no case {min(unknown)}")
    options.out.mkdir(parents=True, exist_ok=True)
    files = {name: options.out / f"{name}.json" for name in CASES | REAL}
    warm_up()
    for name in options.cases or [name for name, file in files.items() if not file.exists()]:
        print(f"flying {name}", flush=True)
        if name in REAL:
            result = replay_real(options.data / "euroc" / REAL[name][0], REAL[name][1])
        else:
            result = fly(CASES[name])
        files[name].write_text(json.dumps(result))
    results = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    missed = show_tables(results)
    plot(results, options.out / "stereo.png")
    sys.exit(f"missed: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
