"""What the benchmarks with targets share: options, recordings, and figures held to limits."""

import argparse
import os
import platform
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

from tables import processor

from flock_slam import __version__
from flock_slam.model.errors import FlockError

_SHARED = Path(__file__).resolve().parents[2] / "shared"
MISSED = "**missed**"
_Bench = TypeVar("_Bench")


def parser_of(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, data = parser.add_argument, os.environ.get("FLOCK_SLAM_DATA") or _SHARED / "data"
    add("--data", type=Path, default=data, metavar="DIR", help="holds euroc and euroc_motion")
    add("--config", type=Path, metavar="FILE", help="settings, as for flock-slam run")
    add("--duration", type=float, metavar="S", help="only the first seconds of each flight")
    return parser


def parse_parts(parser: argparse.ArgumentParser, parts: Mapping[str, object]) -> argparse.Namespace:
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default, all")
    options = parser.parse_intermixed_args()
    for part in set(options.parts) - set(parts):
        parser.error(f"no part {part}; choose from {', '.join(parts)}")
    if options.duration is not None and not options.duration >= 1:
        parser.error("--duration must be 1 s or more")
    options.parts = options.parts or list(parts)
    return options


def print_parts(
    options: argparse.Namespace,
    parts: Mapping[str, Callable[[_Bench], str]],
    bench_of: Callable[[argparse.Namespace, Path], _Bench],
) -> None:
    """The parts share one bench, which is given a scratch folder."""
    with TemporaryDirectory() as scratch:
        try:
            bench = bench_of(options, Path(scratch))
        except FlockError as error:
            sys.exit(f"error: {error}")
        _print_each(options, lambda part: parts[part](bench))


def _print_each(options: argparse.Namespace, table_of: Callable[[str], str]) -> None:
    """Print each part as it ends. A failed part or a missed target makes the exit status 1."""
    machine = f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    cut = f" Only the first {options.duration:g} s of each flight." if options.duration else ""
    print(f"flock_slam {__version__} on {machine}.{cut}\n", flush=True)
    short = []
    for part in options.parts:
        print(f"part: {part}", file=sys.stderr, flush=True)
        try:
            text = table_of(part)
            short += [part] * (MISSED in text)
        except FlockError as error:
            text = f"Failed: {part}: {error}\n\n"
            short.append(part)
        print(text, end="", flush=True)
    if short:
        sys.exit(f"error: failed, or missed a target: {', '.join(short)}")


def number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"


def at_most(value: float | None, limit: float, decimals: int) -> str:
    """A figure beside its target. One that could not be measured has missed it."""
    met = value is not None and value <= limit
    return f"{number(value, decimals)} (≤ {limit:g}{'' if met else ', ' + MISSED})"


def ratio(a: float | None, b: float | None) -> float | None:
    return a / b if a is not None and b else None
