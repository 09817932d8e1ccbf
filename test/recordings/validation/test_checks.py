"""Faults put into real recordings: one in flight and one at rest."""

import re
from dataclasses import replace

import cv2
import made_up
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.errors import FlockError
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import open_recording, playable, read_recording
from flock_slam.recordings.recording import Recording
from flock_slam.recordings.validation.checks import look_at, validated


@pytest.fixture(scope="module")
def real(data):
    names = {"flying": "V1_01_short", "still": "V1_01_still"}
    return {key: read_recording(data / "euroc" / name) for key, name in names.items()}


def imu(**changes):
    def alter(recording):
        values = {key: change(getattr(recording.imu, key)) for key, change in changes.items()}
        return replace(recording, imu=replace(recording.imu, **values), warnings=[])

    return alter


def mounted_with(**changes):
    def alter(recording):
        mounted = recording.rig.cameras[0]
        values = {key: change(getattr(mounted, key)) for key, change in changes.items()}
        rig = replace(recording.rig, cameras=(replace(mounted, **values),))
        return replace(recording, rig=rig, warnings=[])

    return alter


def scaled_by(factor):
    keys = "fx", "fy", "cx", "cy"
    return mounted_with(
        camera=lambda c: replace(c, **{key: factor * getattr(c, key) for key in keys})
    )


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
    fit = look_at(mounted_with(T_imu_cam=lambda _: np.eye(4))(shifted)).fit
    assert Rotation.from_matrix(published.T @ fit.R_imu_cam).magnitude() < np.radians(1.5)
    assert fit.time_offset_s == pytest.approx(0.123, abs=0.002)
    assert fit.gyro_scale == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize(
    ("which", "alter", "warning"),
    [
        ("flying", imu(gyro=np.degrees), "in degrees and was converted"),
        ("flying", imu(accel=lambda a: a / 9.81), "in g and was converted"),
        ("still", imu(accel=lambda a: a / 9.81), "in g and was converted"),
        ("flying", imu(accel=np.negative), "opposite sign.*so it was negated"),
    ],
)
def test_other_units_are_converted_with_a_warning(real, which, alter, warning):
    found, true = validated(alter(real[which])), real[which].imu
    np.testing.assert_allclose([found.imu.gyro, found.imu.accel], [true.gyro, true.accel])
    assert len(found.warnings) == 1 and re.search(warning, found.warnings[0])


@pytest.mark.parametrize("offset_s", [0.03, -0.03, -0.4])
def test_a_clock_that_is_off_seeds_the_time_offset(real, offset_s):
    found = validated(imu(stamps_ns=lambda t: t + round(offset_s * 1e9))(real["flying"]))
    assert found.rig.cameras[0].time_offset_s == pytest.approx(offset_s, abs=0.002)
    assert len(found.warnings) == 1 and "timeshift_cam_imu" in found.warnings[0]


def test_an_offset_that_the_calibration_gives_is_no_fault(real):
    shifted = imu(stamps_ns=lambda t: t + 200_000_000)(real["flying"])
    assert not validated(mounted_with(time_offset_s=lambda _: 0.2)(shifted)).warnings


@pytest.mark.parametrize(
    ("which", "alter", "cause"),
    [
        ("flying", without_gravity, "gravity seems to be removed"),
        ("still", without_gravity, "gravity seems to be removed"),
        ("still", imu(gyro=np.degrees), "seems to be in degrees"),
        ("flying", imu(gyro=lambda g: 4 * g), "gyro reads (3.9|4).*not in rad/s"),
        ("flying", imu(gyro=lambda g: g * (1, 1, -1)), "mirror image"),
        ("flying", imu(stamps_ns=lambda t: t + 1_500_000_000), r"clock is 1\.(50|49)\d s behind"),
        ("flying", mounted_with(T_imu_cam=np.linalg.inv), "inverted.*T_cam_imu"),
        ("flying", mounted_with(T_imu_cam=lambda _: np.eye(4)), "(88|89|90) degrees.*the identity"),
        ("flying", scaled_by(0.5), "another resolution"),
        ("flying", scaled_by(1.5), "another resolution"),
        ("still", scaled_by(0.5), "another resolution"),
        (
            "flying",
            mounted_with(camera=lambda c: replace(c, distortion=())),
            "images are distorted",
        ),
    ],
)
def test_what_cannot_be_corrected_is_refused_with_cause_and_fix(real, which, alter, cause):
    with pytest.raises(FlockError, match=cause) as error:
        validated(alter(real[which]))
    assert "; " in str(error.value)


@pytest.mark.parametrize(
    ("which", "alter", "warning"),
    [
        (
            "flying",
            mounted_with(T_imu_cam=lambda T: T @ made_up.pose((0.1, 0, 0), 0)),
            "[567] degrees",
        ),
        ("flying", imu(gyro=np.zeros_like), "does not show the turns"),
        ("flying", scaled_by(0.85), "another resolution"),
        ("still", mounted_with(T_imu_cam=lambda _: np.eye(4)), "identity.*too little to check"),
    ],
)
def test_a_doubt_is_a_warning(real, which, alter, warning):
    assert re.search(warning, validated(alter(real[which])).warnings[0])


def test_nothing_is_guessed_without_motion(real):
    altered = mounted_with(T_imu_cam=np.linalg.inv)(
        imu(stamps_ns=lambda t: t + 10**8)(real["still"])
    )
    found = validated(altered)
    assert found.rig is altered.rig and not found.warnings


