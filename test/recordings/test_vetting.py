"""Faults put into real recordings: one in flight and one at rest."""

import re
from dataclasses import replace

import made_up
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.model.errors import FlockError
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.recordings.bag_writer import write_bag
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.euroc import write_euroc
from flock_slam.recordings.opening import open_recording, playable, read_recording
from flock_slam.recordings.vetting import look_at, vetted


@pytest.fixture(scope="module")
def real(data):
    names = {"flying": "V1_01_short", "still": "V1_01_still"}
    return {key: read_recording(data / "euroc" / name) for key, name in names.items()}


def imu(**changes):
    def alter(recording):
        values = {key: change(getattr(recording.imu, key)) for key, change in changes.items()}
        return replace(recording, imu=replace(recording.imu, **values), warnings=[])

    return alter


def mount(**changes):
    def alter(recording):
        mounted = recording.rig.cameras[0]
        values = {key: change(getattr(mounted, key)) for key, change in changes.items()}
        rig = replace(recording.rig, cameras=(replace(mounted, **values),))
        return replace(recording, rig=rig, warnings=[])

    return alter


def scaled_by(factor):
    keys = "fx", "fy", "cx", "cy"
    return mount(camera=lambda c: replace(c, **{key: factor * getattr(c, key) for key in keys}))


def without_gravity(recording):
    truth = recording.truth
    rows = np.minimum(np.searchsorted(truth.stamps_ns, recording.imu.stamps_ns), len(truth) - 1)
    return imu(accel=lambda accel: accel - 9.81 * truth.poses[rows, 2, :3])(recording)


def test_no_real_recording_raises_an_alarm(data):
    for folder in sorted((data / "euroc").iterdir()):
        recording = open_recording(folder)
        assert (recording.warnings, recording.rig.cameras[0].time_offset_s) == ([], 0), folder


def test_the_data_alone_give_the_published_rotation_and_a_shifted_clock(real):
    published = real["flying"].rig.cameras[0].T_imu_cam[:3, :3]
    shifted = imu(stamps_ns=lambda t: t + 123_000_000)(real["flying"])
    fit = look_at(mount(T_imu_cam=lambda _: np.eye(4))(shifted)).fit
    assert Rotation.from_matrix(published.T @ fit.R_imu_cam).magnitude() < np.radians(1.5)
    assert fit.time_offset_s == pytest.approx(0.123, abs=0.002)
    assert fit.gyro_scale == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize(
    ("which", "alter", "warning"),
    [
        ("flying", imu(gyro=np.degrees), "in degrees and was converted"),
        ("flying", imu(accel=lambda a: a / 9.81), "in g and was converted"),
        ("still", imu(accel=lambda a: a / 9.81), "in g and was converted"),
    ],
)
def test_other_units_are_converted_with_a_warning(real, which, alter, warning):
    found, true = vetted(alter(real[which])), real[which].imu
    np.testing.assert_allclose([found.imu.gyro, found.imu.accel], [true.gyro, true.accel])
    assert len(found.warnings) == 1 and warning in found.warnings[0]


@pytest.mark.parametrize("offset_s", [0.03, -0.03, -0.4])
def test_a_clock_that_is_off_seeds_the_time_offset(real, offset_s):
    found = vetted(imu(stamps_ns=lambda t: t + round(offset_s * 1e9))(real["flying"]))
    assert found.rig.cameras[0].time_offset_s == pytest.approx(offset_s, abs=0.002)
    assert len(found.warnings) == 1 and "timeshift_cam_imu" in found.warnings[0]


def test_an_offset_that_the_calibration_gives_is_no_fault(real):
    shifted = imu(stamps_ns=lambda t: t + 200_000_000)(real["flying"])
    assert not vetted(mount(time_offset_s=lambda _: 0.2)(shifted)).warnings


@pytest.mark.parametrize(
    ("which", "alter", "cause"),
    [
        ("flying", without_gravity, "gravity seems to be removed"),
        ("still", without_gravity, "gravity seems to be removed"),
        ("still", imu(gyro=np.degrees), "seems to be in degrees"),
        ("flying", imu(gyro=lambda g: 4 * g), "gyro reads (3.9|4).*not in rad/s"),
        ("flying", imu(gyro=lambda g: g * (1, 1, -1)), "mirror image"),
        ("flying", imu(stamps_ns=lambda t: t + 1_500_000_000), r"clock is 1\.(50|49)\d s behind"),
        ("flying", mount(T_imu_cam=np.linalg.inv), "inverted.*T_cam_imu"),
        ("flying", mount(T_imu_cam=lambda _: np.eye(4)), "(88|89|90) degrees.*the identity"),
        ("flying", scaled_by(0.5), "another resolution"),
        ("flying", scaled_by(1.5), "another resolution"),
        ("still", scaled_by(0.5), "another resolution"),
    ],
)
def test_what_cannot_be_corrected_is_refused_with_cause_and_fix(real, which, alter, cause):
    with pytest.raises(FlockError, match=cause) as error:
        vetted(alter(real[which]))
    assert "; " in str(error.value)


