import re
from dataclasses import replace

import numpy as np
import pytest

from flock_slam.agent.sensors.imu_stream import ImuStream
from flock_slam.agent.sensors.notices import Notices
from flock_slam.geometry.spectrum import band_spectra
from flock_slam.model.samples import ImuSamples
from flock_slam.recordings.clock.imu_order import without_steps
from flock_slam.recordings.recording import imu_of

MS = 1_000_000
INDEX = np.arange(1500)
TICKS_NS = 1_700_000_000_000_000_000 + 5 * MS * INDEX
RANDOM = np.random.default_rng(0)
VALUES = np.sin(np.outer(INDEX, [0.05, 0.07, 0.11, 0.13, 0.3, 0.5])) + RANDOM.normal(
    0, 0.01, (1500, 6)
)
TRUE = ImuSamples(TICKS_NS, VALUES[:, :3], VALUES[:, 3:])


def bursts(size, apart_ns):
    return TICKS_NS[np.minimum(INDEX // size * size + size - 1, 1499)] + INDEX % size * apart_ns


def queued(delays_ns):
    """Stamps on arrival through one queue, in which none overtakes another."""
    return np.maximum.accumulate(TICKS_NS + delays_ns.astype(int) - 20_000 * INDEX) + 20_000 * INDEX


def streamed(samples, batch=1):
    notices = Notices()
    stream = ImuStream(notices)
    for first in range(0, len(samples), batch):
        stream.add(samples[first : first + batch])
    assert (np.diff(stream.samples.stamps_ns) > 0).all()
    return stream, notices.take()


LATE = {
    "fours": bursts(4, 50_000),
    "pairs": bursts(2, 500_000),
    "twenties": bursts(20, 10_000),
    "one stamp a burst": bursts(5, 0),
    "jitter": queued(RANDOM.exponential(2 * MS, 1500)),
    "stalls": queued(30 * MS * (INDEX % 70 == 69)),
}


@pytest.mark.parametrize("batch", [1, 10, 1500])
@pytest.mark.parametrize("kind", LATE)
def test_late_stamps_return_to_their_ticks_with_one_warning(kind, batch):
    stream, warnings = streamed(replace(TRUE, stamps_ns=LATE[kind]), batch)
    errors_ns = np.abs(stream.samples.stamps_ns - TICKS_NS)[:-30]
    assert np.quantile(errors_ns, 0.95) < 0.8 * MS < np.quantile(LATE[kind] - TICKS_NS, 0.95)
    assert len(warnings) == 1 and "on arrival" in warnings[0] and stream.gap is None


def test_the_newest_sample_of_a_burst_is_placed_before_the_rest_has_come():
    stream, _ = streamed(replace(TRUE, stamps_ns=LATE["fours"])[:1001])
    assert abs(stream.samples.stamps_ns[-1] - TICKS_NS[1000]) < 0.5 * MS
    assert stream.given_ns(int(TICKS_NS[1001])) > LATE["fours"][1000]


def test_bursts_keep_the_gap_of_a_lost_burst():
    kept = (INDEX < 800) | (INDEX >= 808)
    stream, _ = streamed(replace(TRUE, stamps_ns=LATE["fours"])[kept], 10)
    assert np.abs(stream.samples.stamps_ns - TICKS_NS[kept]).max() < MS


@pytest.mark.parametrize(
    "samples",
    [
        TRUE,
        TRUE[RANDOM.random(1500) > 0.3],
        TRUE[INDEX % 5 != 4],
        TRUE[(INDEX < 800) | (INDEX >= 808)],
        TRUE[(INDEX < 800) | (INDEX >= 1000)],
        replace(TRUE, stamps_ns=np.sort([*TICKS_NS[:1350], *(TICKS_NS[:1350:9] + 1_300_000)])),
    ],
    ids=["clean", "lossy", "decimated", "short gap", "long gap", "samples put between"],
)
def test_true_stamps_are_left_alone(samples):
    stream, warnings = streamed(samples, 3)
    assert np.array_equal(stream.samples.stamps_ns, samples.stamps_ns) and not warnings


@pytest.mark.parametrize("step_ms", [17, 40, -27, -40])
def test_a_step_of_the_clock_is_taken_out(step_ms):
    stream, _ = streamed(replace(TRUE, stamps_ns=TICKS_NS + step_ms * MS * (INDEX >= 800)))
    assert np.array_equal(stream.samples.stamps_ns, TICKS_NS)
    assert stream.given_ns(int(TICKS_NS[-1])) == TICKS_NS[-1] + step_ms * MS


def test_samples_given_twice_or_overtaken_are_no_step():
    order = np.r_[:800, 790:900, 904:910, 900:904, 910:1500]
    stream, warnings = streamed(TRUE[order], 7)
    assert np.array_equal(stream.samples.stamps_ns, np.delete(TICKS_NS, np.r_[900:904]))
    assert not warnings


def test_a_recording_keeps_the_order_of_shared_stamps_and_of_a_step_back():
    for stamps_ns in (bursts(5, 0), TICKS_NS - 27 * MS * (INDEX >= 800)):
        stream, _ = streamed(imu_of(stamps_ns, VALUES, "imu", []), 10)
        assert np.array_equal(stream.samples.gyro, TRUE.gyro)
        assert np.abs(stream.samples.stamps_ns - TICKS_NS).max() < MS


def test_held_values_are_named_and_their_noise_is_read_at_its_true_density():
    noise = np.random.default_rng(1).normal(size=(1500, 3))[(INDEX * 63 // 200)]
    (warning,) = streamed(replace(TRUE, accel=noise), 10)[1]
    assert re.search("6[234] new values a second", warning)
    blocks = [band_spectra(TICKS_NS[:100], each) for each in noise.reshape(15, 100, 3)]
    powers = np.einsum("bii->b", np.mean([each[:3] for each in blocks], axis=0)) / 3
    assert np.allclose(63 * powers, 1, atol=0.25) and max(map(len, blocks)) < 6


def test_a_held_accelerometer_leaves_the_gyro_all_of_its_bands():
    gyro, accel = np.random.default_rng(1).normal(size=(2, 100, 3))
    held = accel[INDEX[:100] * 63 // 200]
    both, alone = (band_spectra(TICKS_NS[:100], x) for x in (np.hstack([gyro, held]), gyro))
    assert len(alone) == 6 and np.allclose(both[:, :3, :3], alone)
    assert np.allclose(both[-1, 3:, 3:], band_spectra(TICKS_NS[:100], held)[-1])


def test_a_recording_is_checked_with_its_steps_taken_out_and_its_losses_left():
    stepped = replace(TRUE, stamps_ns=TICKS_NS + 40 * MS * (INDEX >= 500))
    kept = (INDEX < 1200) | (INDEX >= 1208)
    assert np.array_equal(without_steps(stepped[kept]).stamps_ns, TICKS_NS[kept])
