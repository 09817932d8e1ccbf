import pytest
from stereo_pair import true_run


@pytest.fixture(scope="session")
def flown():
    """Ten seconds of a pair that forms at 50 m and sets off. Tests must not change it."""
    run, _, _ = true_run(seconds=10.0)
    run.finish()
    return run


@pytest.fixture
def windows(flown):
    from copy import deepcopy

    return [deepcopy(member.uav.mapper.window) for member in flown.members]
