"""A workspace as colcon and install_ros.sh leave it, around a stand-in for its Python."""

import os
import runpy
import shutil
import subprocess
import sys
from importlib.metadata import requires
from pathlib import Path

import pytest
import setuptools

import flock_slam
from flock_slam.launcher import workspace_python

CHECKOUT = Path(__file__).parents[1]
BUILT = "install/flock_slam/lib/python3.12/site-packages"


@pytest.fixture
def workspace(tmp_path):
    python = tmp_path / ".flock_slam/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text('#!/bin/sh\necho "$0" "$@"\n')
    python.chmod(0o755)
    for folder in (BUILT, "build/flock_slam/src", "src/flock_slam/src"):
        (tmp_path / folder / "flock_slam").mkdir(parents=True)
    for name in ("__init__.py", "aliases.py", "launcher.py"):
        shutil.copy(CHECKOUT / "src/flock_slam" / name, tmp_path / BUILT / "flock_slam")
    return tmp_path


def ros2_run(executable, path):
    """In a Python that has no library at all."""
    command = [sys.executable, "-S", CHECKOUT / "scripts" / executable, "--name", "uav1"]
    environment = os.environ | {"PYTHONPATH": str(path)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_a_built_node_moves_to_the_workspaces_environment(workspace):
    python = workspace / ".flock_slam/bin/python"
    assert ros2_run("px4", workspace / BUILT).stdout == f"{python} -m flock_slam px4 --name uav1\n"
    assert workspace_python(workspace / "build/flock_slam/src/flock_slam") == python
    assert workspace_python(workspace / "src/flock_slam/src/flock_slam") is None


def test_with_no_libraries_it_says_how_to_get_them():
    (line,) = ros2_run("agent", CHECKOUT / "src").stderr.splitlines()
    assert "lacks typer" in line and "install_ros.sh" in line


def test_the_setuptools_of_ubuntu_22_04_gets_the_version_the_libraries_and_the_command(monkeypatch):
    given = {}
    monkeypatch.setattr(setuptools, "__version__", "59.6.0")
    monkeypatch.setattr(setuptools, "setup", lambda **values: given.update(values))
    monkeypatch.chdir(CHECKOUT)
    runpy.run_path("setup.py")
    needed = [each.replace('"', "'") for each in requires("flock_slam") if "extra ==" not in each]
    assert given["version"] == flock_slam.__version__ and given["install_requires"] == needed
    assert given["entry_points"] == {"console_scripts": ["flock-slam = flock_slam.launcher:main"]}
