"""The figures of docs/ranges.md. It needs the real recordings, and matplotlib for the plot."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()

import numpy as np  # noqa: E402
from ranges_cases import DATA, EXACT, Case, drawn_from, four_cars, one_car  # noqa: E402

from flock_slam.geometry.alignment import align_points  # noqa: E402
from flock_slam.geometry.lie import apply  # noqa: E402
from flock_slam.ranging.fusion import fuse  # noqa: E402
from flock_slam.recordings.formats.pyfg import read_pyfg  # noqa: E402
from flock_slam.sim.ranges import RangeErrors  # noqa: E402

WHITE = replace(EXACT, noise_m=0.1)
THESIS = RangeErrors()
THESIS_07 = RangeErrors(noise_m=0.1)  # as in its sweeps


def ate(paths, truth, with_scale=False):
    ours, true = np.concatenate([path.positions for path in paths]), np.concatenate(truth)
    T, scale = align_points(true, ours, with_scale)
    return float(np.sqrt(((apply(T, scale * ours) - true) ** 2).sum(axis=1).mean()))


def scores(make, seeds):
    """ATE for each seed: with no scale fitted, and with one."""
    found = []
    for case in map(make, range(seeds)):
        paths = fuse(case.problem).paths
        found.append([ate(paths, case.truth, with_scale) for with_scale in (False, True)])
    return np.array(found)


def row(label, make, seeds):
    plain, scaled = scores(make, seeds).T
    spread = f"{plain.min():.2f} to {plain.max():.2f}"
    print(f"| {label} | {np.median(plain):.3f} | {spread} | {np.median(scaled):.3f} |", flush=True)
    return float(np.median(plain))


def real(options):
    for name in ("tiers", "plaza2", "single_drone"):
        graph = read_pyfg(DATA / "uwb" / f"{name}.pyfg", [])
        case = Case(graph.problem, [poses[:, :3, 3] for poses in graph.truth])
        row(name, lambda seed, case=case: case, 1)


def team(options):
    cases = {
        "white noise of 0.1 m": (WHITE, False),
        "the thesis's errors, their mean given as `bias`": (THESIS, True),
        "the thesis's errors": (THESIS, False),
        "the thesis's errors, and a reach of 200 m": (replace(THESIS, max_range_m=200.0), False),
    }
    for label, kind in cases.items():
        row(f"KITTI 00, {label}", lambda seed, kind=kind: four_cars(seed, *kind), options.seeds)


def loop(options):
    alone = one_car(0, WHITE)
    print(f"odometry, scale fitted: {ate([alone.problem.tracks[0].path], alone.truth, True):.1f} m")
    cases = {
        "white noise of 0.1 m, no loop": (WHITE, False, False),
        "white noise of 0.1 m": (WHITE, True, False),
        "the thesis's errors, their mean given as `bias`": (THESIS_07, True, True),
        "the thesis's errors": (THESIS_07, True, False),
    }
    for label, kind in cases.items():
        row(f"KITTI 07, {label}", lambda seed, kind=kind: one_car(seed, *kind), options.seeds)


def obstructed(options):
    clear, blocked = (
        row(
            f"KITTI 07, {name}",
            lambda s, n=name: one_car(s, EXACT, spoil=drawn_from(n)),
            options.seeds,
        )
        for name in ("los", "nlos")
    )
    print(f"obstructed over clear: {blocked / clear:.2f}")


def sweeps(options):
    """The thesis's three, with no loop: figures 3.9, 3.12 and 3.13."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    kinds = {
        "Noise, m": ([0.1, 0.5, 1.0, 1.5, 2.0], lambda x: replace(EXACT, noise_m=x)),
        "Bias, as a multiple of the thesis's": (
            [0.0, 0.5, 1.0, 2.0],
            lambda x: replace(THESIS_07, pattern=x, walk_m=x * THESIS.walk_m),
        ),
        "Reach, m (share of the drive with ranges)": (
            [50, 80, 90, 100, 120, 150],
            lambda x: replace(THESIS_07, max_range_m=x),
        ),
    }
    figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    everything = len(one_car(0, WHITE).problem.spans)
    for panel, (title, (values, errors)) in zip(panels, kinds.items(), strict=True):
        found = [scores(lambda s, e=errors(x): one_car(s, e), options.seeds)[:, 0] for x in values]  # noqa: B008
        labels = [f"{x:g}" for x in values]
        if title.startswith("Reach"):
            shares = (len(one_car(0, errors(x)).problem.spans) / everything for x in values)
            labels = [f"{x}\n({share:.0%})" for x, share in zip(values, shares, strict=True)]
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter("{x:g}")
        else:
            panel.set_ylim(0, 1.05 * np.max(found))
        panel.boxplot(found, whis=(0, 100), medianprops={"color": "#2f8fe8", "linewidth": 2})
        panel.set_xticks(range(1, len(values) + 1), labels)
        panel.set(xlabel=title, ylabel="ATE, m")
        panel.grid(axis="y", color="#e1e5eb")
        print(title, dict(zip(values, np.median(found, axis=1).round(2).tolist(), strict=True)))
    figure.savefig(options.plot, dpi=90)


def link(options):
    """The `apart` scenario, rendered, over each kind of link."""
    from flock_slam.recordings.opening import open_recording
    from flock_slam.replay.ranged import Ranging
    from flock_slam.replay.run import Flight, run_team
    from flock_slam.sim.range_files import ranges_of
    from flock_slam.sim.scenario import read_scenario
    from flock_slam.sim.simulation import Simulation
    from flock_slam.sim.writing import write_flight

    simulation = Simulation(read_scenario("apart"))
    ranges, radios = ranges_of(simulation, list(simulation.flights))
    cases = {
        "no ranges": (None, True),
        "full link": (Ranging(ranges, radios), True),
        "thin link": (Ranging(ranges, radios, thin=True), True),
        "full link, no IMU": (Ranging(ranges, radios), False),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.rendered or Path(scratch)
        for name, flight in simulation.flights.items():
            if not (folder / name).exists():
                write_flight(simulation, flight, folder, jpeg=True)
        for label, (ranging, use_imu) in cases.items():
            flights = [
                Flight(n, open_recording(folder / n, use_imu=use_imu)) for n in simulation.flights
            ]
            outcome = run_team(flights, Path(scratch) / "out", ranging=ranging)
            agents = outcome.summary["agents"].values()
            sent = sum(each["bytes_up"] + each["bytes_down"] for each in agents)
            rate = sent / sum(each["duration_s"] for each in agents) / 1000
            errors = [f"{each.estimates['final'].ate_m:.3f}" for each in outcome.scores.teams]
            print(f"| {label} | {outcome.summary['maps']} | {''.join(errors)} | {rate:.2f} |")
            print(*outcome.summary["warnings"], sep="\n", flush=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (real, team, loop, obstructed, sweeps, link)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--plot", type=Path, default=Path("ranges_sweeps.png"))
    parser.add_argument("--rendered", type=Path, help="where the apart scenario's flights are kept")
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options)
