import os
import subprocess
import sys

from flock_slam import __version__


def test_version_is_the_packages(flock_slam):
    assert flock_slam("--version").stdout == f"flock-slam {__version__}\n"


def test_help_shows_examples_without_loading_the_numeric_libraries(flock_slam):
    done = flock_slam("run", "--help", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded and not loaded & {"numpy", "cv2", "numba", "rclpy"}
    assert "flock-slam run MH_01_easy" in done.stdout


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
