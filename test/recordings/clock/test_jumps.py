"""Six seconds of a real flight, with jumps put into its clock after three."""

import foreign
import numpy as np
import pytest

from flock_slam.model.samples import Frame, ImuSamples, Trajectory
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.formats.imu import ImuRows
from flock_slam.recordings.formats.streams import ImageRows, assembled
from flock_slam.recordings.opening import cut, playable, read_recording, read_truth

S, YEARS = 10**9, 315 * 10**15


@pytest.fixture(scope="module")
def flight(data):
    return playable(cut(read_recording(data / "euroc/MH_03_flight"), 9.0, 6.0))


def jumped(flight, step_ns, streams="camera imu truth", lost_ns=0):
    at_ns = flight.frame_stamps_ns[0] + 3 * S
    imu = flight.imu.between(flight.frame_stamps_ns[0] - S // 50, flight.frame_stamps_ns[-1])

    def altered(name, stamps_ns):
        rows = np.flatnonzero((stamps_ns < at_ns) | (stamps_ns >= at_ns + lost_ns))
        return rows, stamps_ns[rows] + step_ns * (name in streams) * (stamps_ns[rows] >= at_ns)

    seen, camera_ns = altered("camera", flight.frame_stamps_ns)
    felt, imu_ns = altered("imu", imu.stamps_ns)
    known, truth_ns = altered("truth", flight.truth.stamps_ns)
    truth_ns, first = np.unique(truth_ns, return_index=True)
    return assembled(
        flight.path,
        flight.rig,
        ImageRows(camera_ns, lambda x: flight.read_images(flight.frame_stamps_ns[seen[x]]), "cam"),
        ImuRows(imu_ns, imu.gyro[felt], imu.accel[felt], "imu"),
        Trajectory(truth_ns, flight.truth.poses[known[first]]),
        [],
    )


@pytest.mark.parametrize(
    ("step_ns", "streams", "words"),
    [
        (YEARS, "camera imu truth", "clock jumps forward by 10.0 years; no time was lost"),
        (-1_013_000_000, "camera imu truth", "clock jumps back by 1.013 s; no time was lost"),
        (-S, "camera imu", "back by 1 s; no time was lost"),  # its truth is on a steady clock
        (-YEARS, "camera imu truth", "back by 10.0 years"),
        (700_000_000, "camera imu truth", "forward by 0.7 s; no time was lost"),
        (37 * S, "imu", "IMU's clock alone jumps forward by 37 s"),
        (-2 * S, "camera", "camera's clock alone jumps back by 2 s"),
    ],
)
def test_a_jump_with_no_time_lost_is_closed(flight, step_ns, streams, words):
    mended = jumped(flight, step_ns, streams)
    (warning,) = mended.warnings
    assert words in warning and "after 3.0 s" in warning.replace("2.9", "3.0")
    assert not mended.restarts_ns
    assert np.abs(mended.frame_stamps_ns - flight.frame_stamps_ns).max() < 10_000
    rows = np.searchsorted(flight.imu.stamps_ns, mended.imu.stamps_ns - 10_000)
    assert np.array_equal(mended.imu.gyro, flight.imu.gyro[rows])
    rows = np.searchsorted(flight.truth.stamps_ns, mended.truth.stamps_ns - 10_000)
    assert np.array_equal(mended.truth.poses, flight.truth.poses[rows])
    assert len(rows) > 0.6 * len(flight.truth)


@pytest.mark.parametrize("step_ns", [0, YEARS, -60 * S])
def test_where_time_was_lost_a_new_run_begins(flight, step_ns):
    mended = jumped(flight, step_ns, lost_ns=2_200_000_000)
    assert mended.restarts_ns == (mended.frame_stamps_ns[60],) and mended.restamped == bool(step_ns)
    assert 2 * S < mended.frame_stamps_ns[60] - mended.frame_stamps_ns[59] < 11 * S
    assert "a new run begins" in mended.warnings[0]


def test_a_short_loss_in_every_stream_stays_a_gap(flight):
    mended = jumped(flight, 0, lost_ns=S // 2)
    assert not (mended.restamped or mended.restarts_ns or mended.warnings)


def test_an_imu_that_counts_from_boot_until_it_is_synchronised_is_moved_to_the_camera(flight):
    imu = flight.imu.between(flight.frame_stamps_ns[0] - S // 50, flight.frame_stamps_ns[-1])
    stamps_ns = imu.stamps_ns - (imu.stamps_ns[0] - 20 * S) * (np.arange(len(imu)) < 300)
    images = ImageRows(flight.frame_stamps_ns, flight.read_images, "cam")
    rows = ImuRows(stamps_ns, imu.gyro, imu.accel, "imu")
    mended = assembled(flight.path, flight.rig, images, rows, None, [])
    assert np.abs(mended.imu.stamps_ns - imu.stamps_ns).max() < 10_000
    assert "earlier stamps are moved" in mended.warnings[0]
    for order in (np.r_[600 : len(imu), :600], np.r_[:700, 500 : len(imu)]):  # no jumps
        rows = ImuRows(imu.stamps_ns[order], imu.gyro[order], imu.accel[order], "imu")
        mended = assembled(flight.path, flight.rig, images, rows, None, [])
        assert np.array_equal(mended.imu.stamps_ns, imu.stamps_ns) and not mended.restamped


@pytest.mark.parametrize("recorder_jumps", [False, True])
def test_a_jump_back_in_a_bag(flight, tmp_path, recorder_jumps):
    ros2, at_ns, imu = foreign.Messages(), flight.frame_stamps_ns[60], flight.imu
    frames = [Frame(each.stamp_ns, each.image[::2, ::2].copy()) for each in flight.frames()]
    rows = ros2.images(frames) + ros2.samples(imu.stamps_ns, imu.gyro, imu.accel)
    for index, (stamp_ns, topic, message) in enumerate(rows):
        if stamp_ns >= at_ns:
            message.header = ros2.header(stamp_ns - 1_013_000_000)
            rows[index] = stamp_ns - 1_013_000_000 * recorder_jumps, topic, message
    files = write_kalibr(flight.rig, tmp_path)
    mended = read_recording(ros2.write(tmp_path / "a", rows), files)
    assert "the clock jumps back by" in mended.warnings[0]
    found = list(mended.read_images(mended.frame_stamps_ns))
    order = [next(i for i, each in enumerate(frames) if (each.image == x).all()) for x in found]
    if recorder_jumps:  # the two seconds that it mixes are lost, but nothing is out of order
        assert order == sorted(order) and 65 < len(order) <= 80
        assert mended.restarts_ns == (mended.frame_stamps_ns[np.diff(order).argmax() + 1],)
    else:
        assert order == list(range(120)) and not mended.restarts_ns


def test_a_folders_truth_is_restamped_for_eval_as_for_its_run(flight, tmp_path):
    def later(stamps_ns):
        return stamps_ns + YEARS * (stamps_ns >= flight.frame_stamps_ns[60])

    frames = [Frame(later(each.stamp_ns), each.image[::2, ::2].copy()) for each in flight.frames()]
    imu = ImuSamples(later(flight.imu.stamps_ns), flight.imu.gyro, flight.imu.accel)
    truth = Trajectory(later(flight.truth.stamps_ns), flight.truth.poses)
    write_euroc(tmp_path, flight.rig, imu, frames, truth, "jpg")
    assert np.abs(read_truth(tmp_path, []).stamps_ns - flight.truth.stamps_ns).max() < 10_000
