"""The cost of a command: CPU time, wall time and peak memory, its child processes included."""

import resource
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from flock_slam.model.errors import FlockError

YARDSTICK = Path(__file__).with_name("yardstick.py")
_POLL_S = 0.1
_YARDSTICK_FRAMES = 800  # longer flights are sampled, from their middle


class CommandError(FlockError):
    """A measured command could not start, or failed."""


@dataclass(frozen=True)
class Cost:
    """`memory_mb` sums each process's peak resident size. It is None where there is no /proc."""

    cpu_s: float
    wall_s: float
    memory_mb: float | None
    output: str


def measure(command: Sequence[object]) -> Cost:
    words, peaks_kb = list(map(str, command)), {}
    cpu_before_s, began_s = _children_cpu_s(), time.monotonic()
    with TemporaryFile("w+", errors="replace") as log:
        try:
            child = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        except OSError as error:
            raise CommandError(f"{words[0]}: {error.strerror}") from None
        with child:
            while child.returncode is None:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_S)
                peaks_kb |= _peaks_kb(child.pid)
        log.seek(0)
        output = log.read().strip()
    if child.returncode:
        last_line = output.rpartition("\n")[2]
        raise CommandError(f"{shlex.join(words)} ended with {child.returncode}: {last_line}")
    memory_mb = sum(peaks_kb.values()) * 1024 / 1e6 or None
    return Cost(_children_cpu_s() - cpu_before_s, time.monotonic() - began_s, memory_mb, output)


def yardstick_ms(script: Path, images: Sequence[Path]) -> float:
    """What `script RECORDING` prints for these images: its CPU milliseconds a frame."""
    first = max(0, (len(images) - _YARDSTICK_FRAMES) // 2)
    with TemporaryDirectory() as sample:
        folder = Path(sample) / "mav0/cam0/data"
        folder.mkdir(parents=True)
        for image in images[first : first + _YARDSTICK_FRAMES]:
            (folder / image.name).symlink_to(image.resolve())
        output = measure([sys.executable, script, sample]).output
    try:
        return float(output.rpartition("\n")[2])
    except ValueError:
        raise CommandError(f"{script} must print milliseconds a frame, not {output!r}") from None


def peak_mb(pid: int) -> float | None:
    """As `Cost.memory_mb`, for a process that is still running."""
    return sum(_peaks_kb(pid).values()) * 1024 / 1e6 or None


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _peaks_kb(pid: int) -> dict[int, int]:
    """The peak of a process and of each descendant. `ru_maxrss` would count our own memory."""
    peaks = {}
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                peaks[pid] = int(line.split()[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in children.read_text().split():
                peaks |= _peaks_kb(int(child))
    return peaks
