import pytest

from flock_slam.ros.restarts import Restarts


@pytest.mark.parametrize(
    ("deaths", "restarted"),
    [
        ([(0, 100)], [False]),
        ([(1, 2)], [False]),  # it refused its arguments
        ([(-9, 2), (1, 2)], [True, True]),  # the dead one's port or lock may linger
        ([(1, 100)] * 20, [True] * 20),
        ([(-11, 2)] * 5, [True] * 4 + [False]),
        ([(-11, 2)] * 4 + [(-11, 100), (-11, 2)], [True] * 6),
    ],
)
def test_a_node_that_ran_is_restarted_unless_it_keeps_dying_at_once(deaths, restarted):
    restarts = Restarts()
    assert [restarts.allows(*each) for each in deaths] == restarted
