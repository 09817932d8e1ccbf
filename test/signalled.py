"""A signal at the worst moment: inside LLVM's callback, as a kernel is compiled or loaded."""

import os
import subprocess
import sys

SCRIPT = """
import signal, sys
from llvmlite.binding import ExecutionEngine
from flock_slam.geometry.arrays import kernel
from flock_slam.stops import tidy_stops

number, where = int(sys.argv[1]), sys.argv[2]
find, sent = ExecutionEngine._find_module_ptr, []

def signal_then_find(engine, pointer):  # both callbacks of LLVM's object cache call this
    if not sent:
        sent.append(number)
        signal.raise_signal(number)
    return find(engine, pointer)

@kernel
def twice(x):
    return 2 * x

@kernel
def thrice(x):
    return twice(x) + x

def work():
    if number:
        ExecutionEngine._find_module_ptr = signal_then_find
    try:
        print(thrice(1))
    finally:
        print("tidied", "after" if thrice.signatures else "before", "the kernel was ready")

signal.signal(signal.SIGINT, signal.SIG_IGN if where == "background" else signal.SIG_DFL)
if where == "node":
    from flock_slam.ros.common.loop import running

    with running("stopped", "", []) as loop:
        loop.prepare(work, lambda: None)
        print("went on")
else:
    with tidy_stops():
        work()
"""


def stopped(folder, number, where="command"):
    script = folder / "script.py"
    if not script.exists():
        script.write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, script, str(int(number)), where],
        capture_output=True,
        text=True,
        env={**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")},
    )
    return done.returncode, done.stdout + done.stderr
