"""Reads each kind of table at its usual size and at ten times that, and prints what that costs.

Time and memory should grow no faster than the table, however its rows are made up.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from tabulation import table

from flock_slam.recordings.clock.jumps import mended_clocks
from flock_slam.recordings.formats.euroc import read_image_list, read_imu
from flock_slam.recordings.formats.imu import read_imu_rows
from flock_slam.recordings.formats.pyfg import read_pyfg
from flock_slam.recordings.formats.ranges import read_ranges
from flock_slam.recordings.table import read_stamps
from flock_slam.recordings.tum import read_tum

MOST_RATIO = 13.0  # ten, with room for sorting and for caches
_FIRST_NS = 1_403_636_623_863_555_583


def _ns(row: int) -> int:
    return _FIRST_NS + 5_000_000 * row


def _with_clocks(path: Path, warnings: list[str]) -> None:
    stamps_ns = read_imu_rows(path).stamps_ns
    mended_clocks((stamps_ns[::10], None), (stamps_ns, None), lambda rows: [])


# What each row holds, given its number and the count of rows, and the table's reader.
KINDS: dict[str, tuple[Callable[[int, int], str], Callable[[Path, list[str]], object]]] = {
    "IMU": (lambda i, _: f"{_ns(i)},0.01,-0.02,0.{i},0.1,0.2,9.81", read_imu),
    "IMU under as many title lines": (
        lambda i, rows: f"# note {i}" if 2 * i < rows else f"{_ns(i)},0.1,0,0,0,0,9.81",
        read_imu,
    ),
    "IMU with a gap every second": (
        lambda i, _: f"{_ns(i + i // 200 * 100)},0.1,0,0,0,0,9.81",
        _with_clocks,
    ),
    "Images": (lambda i, _: f"{_ns(i)},{_ns(i)}.png", read_image_list),
    "Stamps": (lambda i, _: f"{i},{_ns(i)}", lambda path, _: read_stamps(path)),
    "TUM poses": (lambda i, _: f"{i / 200} {i / 99} 0.5 1 0 0 0 1", read_tum),
    "Ranges": (lambda i, _: f"{i / 200},red,a{i % 4},7.5", read_ranges),
    "Ranges to ever new radios": (lambda i, _: f"{i / 200},red,a{i // 4},7.5", read_ranges),
    "Pose graph with many landmarks": (
        lambda i, _: f"VERTEX_XY L{i} 0 0" if i % 10 else f"VERTEX_SE2 {i} A{i} 0 0 0",
        read_pyfg,
    ),
}


def cost(read: Callable[[Path, list[str]], object], path: Path) -> tuple[float, float]:
    """CPU seconds, the least of three readings, and the peak of memory in MB."""
    times_s = []
    for _ in range(3):
        began_s = time.process_time()
        read(path, [])
        times_s.append(time.process_time() - began_s)
    tracemalloc.start()
    read(path, [])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times_s), peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=12_000, help="usual; a minute of an IMU")
    usual, rows = parser.parse_args().rows, []
    with TemporaryDirectory() as scratch:
        for name, (line, read) in KINDS.items():
            costs = []
            for count in (usual, 10 * usual):
                path = Path(scratch, "table")
                path.write_text("".join(f"{line(row, count)}\n" for row in range(count)))
                costs.append(cost(read, path))
            ratios = [large / small for small, large in zip(*costs, strict=True)]
            verdict = "met" if max(ratios) <= MOST_RATIO else "**missed**"
            figures = f"{costs[0][0]:.3f}", f"{costs[0][1]:.1f}", *(f"{r:.1f}" for r in ratios)
            rows.append([name, *figures, verdict])
    header = ["Table", "CPU, s", "Memory, MB", "Tenfold: CPU ×", "Memory ×", "Target"]
    print(table(f"{usual:,} rows, and ten times as many:", header, rows), end="")
    raise SystemExit(any(row[-1] != "met" for row in rows))


if __name__ == "__main__":
    main()
