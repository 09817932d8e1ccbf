"""Fixtures for tests over real DDS."""

import os

import pytest
from ros.harness import private_bench


@pytest.fixture
def bench(tmp_path):
    with private_bench(tmp_path) as bench:
        yield bench


@pytest.fixture(scope="session")
def hall(data):
    """The two real flights that overlap."""
    return data / "euroc" / "MH_01_flight", data / "euroc" / "MH_03_flight"


@pytest.fixture(scope="session")
def euroc_files(hall):
    """`--calibration` flags for the rig of those flights."""
    return [f"--calibration={hall[0]}/mav0/{sensor}/sensor.yaml" for sensor in ("cam0", "imu0")]


@pytest.fixture
def without(tmp_path):
    """Call with a package's name for a PYTHONPATH on which importing it fails."""

    def hide(package):
        folder = tmp_path / f"without_{package}"
        folder.mkdir(exist_ok=True)
        (folder / f"{package}.py").write_text(f"raise ImportError(\"No module named '{package}'\")")
        return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))

    return hide
