import numpy as np
import pytest

from flock_slam.ros.px4.relay import Relay

MS = 10**6


def tracking(rate_hz=50.0):
    relay = Relay(rate_hz)
    relay.note_status("tracking", 0, True)
    return relay


def counters(relay, from_ms, to_ms):
    """The reset counters of what is sent of level samples at 200 Hz."""
    stamps = range(from_ms * MS, to_ms * MS, 5 * MS)
    return {relay.reset_counter for each in stamps if relay.admits(each, 0.0, 0.0)}


@pytest.mark.parametrize(("imu_hz", "rate_hz"), [(200, 50), (200, 30), (250, 100), (100, 100)])
def test_the_rate_is_the_set_one_whatever_the_imus(imu_hz, rate_hz):
    relay, jitter = tracking(rate_hz), np.random.default_rng(0).normal(0, 2e-4, 10 * imu_hz)
    stamps = (1e9 * (1 + np.arange(10 * imu_hz) / imu_hz + jitter)).astype(int)
    sent = [each for each in stamps.tolist() if relay.admits(each, 0.0, 0.0)]
    assert len(sent) == pytest.approx(10 * rate_hz, rel=0.01)
    assert np.diff(sent).max() < 1e9 * (1 / rate_hz + 1.3 / imu_hz)


def test_each_break_counts_once_and_coasting_is_none():
    relay = tracking()
    assert counters(relay, 0, 100) == {0}
    relay.note_status("coasting", 0, True)
    assert counters(relay, 100, 200) == {0} and relay.quality == 10
    relay.note_status("lost", 1, True)
    assert counters(relay, 200, 300) == set()
    relay.note_status("tracking", 1, True)
    assert counters(relay, 2000, 2100) == {1} and relay.quality == 100
    relay.note_status("starting", 0, True)  # a reset, or a new process, counts from 0 again
    relay.note_status("tracking", 0, True)
    assert counters(relay, 2100, 2200) == {2}
    assert counters(relay, 5000, 5100) == {3}  # before any status tells of it
    assert counters(relay, 0, 100) == {4}
    relay.reset_counter = 255
    assert counters(relay, 9000, 9100) == {0}


def test_nothing_is_sent_of_a_body_on_its_side_or_with_no_scale():
    relay = tracking()
    assert not relay.admits(0, 0.0, 0.7) and relay.tilted
    assert relay.admits(5 * MS, 0.1, 0.0) and relay.admits(25 * MS, 0.0, 0.7)  # a manoeuvre
    relay.note_status("tracking", 0, False)
    assert counters(relay, 30, 200) == set()
