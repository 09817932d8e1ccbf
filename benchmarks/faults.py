"""The two real flights, whole, under each fault of the link and the store.

    python benchmarks/faults.py DATA [CASE...]

DATA holds euroc/MH_01_flight and euroc/MH_03_flight. A CASE is any part of a row's name. The rows
over DDS need ROS 2, and some of them root. It exits with 1 if a row misses its target: one map, no
keyframe missing from the map file, and a team ATE within 25% of the clean run's.
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import mishaps  # noqa: E402
from ros import outings  # noqa: E402
from ros.air import NoNamespaces  # noqa: E402
from ros.harness import private_bench  # noqa: E402

from flock_slam.replay.run import LinkFaults, Radio  # noqa: E402

MARGIN = 1.25


def replay(data, out, black_s=None, **options):
    red, blue = mishaps.flights(data)
    if black_s is not None:
        red = mishaps.blacked_out(red, black_s, 2.0)
    return mishaps.replayed(data, out, [red, blue], **options)[1]


def link(**faults):
    return partial(replay, radio=Radio(LinkFaults(**faults)))


def dds(outing, **options):
    def fly(data, out):
        with private_bench(out) as bench:
            return outing(bench, data, **options)

    return fly


CASES = {
    "run: clean": replay,
    "run: 30% loss": link(loss=0.3),
    "run: 300 ms delay": link(delay_s=0.3),
    "run: 20 s outage": link(outages=((5, 20),)),
    "run: all three": link(loss=0.3, delay_s=0.3, outages=((5, 20),)),
    "run: no link until after landing": link(outages=((0, 60),)),
    "run: repeated and reordered": partial(replay, radio=mishaps.Shuffling()),
    "run: a spoilt copy of every message": partial(replay, radio=mishaps.Garbling()),
    "run: optimiser killed 3 times": partial(
        replay, progress=mishaps.optimiser_killer(200, 600, 1000)
    ),
    "run: 2 s of black frames": partial(replay, black_s=5.0),
    "DDS: clean": dds(outings.clean),
    "DDS: 20 s partition": dds(outings.bad_link, partition_s=20),
    "DDS: 30% loss, 300 ms delay": dds(outings.bad_link, loss=0.3, delay_s=0.3),
    "DDS: all three": dds(outings.bad_link, loss=0.3, delay_s=0.3, partition_s=20),
    "DDS: server started after landing": dds(outings.late_server),
    "DDS: server killed 3 times": dds(outings.killed_server),
    "DDS: disk full for 10 s": dds(outings.full_disk),
    "DDS: an agent reboots": dds(outings.rebooted_agent),
    "DDS: two agents of one name": dds(outings.twins),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*")
    arguments = parser.parse_args()
    print("| Fault | Maps | Runs | Keyframes | Lost | Team ATE, m | Of clean | Target |")
    print("|---|---|---|---|---|---|---|---|")
    clean_m, missed = None, False
    for name, fly in CASES.items():
        if clean_m and arguments.cases and not any(part in name for part in arguments.cases):
            continue
        with tempfile.TemporaryDirectory() as folder:
            try:
                v = fly(arguments.data.resolve(), Path(folder))
            except (ImportError, NoNamespaces) as error:
                print(f"| {name} | not run: {error} |", flush=True)
                continue
        clean_m = clean_m or v.ate_m
        met = v.maps == 1 and v.keyframes_lost == 0 and v.ate_m <= MARGIN * clean_m
        missed |= not met
        print(
            f"| {name} | {v.maps} | {v.runs} | {v.keyframes} | {v.keyframes_lost} | "
            f"{v.ate_m:.3f} | {v.ate_m / clean_m:.2f} | {'met' if met else 'missed'} |",
            flush=True,
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
