"""Faults put into EuRoC's real stereo pair."""

from dataclasses import replace

import cv2
import made_up
import numpy as np
import pytest

from flock_slam.geometry.lie import apply, inverse
from flock_slam.model.errors import FlockError
from flock_slam.recordings.depth.recording import Stream
from flock_slam.recordings.depth.stereo import stereo_depth_of
from flock_slam.recordings.depth.validation import with_millimetres_found
from flock_slam.recordings.opening import cut, playable, read_recording
from flock_slam.recordings.validation.accelerometer import with_travel_judged
from flock_slam.recordings.validation.cameras import (
    note_outages,
    with_camera_at,
    with_cameras_judged,
)
from flock_slam.recordings.validation.scale import with_scale_judged

GYRO_BIAS = np.array([-0.003, 0.021, 0.078])


@pytest.fixture(scope="module")
def whole(data):
    return read_recording(data / "euroc/MH_01_start", cameras=2)


@pytest.fixture(scope="module")
def travels(whole):
    return with_travel_judged(whole, GYRO_BIAS)[1]


@pytest.fixture
def clean(whole):
    return replace(cut(whole, 5, 15), warnings=[])


def brief(recording):
    """Three frames a second apart: the close look then has no more to match."""
    return replace(recording, frame_stamps_ns=recording.frame_stamps_ns[100:160:20])


def right_moved(recording, change):
    left, right = (each.T_imu_cam for each in recording.rig.cameras)
    return with_camera_at(recording, 1, left @ change(inverse(left) @ right))


def stretched(factor):
    return lambda T: np.vstack([T[:3] * [1, 1, 1, factor], T[3:]])


def test_a_clean_pair_draws_no_warning(clean, travels):
    judged, (overlap,) = with_cameras_judged(clean)
    assert overlap.fit.error_px < 0.6 and overlap.baseline_m == pytest.approx(0.11, abs=1e-3)
    assert travels and not playable(with_scale_judged(judged, travels)).warnings


def test_swapped_images_are_put_back(clean):
    left, right = clean.footage
    swapped = replace(brief(clean), read_images=right.read, others=(left,))
    judged = with_cameras_judged(swapped)[0]
    assert len(judged.warnings) == 1 and "left and right are swapped" in judged.warnings[0]
    found, expected = next(judged.frames()), next(brief(clean).frames())
    assert (found.image == expected.image).all() and (found.others[0] == expected.others[0]).all()


def test_an_inverted_transform_is_told_from_swapped_images(clean):
    judged = with_cameras_judged(right_moved(brief(clean), inverse))[0]
    assert len(judged.warnings) == 1 and "wrong side" in judged.warnings[0]
    np.testing.assert_allclose(
        judged.rig.cameras[1].T_imu_cam, clean.rig.cameras[1].T_imu_cam, atol=1e-9
    )


def test_the_epipolar_error_is_that_of_the_turn_put_in(clean):
    turned = right_moved(brief(clean), lambda T: T @ made_up.pose((0.01, 0, 0), (0, 0, 0)))
    judged, (overlap,) = with_cameras_judged(turned)
    assert overlap.fit.error_px == pytest.approx(0.01 * 458, rel=0.2)
    assert len(judged.warnings) == 1 and "epipolar error" in judged.warnings[0]


def test_copied_images_and_a_vanishing_baseline_are_refused(clean):
    with pytest.raises(FlockError, match="cam0 and cam1 hold the same images"):
        with_cameras_judged(replace(clean, others=clean.footage[:1]))
    with pytest.raises(FlockError, match="baseline of 0.11 mm"):
        with_cameras_judged(right_moved(clean, stretched(1e-3)))


@pytest.mark.parametrize(("factor", "unit"), [(100, "centimetres"), (1000, "millimetres")])
def test_the_accelerometer_tells_a_baselines_unit(clean, travels, factor, unit):
    wrong = right_moved(clean, stretched(factor))
    judged = with_scale_judged(wrong, travels)
    assert len(judged.warnings) == 1 and f"taken as {unit}" in judged.warnings[0]
    np.testing.assert_allclose(
        judged.rig.cameras[1].T_imu_cam, clean.rig.cameras[1].T_imu_cam, atol=1e-9
    )
    assert "if that is in centimetres" in with_scale_judged(replace(wrong, warnings=[])).warnings[0]


def with_depth_times(recording, factor):
    """Its own stereo depth, as a depth camera with the wrong unit would store it."""
    depth = stereo_depth_of(recording)

    def read(stamps_ns):
        yield from (factor * each for each in depth.depth.read(stamps_ns))

    stream = Stream(depth.depth.stamps_ns, read)
    return replace(recording, depth=replace(depth, depth=stream, baseline_m=0.0), warnings=[])


def test_depth_in_another_unit_is_named(clean, travels):
    assert not with_scale_judged(with_depth_times(clean, 1), travels).warnings
    judged = with_scale_judged(replace(with_depth_times(clean, 100), others=()), travels)
    assert judged.depth.unit_m == 0.01 and "depth unit is wrong" in judged.warnings[0]
    with pytest.raises(FlockError, match="depth unit is wrong.*0.0002"):
        with_scale_judged(replace(with_depth_times(clean, 5000), others=()), travels)
    assert "times that of its stereo" in with_scale_judged(with_depth_times(clean, 5)).warnings[0]
    assert with_millimetres_found(with_depth_times(cut(clean, 12, 3), 3000).depth).unit_m == 0.001


def test_a_camera_that_stops_or_drops_frames_is_named(whole, clean):
    note_outages(stopping := replace(whole, warnings=[]))
    assert "cam1 stops from 0.0 to 4.9 s and 20.0 to 25.9 s" in stopping.warnings[0]
    note_outages(replace(clean, blind_ns=clean.frame_stamps_ns[50:52]))
    assert not clean.warnings
    note_outages(replace(clean, blind_ns=clean.frame_stamps_ns[::10]))
    assert "cam0 drops frames, and has no image in 30 of 300" in clean.warnings[0]


def test_seven_scenes_depth_edges_fall_on_the_colour_images(data):
    recording = read_recording(data / "rgbd/seven_scenes", depth=True)
    colour, sensor, sums = recording.rig.cameras[0].camera, recording.depth_camera, np.zeros(2)
    for frame in replace(recording, frame_stamps_ns=recording.frame_stamps_ns[::4]).frames():
        depth_m = frame.depth.depth_m
        rows, columns = np.nonzero((depth_m[:, :-1] > 0) & (depth_m[:, 1:] > 1.1 * depth_m[:, :-1]))
        xy = sensor.camera.undistort(np.column_stack([columns, rows]))
        points = np.column_stack([xy, np.ones(len(xy))]) * depth_m[rows, columns, None]
        slopes = np.abs(cv2.Sobel(cv2.GaussianBlur(frame.image, (0, 0), 1.5), cv2.CV_32F, 1, 0))
        for index, T in enumerate((sensor.T_body_depth, np.eye(4))):
            u, v = colour.project(apply(T, points)).round().astype(int).T
            sums[index] += slopes[v, u].sum()
    assert sums[0] > 1.3 * sums[1]
