import numpy as np
import pytest

from flock_slam.recordings.clock.pairing import Pairing, paired_rows

MS = 1_000_000
TICKS_NS = 10**12 + 50 * MS * np.arange(40)


def live(streams, delays_ms, riders=0):
    """Each frame's rows, and how long after its stamp it came, with images fed as they arrive."""
    pairing, frames = Pairing(len(streams) - riders, riders), []
    arrivals = sorted(
        (stamp_ns + delay_ms * MS, stream, stamp_ns, row)
        for stream, (stamps_ns, delay_ms) in enumerate(zip(streams, delays_ms, strict=True))
        for row, stamp_ns in enumerate(stamps_ns.tolist())
    )
    for now_ns, *image in arrivals:
        frames += [(each.images, (now_ns - each.stamp_ns) / MS) for each in pairing.add(*image)]
    return frames + [(each.images, np.nan) for each in pairing.flush()]


@pytest.mark.parametrize("delays_ms", [(0, 0), (0, 120), (120, 0)])
def test_jittered_stamps_are_paired_whichever_camera_arrives_first(delays_ms):
    right_ns = TICKS_NS + np.random.default_rng(0).integers(-7 * MS, 7 * MS, 40)
    frames = live([TICKS_NS, right_ns], delays_ms)
    assert [rows for rows, _ in frames] == [(i, i) for i in range(40)]
    assert max(late_ms for _, late_ms in frames) < max(delays_ms) + 8


@pytest.mark.parametrize("stops", [0, 1])
def test_a_camera_that_stops_holds_the_other_up_only_once(stops):
    streams = [TICKS_NS, TICKS_NS + MS]
    streams[stops] = np.delete(streams[stops], range(10, 30))
    frames = live(streams, (0, 0))
    assert [rows[1 - stops] for rows, _ in frames] == list(range(40))
    assert [rows[stops] for rows, _ in frames[10:30]] == [None] * 20
    assert [rows[stops] for rows, _ in frames[31:]] == list(range(11, 20))
    assert max(late_ms for _, late_ms in frames[16:30]) < 2


def test_frames_are_the_union_but_a_faster_camera_adds_none():
    left_ns, right_ns = np.delete(TICKS_NS, [5, 6]), np.delete(TICKS_NS, [6, 20]) + 2 * MS
    stamps_ns, rows = paired_rows([left_ns, right_ns])
    assert np.abs(stamps_ns - np.delete(TICKS_NS, 6)).max() == 2 * MS
    assert np.argwhere(rows < 0).tolist() == [[5, 0], [19, 1]]
    fast_ns = TICKS_NS[0] + 10 * MS * np.arange(196)
    stamps_ns, rows = paired_rows([TICKS_NS, fast_ns])
    assert (stamps_ns == TICKS_NS).all() and (fast_ns[rows[:, 1]] == TICKS_NS).all()


def test_slow_depth_joins_the_nearest_frame_once_and_delays_no_other():
    depth_ns = np.append(TICKS_NS[::4] + 15 * MS, TICKS_NS[-1] + 500 * MS)
    frames = live([TICKS_NS, depth_ns], (0, 0), riders=1)
    assert [rows for rows, _ in frames] == [(i, None if i % 4 else i // 4) for i in range(40)]
    assert max(late_ms for _, late_ms in frames[5:]) <= 15


def test_a_clock_that_jumps_back_starts_afresh():
    pairing, stamps_ns = Pairing(2), [*TICKS_NS[20:].tolist(), *TICKS_NS[:20].tolist()]
    frames = [x for ns in stamps_ns for camera in (0, 1) for x in pairing.add(camera, ns, ns)]
    assert [each.images for each in frames] == [(ns, ns) for ns in stamps_ns]
