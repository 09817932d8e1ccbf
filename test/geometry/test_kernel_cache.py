import fcntl
import os
import signal
import subprocess
import sys

import pytest

CALLEE = """
from flock_slam.geometry.arrays import kernel
GAIN = {gain}
@kernel
def inner(x):
    return x + {offset}
"""
CALLER = """
from flock_slam.geometry.arrays import kernel
from callee import GAIN, inner
@kernel
def outer(x):
    return GAIN * inner(x)
"""
MAIN = "from caller import outer; print(outer(1), sum(outer.stats.cache_hits.values()))"


@pytest.mark.parametrize(
    ("gain", "offset", "expected"), [(2, 1, "4 1"), (2, 5, "12 0"), (3, 1, "6 0")]
)
def test_a_kernel_is_compiled_again_only_if_another_file_changed_it(
    tmp_path, gain, offset, expected
):
    def run(**values):
        (tmp_path / "callee.py").write_text(CALLEE.format(**values))
        path = os.pathsep.join(sys.path)
        options = {"cwd": tmp_path, "text": True, "env": os.environ | {"PYTHONPATH": path}}
        return subprocess.check_output([sys.executable, "-B", "-c", MAIN], **options).strip()

    (tmp_path / "caller.py").write_text(CALLER)
    assert run(gain=2, offset=1) == "4 0"
    assert run(gain=gain, offset=offset) == expected


TOGETHER = """
import sys
from numba.core import event
from flock_slam.geometry.kernel_cache import COMPILING
from flock_slam.stops import tidy_stops
from caller import outer

class Tell(event.Listener):
    def on_start(self, step):
        if step.kind == COMPILING:
            print("compiles", step.data, flush=True)
        elif "waiting" in step.data["name"] and not vars(self):
            self.told = print("waits", flush=True)
    def on_end(self, step):
        pass

event.register(COMPILING, Tell())
event.register("numba:run_pass", Tell())
with tidy_stops():
    print(outer(1))
"""


def test_of_processes_that_start_together_one_compiles_and_a_waiting_one_can_be_stopped(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(gain=2, offset=1))
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "__pycache__").mkdir()
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": ""}
    options = {"cwd": tmp_path, "text": True, "env": environment, "stdout": subprocess.PIPE}
    name = f"caller.outer-4.py{sys.version_info.major}{sys.version_info.minor}.lock"
    with open(tmp_path / "__pycache__" / name, "w") as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)  # so that all three find the cache empty
        stopped, *others = (
            subprocess.Popen([sys.executable, "-c", TOGETHER], **options) for _ in "abc"
        )
        assert [each.stdout.readline() for each in (stopped, *others)] == ["waits\n"] * 3
        stopped.send_signal(signal.SIGTERM)  # a background job ignores SIGINT
        assert stopped.wait(timeout=300) == 128 + signal.SIGTERM
    said = sorted(each.communicate(timeout=300)[0] for each in others)
    assert said == ["4\n", "compiles outer\ncompiles inner\n4\n"]
