"""Fixtures for every test folder."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from flock_slam.threads import pin_threads

pin_threads()


@pytest.fixture(scope="session")
def unavailable():
    """Call with a reason when a test lacks something: a skip, but in CI a failure."""
    return pytest.fail if os.environ.get("CI") else pytest.skip


@pytest.fixture(scope="session")
def data(unavailable):
    """The folder of real recordings."""
    if os.environ.get("FLOCK_SLAM_DATA") == "none":
        pytest.skip("FLOCK_SLAM_DATA is none")
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("FLOCK_SLAM_DATA") or default).resolve()
    if not (folder / "euroc").is_dir():
        unavailable(f"no real recordings in {folder}; set FLOCK_SLAM_DATA")
    return folder


@pytest.fixture(scope="session")
def flock_slam():
    """Runs the command as a user would, and returns the finished process."""

    def run(*arguments, check=True, timeout=600, **options):
        command = [sys.executable, "-m", "flock_slam", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    return run
