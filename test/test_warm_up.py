import subprocess
import sys

import pytest

SCRIPT = """
import sys
from pathlib import Path
from numba.core.dispatcher import Dispatcher
from flock_slam.agent.warm_up import warm_up as agent
from flock_slam.agent.visual.warm_up import warm_up_camera_only as camera_only
from flock_slam.server.warm_up import warm_up as server
from flock_slam.cli.main import main

def loaded():
    modules = [m for name, m in sys.modules.items() if name.startswith(PARTS)]
    kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
    return {f"{k.__name__}{signature}" for k in kernels for signature in k.signatures}

PARTS = tuple(f"flock_slam.{x}" for x in ("agent", "frontend", "server", "optim", "geometry"))
agent()
server()
before = loaded()
try:
    main()
finally:
    print("late:", sorted(loaded() - before))
"""


def test_no_kernel_is_compiled_or_loaded_in_flight(data, tmp_path):
    flights = [data / "euroc" / name for name in ("MH_01_flight", "MH_03_flight")]
    command = [sys.executable, "-c", SCRIPT, "run", *flights, "--duration", "7", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "1 merge" in done.stdout and done.stdout.splitlines()[-1] == "late: []"


@pytest.mark.parametrize("flags", [[], ["--no-imu"]])
def test_nor_with_two_cameras(data, tmp_path, flags):
    script = SCRIPT.replace("agent()", "camera_only()") if flags else SCRIPT
    part = ["--start", "5", "--duration", "3", "--cameras", "2", "--no-mesh", *flags]
    command = [sys.executable, "-c", script, "run", data / "euroc/MH_01_start", *part]
    done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "late: []"
