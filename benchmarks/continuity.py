"""Print how the odometry begins, rests and goes on with no sight, as Markdown.

parts:
  lift-off  rendered: a gentle lift-off, then a turn on the spot
  pauses    real: EuRoC from its beginning, with no images for 8 to 9 s at rest; needs --recordings
  darkness  real: the two flights, whole and with black images
"""

import argparse
import shutil
from pathlib import Path

import cv2
import numpy as np
from alterations import Copy
from gentle_flights import lift_off_and_turn
from parts import at_most, number, parse_parts, parser_of, print_parts
from tabulation import table
from trials import Trial, run_ours

from flock_slam.model.samples import NS_PER_S
from flock_slam.recordings.tum import read_tum

_HEADER = ["Case", "First pose, s", "Frames in final.tum", "Restarts", "Odometry, m", "Final, m"]
_DARK_FROM_S, _DARK_S = 12.0, 3.0


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.made, self.out = options, scratch / "made", scratch / "out"

    def fly(self, case: str, recording: Path, *flags: object) -> Trial:
        given = self.options
        flags += ("--config", given.config) if given.config else ()
        flags += ("--duration", given.duration) if given.duration else ()
        shutil.rmtree(self.out, ignore_errors=True)
        trial = run_ours(case, {"uav": recording}, self.out, flags, None)
        shutil.rmtree(self.made, ignore_errors=True)
        return trial

    def row(self, case: str, recording: Path, limit_m: float | None = None) -> list:
        trial = self.fly(case, recording)
        odometry, final = (read_tum(self.out / f"uav/{kind}.tum") for kind in ("odometry", "final"))
        errors = [trial.errors[kind].ate_m for kind in ("odometry", "final")]
        return [
            case,
            number((odometry.stamps_ns[0] - final.stamps_ns[0]) / NS_PER_S, 2),
            f"{len(final) / trial.total('frames'):.1%}",
            at_most(len(trial.summary["agents"]["uav"]["runs"]) - 1, 0, 0),
            *(at_most(each, limit_m, 3) if limit_m else number(each, 3) for each in errors),
        ]


def lift_off(bench: Bench) -> str:
    rows = []
    for rig in ("rotors", "euroc"):
        for speed in (0.1, 0.3):
            case = f"{rig} rig, {speed} m/s"
            trial = bench.fly(case, lift_off_and_turn(bench.made, speed, rig), "--no-server")
            agent = trial.summary["agents"]["uav"]
            rows.append(
                [
                    case,
                    at_most(len(agent["runs"]) - 1, 0, 0),
                    at_most(trial.errors["odometry"].ate_m, 0.05, 3),
                    at_most(abs(1000 * agent["time_offset_s"]), 5, 1),
                    at_most(sum("time offset" in each for each in trial.summary["warnings"]), 0, 0),
                ]
            )
    header = ["Case", "Restarts", "Odometry, m", "Time offset's error, ms", "Warnings of an offset"]
    return table("### Lift-off and a turn on the spot, rendered images", header, rows)


def pauses(bench: Bench) -> str:
    if (folder := bench.options.recordings) is None:
        return "Not run: pauses needs --recordings.\n\n"
    limits_m = {"MH_01_first80s": 0.02, "MH_03_first45s": None}
    rows = [bench.row(name, folder / name, limit_m) for name, limit_m in limits_m.items()]
    return table("### No images while at rest, real images", _HEADER, rows)


def darkness(bench: Bench) -> str:
    rows = []
    for name in ("MH_01_flight", "MH_03_flight"):
        source = bench.options.data / "euroc" / name
        rows.append(bench.row(name, source))
        dark = _darkened(Copy(source, bench.made), _DARK_S)
        rows.append(bench.row(f"{name}, {_DARK_S:g} s black", dark))
    return table("### Darkness in flight, real images", _HEADER, rows)


def _darkened(copy: Copy, seconds: float) -> Path:
    camera, black = copy.rig.cameras[0].camera, copy.folder.with_name("black.png")
    cv2.imwrite(str(black), np.zeros((camera.height, camera.width), np.uint8))
    from_ns = copy.images[0][0] + _DARK_FROM_S * NS_PER_S
    copy.images = [
        (t, black if 0 <= t - from_ns < seconds * NS_PER_S else file) for t, file in copy.images
    ]
    return copy.save()


PARTS = {"lift-off": lift_off, "pauses": pauses, "darkness": darkness}


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument(
        "--recordings", type=Path, metavar="DIR", help="holds MH_01_first80s and MH_03_first45s"
    )
    print_parts(parse_parts(parser, PARTS), PARTS, Bench)


if __name__ == "__main__":
    main()
