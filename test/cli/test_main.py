import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from flock_slam import __version__
from flock_slam.cli.main import app


def test_version_is_the_packages(flock_slam):
    assert flock_slam("--version").stdout == f"flock-slam {__version__}\n"


def test_help_shows_examples_without_loading_the_numeric_libraries(flock_slam):
    done = flock_slam("run", "--help", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "cv2", "numba", "rclpy"}
    assert "flock-slam run MH_01_easy" in done.stdout


@pytest.mark.parametrize("command", [[], ["pair"], ["pair", "stereo"], ["mesher"]])
def test_help_is_whole_though_other_commands_are_not_read(flock_slam, command):
    whole = CliRunner().invoke(app, [*command, "--help"], prog_name="flock-slam", terminal_width=78)
    shown = flock_slam(*command, "--help", env={**os.environ, "COLUMNS": "80"})
    assert shown.stdout == whole.stdout


def test_the_command_pins_the_libraries_to_one_thread():
    script = (
        "import atexit, os; from flock_slam.cli.main import main\n"
        "@atexit.register\n"
        "def show(): import cv2; print(cv2.getNumThreads(), os.environ['OPENBLAS_NUM_THREADS'])\n"
        "main()"
    )
    many = {**os.environ, "OPENBLAS_NUM_THREADS": "4", "OPENCV_FOR_THREADS_NUM": "4"}
    printed = subprocess.check_output([sys.executable, "-c", script, "--version"], env=many)
    assert printed.split()[-2:] == [b"1", b"1"]
