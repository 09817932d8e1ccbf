import pytest

from flock_slam.ros.common.clock import JumpWatch, SteadyClock

S, START = 10**9, 400 * 10**15


@pytest.mark.parametrize("step_ns", [315 * 10**15, -1_013_000_000, 300_000_000])
def test_a_step_of_this_computers_clock_is_taken_out_of_the_streams_that_make_it(step_ns):
    said, skew_ns = [], [START]
    clock = SteadyClock(said.append, lambda: skew_ns[0])
    for tick in range(40):
        skew_ns[0] = START + step_ns * (tick >= 20)
        now_ns = START + tick * S // 20
        assert clock.steady("imu", now_ns + step_ns * (tick >= 20)) == now_ns
        assert clock.steady("image", now_ns + step_ns * (tick >= 23)) == now_ns  # were queued
        assert clock.steady("other computer", now_ns) == now_ns
    assert clock.step_ns == step_ns and len(said) == 1 and "no time was lost" in said[0]


@pytest.mark.parametrize(
    ("stream", "steps_s", "jump"),
    [
        ("imu", [3.15e8], "jumped forward by 10.0 years"),
        ("imu", [-5], "went back in time by 5 s"),
        ("imu", [-0.5, -0.495, -0.49], "went back in time by 0.49 s"),
        ("imu", [-0.5, 0.005, -0.4, -0.3], None),  # late samples
        ("image", [4000], None),  # a pause, while the IMU went on
    ],
)
def test_any_other_jump_ends_the_run(stream, steps_s, jump):
    watch, newest_ns = JumpWatch(), {"imu": START, "image": START}
    found = [watch.jump_in(stream, START + round(S * each), newest_ns) for each in steps_s]
    assert found == [None] * (len(steps_s) - 1) + [jump]
