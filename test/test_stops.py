import signal
import subprocess
import sys

import pytest
from signalled import stopped


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_command_stops_without_finishing_the_compilation(tmp_path, number):
    assert stopped(tmp_path, number) == (128 + number, "tidied before the kernel was ready\n")


def test_a_command_stops_as_soon_as_a_cached_kernel_is_loaded(tmp_path):
    assert stopped(tmp_path, 0)[0] == 0
    assert stopped(tmp_path, signal.SIGINT) == (130, "tidied after the kernel was ready\n")


def test_a_background_job_still_ignores_ctrl_c(tmp_path):
    expected = "3\ntidied after the kernel was ready\n"
    assert stopped(tmp_path, signal.SIGINT, "background") == (0, expected)


def test_a_stop_is_not_lost_in_an_import_that_catches_everything(tmp_path):
    (tmp_path / "greedy.py").write_text(
        "import signal\ntry:\n    signal.raise_signal(signal.SIGTERM)\nexcept:\n    pass\n"
    )
    script = (
        "import time\nfrom flock_slam.stops import tidy_stops\n"
        "with tidy_stops():\n    import greedy\n    time.sleep(30)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 143
