"""Finding and installing Gazebo, with shell scripts in the place of `gz` and `micromamba`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flock_slam.gazebo.installation import VARIABLE, GazeboError, find_gazebo

ROOT = Path(__file__).parents[2]


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """The only folder on PATH, on a machine with no Gazebo."""
    for name in (VARIABLE, "MAMBA_EXE", "CONDA_EXE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path / "data"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


def install():
    """As `make gazebo` does, in a Python that has none of our libraries."""
    command = [sys.executable, "-S", "-m", "flock_slam.gazebo.installation"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "src")}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_with_no_gazebo_the_command_says_how_to_get_it(flock_slam, programs, tmp_path):
    refused = flock_slam("gazebo", "--out", tmp_path / "out", check=False)
    assert refused.returncode == 1 and refused.stderr.count("\n") == 1
    assert "Gazebo was not found; run `make gazebo`" in refused.stderr
    assert not (tmp_path / "out").exists()


def test_gazebo_classic_is_not_taken_for_it(programs):
    script(programs / "gz", "echo Invalid arguments")
    with pytest.raises(GazeboError, match="was not found"):
        find_gazebo(bindings=False)


def test_installing_needs_an_installer_and_uses_conda_forge_alone_and_once(programs, tmp_path):
    assert "needs micromamba, mamba or conda" in install().stderr
    made, log = tmp_path / "made", tmp_path / "asked"
    script(made / "bin" / "gz", "echo sim")
    script(made / "bin" / "python3", "echo ready")
    (tmp_path / "data" / "flock_slam").mkdir(parents=True)
    copy = shutil.which("cp", path=os.defpath)
    script(programs / "conda", f'echo "$@" >> {log}; {copy} -r {made} "$3"')
    for _ in range(2):
        assert install().stdout.endswith(f"ready: {tmp_path}/data/flock_slam/gazebo/bin/gz\n")
    (asked,) = log.read_text().splitlines()
    assert "--override-channels --channel conda-forge gz-sim" in asked


def test_a_folder_of_other_files_is_not_installed_into(programs, tmp_path, monkeypatch):
    script(programs / "micromamba", "exit 1")
    monkeypatch.setenv(VARIABLE, str(tmp_path))
    assert "holds other files" in install().stderr
