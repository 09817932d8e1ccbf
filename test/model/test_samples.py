import numpy as np
import pytest

from flock_slam import FlockError, ImuSamples


def test_one_sample_or_lists_become_arrays():
    one, two = (
        ImuSamples(5, (0, 0, 1), [0, 0, 9.8]),
        ImuSamples([6, 7], [[0] * 3] * 2, np.ones((2, 3))),
    )
    joined = one.extended(two).extended(ImuSamples([], [], []))
    assert joined.stamps_ns.tolist() == [5, 6, 7] and joined.accel[:, 2].tolist() == [9.8, 1, 1]


@pytest.mark.parametrize(
    ("stamps", "gyro", "fault"),
    [(12.5, [0, 0, 0], "integer nanoseconds"), ([1, 2], [[0, 0]] * 3, r"shape \(3, 2\)")],
)
def test_samples_that_cannot_be_meant_are_named(stamps, gyro, fault):
    with pytest.raises(FlockError, match=fault):
        ImuSamples(stamps, gyro, gyro)
