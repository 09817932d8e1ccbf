"""Fixtures for tests in a real Gazebo, on a network that reaches nobody else."""

import os

import pytest
from ros.harness import private_bench

from flock_slam.gazebo.installation import VARIABLE, GazeboError, find_gazebo


@pytest.fixture(scope="session")
def gazebo(unavailable):
    if os.environ.get(VARIABLE) == "none":
        pytest.skip(f"{VARIABLE} is none")
    try:
        return find_gazebo()
    except GazeboError as error:
        unavailable(str(error))


@pytest.fixture
def bench(tmp_path):
    with private_bench(tmp_path) as bench:
        yield bench