@pytest.mark.parametrize(
    ("which", "alter", "warning"),
    [
        ("flying", mount(T_imu_cam=lambda T: T @ made_up.pose((0.1, 0, 0), 0)), "[567] degrees"),
        ("flying", imu(gyro=np.zeros_like), "does not show the turns"),
        ("flying", scaled_by(0.85), "another resolution"),
        ("still", mount(T_imu_cam=lambda _: np.eye(4)), "identity.*too little to check"),
    ],
)
def test_a_doubt_is_a_warning(real, which, alter, warning):
    assert re.search(warning, vetted(alter(real[which])).warnings[0])


def test_nothing_is_guessed_without_motion(real):
    altered = mount(T_imu_cam=np.linalg.inv)(imu(stamps_ns=lambda t: t + 10**8)(real["still"]))
    found = vetted(altered)
    assert found.rig is altered.rig and not found.warnings


def test_a_spike_is_dropped_and_gaps_are_named(real):
    recording = imu(accel=np.copy)(real["still"])
    recording.imu.accel[300, 1] = 3e38
    kept = np.r_[:500, 540 : len(recording.imu)]
    stamps_ns = np.delete(recording.frame_stamps_ns, range(41, 50))
    found = playable(vetted(replace(recording, imu=recording.imu[kept], frame_stamps_ns=stamps_ns)))
    assert np.abs(found.imu.accel).max() < 20
    spike, images, samples = found.warnings
    assert "1 IMU samples dropped" in spike and "images, the longest of 0.50 s at 2.0 s" in images
    assert re.search("IMU samples, the longest of 0.2[01] s", samples)


@pytest.mark.parametrize(("storage", "name"), [("ros1", "a.bag"), ("sqlite3", "a"), ("mcap", "a")])
def test_a_bag_is_vetted_and_cut_as_a_folder_is(real, tmp_path, storage, name):
    flight = imu(gyro=np.degrees, stamps_ns=lambda t: t + 50_000_000)(real["flying"])
    frames = list(flight.frames())
    del frames[40:55]  # so that the reader jumps
    write_bag(tmp_path / name, flight.imu, frames, storage=storage)
    found = open_recording(tmp_path / name, write_kalibr(flight.rig, tmp_path), start_s=1.5)
    assert found.rig.cameras[0].time_offset_s == pytest.approx(0.05, abs=0.002)
    assert np.abs(found.imu.gyro).max() < 2
    assert np.array_equal([each.image for each in found.frames()], [f.image for f in frames[30:]])


@pytest.mark.parametrize("stream", ["imu", "camera"])
def test_zero_header_stamps_are_refused(tmp_path, stream):
    samples, frames = made_up.imu(), made_up.frames()
    if stream == "imu":
        samples = ImuSamples(0 * samples.stamps_ns, samples.gyro, samples.accel)
    else:
        frames = [Frame(0, frame.image) for frame in frames]
    write_bag(tmp_path / "a", samples, frames)
    with pytest.raises(FlockError, match="set header.stamp in the driver"):
        open_recording(tmp_path / "a", write_kalibr(made_up.rig(), tmp_path))


@pytest.mark.parametrize(("digits", "usable"), [(6, False), (12, False), (15, True)])
def test_stamps_rounded_by_a_spreadsheet_are_refused_unless_they_still_serve(
    tmp_path, digits, usable
):
    write_euroc(tmp_path, made_up.rig(), made_up.imu(), made_up.frames())
    file = tmp_path / "mav0/imu0/data.csv"
    file.write_text(re.sub(r"(?m)^\d+", lambda t: f"{int(t[0]):.{digits - 1}E}", file.read_text()))
    if usable:
        assert np.abs(open_recording(tmp_path).imu.stamps_ns - made_up.imu().stamps_ns).max() < 1e4
    else:
        with pytest.raises(FlockError, match="spreadsheet rounded them, use the original"):
            open_recording(tmp_path)
