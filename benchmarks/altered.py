"""Runs every case of a tool that alters a EuRoC flight, and prints what became of each as Markdown.

A case must end within 25% of the clean flight's final ATE, or with a message that names its cause.
The tool lists its cases when run alone, and with `NAME SOURCE TARGET` makes one and prints the
arguments for `flock-slam run`, one a line.
"""

import argparse
import json
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from tabulation import table

MOST_RATIO = 1.25
_COMMAND = (sys.executable, "-m", "flock_slam")
# For the cases whose names match: the words by which a message names their cause.
CAUSES = {
    "projector": "projector|dots",
    "_in_view": "vehicle|airframe|fixed to the image",
    "exposure": "exposure|brightness",
    "rolling_shutter": "rolling|readout",
    "repeated_images": "repeat|twice|same picture",
    "slow_camera": "images a second|slow",
    "burst|imu_pairs": "burst|on arrival",
    "jitter": "jitter|on arrival",
    "^clock_steps": "clock jumps",
    "imu_clock_steps": "clock (alone )?(jump|step)|stamps (jump|step)",
    "negated": "opposite sign",
    "clipped": "clip|knock",
    "slow_accelerometer": "accelerometer.*(held|new values)",
    "huge_noise": "noise",
    "rough_calibration": "calibrat",
    "rectified": "already rectified",
    "lever": "centimetres",
}


@dataclass(frozen=True)
class Result:
    """`ate_m` is None if the run was refused, or hung."""

    ate_m: float | None
    messages: list[str]
    hung: bool = False


def flown(arguments: list[str], source: Path, out: Path, patience_s: float) -> Result:
    command = [*_COMMAND, "run", *arguments, "--out", str(out)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=patience_s)
    except subprocess.TimeoutExpired:
        return Result(None, [], hung=True)
    messages = re.findall(r"(?m)^(?:warning|error): (.*)", done.stderr)
    messages = [re.sub(r"(agent )?agent0(: |, )|\S*/\S*: ", "", each) for each in messages]
    if done.returncode:
        return Result(None, [] if "Traceback" in done.stderr else messages)
    truth = [] if (out / "agent0/truth.tum").is_file() else ["--truth", str(source)]
    scored = subprocess.run([*_COMMAND, "eval", out, *truth, "--json"], capture_output=True)
    final = not scored.returncode and json.loads(scored.stdout)["agents"]["agent0"]["final"]
    return Result(final["ate_m"] if final else None, messages)


def row_of(name: str, result: Result, clean_m: float) -> list[str]:
    causes = [words for case, words in CAUSES.items() if re.search(case, name)]
    naming = [each for each in result.messages if any(re.search(c, each) for c in causes)]
    if result.ate_m is not None and result.ate_m <= MOST_RATIO * clean_m:
        verdict = "met"
    elif naming:
        verdict = "met: named"
    else:
        verdict = "**missed:** " + ("hangs" if result.hung else "its cause is not named")
    figures = ["-", "-"]
    if result.ate_m is not None:
        figures = [f"{result.ate_m:.3f}", f"{result.ate_m / clean_m:.2f}"]
    return [f"`{name}`", *figures, [*naming, *result.messages, ""][0].partition(";")[0], verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", type=Path, help="the Python program that makes the cases")
    parser.add_argument("flight", type=Path, help="a EuRoC folder with truth")
    parser.add_argument("--only", nargs="+", metavar="CASE")
    parser.add_argument("--patience", type=float, default=900, metavar="S", help="for one run")
    options = parser.parse_args()

    def ask_tool(*arguments: object) -> list[str]:
        command = [sys.executable, options.tool, *map(str, arguments)]
        return subprocess.check_output(command, text=True).splitlines()

    known = [line.split()[0] for line in ask_tool() if line.strip()]
    if unknown := set(options.only or ()) - set(known):
        parser.error(f"the tool has no case {min(unknown)}")
    rows, clean_m = [], 0.0
    for name in ["clean", *(options.only or known)]:
        with TemporaryDirectory() as scratch:
            flight = options.flight
            arguments = ask_tool(name, flight, Path(scratch, "in")) if rows else [str(flight)]
            result = flown(arguments, flight, Path(scratch, "out"), options.patience)
        if not (clean_m := clean_m or result.ate_m or 0.0):
            sys.exit(f"error: {flight} itself gives no score: {'; '.join(result.messages)}")
        rows.append(row_of(name, result, clean_m))
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Case", "Final ATE, m", "÷ clean", "Message", "Target"]
    print(table(f"{options.flight.name}, one run of each:", header, rows), end="")
    sys.exit(any(not row[-1].startswith("met") for row in rows))


if __name__ == "__main__":
    try:
        main()
    except (subprocess.CalledProcessError, OSError) as error:
        sys.exit(f"error: {error}")