def test_a_spike_is_dropped_and_gaps_are_named(real):
    recording = imu(accel=np.copy)(real["still"])
    recording.imu.accel[300, 1] = 3e38
    kept = np.r_[:500, 540 : len(recording.imu)]
    stamps_ns = np.delete(recording.frame_stamps_ns, range(41, 50))
    found = playable(
        validated(replace(recording, imu=recording.imu[kept], frame_stamps_ns=stamps_ns))
    )
    assert np.abs(found.imu.accel).max() < 20
    spike, images, samples = found.warnings
    assert "1 IMU samples dropped" in spike and "images, the longest of 0.50 s at 2.0 s" in images
    assert re.search("IMU samples, the longest of 0.2[01] s", samples)


@pytest.mark.parametrize(("storage", "name"), [("ros1", "a.bag"), ("sqlite3", "a"), ("mcap", "a")])
def test_a_bag_is_validated_and_cut_as_a_folder_is(real, tmp_path, storage, name):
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


def painted(recording, paint):
    def read_images(stamps_ns):
        yield from map(paint, recording.read_images(stamps_ns))

    return replace(recording, read_images=read_images, warnings=[])


def test_a_lever_in_centimetres_is_shortened(real):
    far = mounted_with(T_imu_cam=lambda T: T * np.where(np.eye(4)[3] > np.eye(4)[:, 3:], 40, 1))
    found = validated(far(real["flying"]))
    assert np.linalg.norm(found.rig.cameras[0].T_imu_cam[:3, 3]) == pytest.approx(0.0276, abs=1e-3)
    assert len(found.warnings) == 1 and "2.76 m from the IMU" in found.warnings[0]


def test_images_that_are_already_rectified_lose_the_calibrations_distortion(real):
    camera = real["flying"].rig.cameras[0].camera
    K = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    maps = cv2.initUndistortRectifyMap(K, camera.distortion, None, K, (752, 480), cv2.CV_32FC1)
    found = validated(painted(real["flying"], lambda x: cv2.remap(x, *maps, cv2.INTER_LINEAR)))
    assert found.rig.cameras[0].camera == replace(camera, distortion=())
    assert len(found.warnings) == 1 and "already rectified" in found.warnings[0]


def test_coefficients_under_the_wrong_models_name_are_taken_by_the_right_one(real):
    misnamed = mounted_with(camera=lambda camera: EquidistantCamera(**vars(camera)))
    found = validated(misnamed(real["flying"]))
    assert found.rig.cameras[0].camera == real["flying"].rig.cameras[0].camera
    assert len(found.warnings) == 1 and "set distortion_model: radtan" in found.warnings[0]


def test_parts_of_the_vehicle_in_view_raise_no_alarm(real):
    blocks = np.random.default_rng(0).integers(0, 256, (9, 47), np.uint8)
    body = np.kron(blocks, np.ones((16, 16), np.uint8))
    found = look_at(painted(real["flying"], lambda image: np.vstack([body, image[144:]])))
    assert found.fit.gyro_scale == pytest.approx(1.0, abs=0.05) and found.reading is None
    assert found.turns.fixed_corners > 4 and not look_at(real["flying"]).turns.fixed_corners


def test_stamps_that_jitter_still_show_their_offset(real):
    flight = real["flying"]
    late_ns = np.random.default_rng(0).integers(30, 60, len(flight.frame_stamps_ns)) * 10**6
    stamps_ns = flight.frame_stamps_ns + late_ns

    def read_images(wanted_ns):
        return flight.read_images(flight.frame_stamps_ns[np.searchsorted(stamps_ns, wanted_ns)])

    found = validated(
        replace(flight, frame_stamps_ns=stamps_ns, read_images=read_images, warnings=[])
    )
    assert found.rig.cameras[0].time_offset_s == pytest.approx(-0.045, abs=0.012)
    assert len(found.warnings) == 1


def test_travel_over_flat_ground_is_not_taken_for_turns_that_the_gyro_misses():
    """A camera looks down from 10 m, and its speed swings while it rocks."""
    camera, random = RadTanCamera(320, 240, 260.0, 260.0, 160.0, 120.0), np.random.default_rng(0)
    ground = cv2.resize(
        random.uniform(0, 255, (200, 200)), (1600, 1600), None, 0, 0, cv2.INTER_CUBIC
    )
    K = np.array([[260, 0, 160], [0, 260, 120], [0, 0, 1.0]])

    def read_images(stamps_ns):
        for t in stamps_ns / 1e9:
            R = Rotation.from_rotvec([0.05 * np.sin(2 * t), 0, 0]).as_matrix()
            place = np.array([20 + 5 * np.sin(t), 20 + 5 * np.cos(1.3 * t), -10])
            H = K @ R.T @ np.column_stack([[0.025, 0, 0], [0, 0.025, 0], -place])
            yield cv2.warpPerspective(ground, H, (320, 240)).clip(0, 255).astype(np.uint8)

    t = np.arange(1400) / 200
    gyro, level = np.outer(0.1 * np.cos(2 * t), [1, 0, 0]), np.tile([0, 0, -9.81], (1400, 1))
    samples = ImuSamples(5_000_000 * np.arange(1400), gyro, level)
    rig = Rig((MountedCamera(camera, made_up.pose((0, 0, 0), (0.01, 0, 0))),))
    flight = Recording("field", rig, samples, 50_000_000 * np.arange(1, 139), None, read_images)
    assert not validated(flight).warnings
