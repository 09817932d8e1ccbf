from dataclasses import replace

import numpy as np
import pytest
from miscalibrated import RIGHT, ROUGH, Swaying, errors_of
from synthetic import EPOCH_NS, Room, serve, team_error

from flock_slam.frontend.keyframe_size import resized_keyframe
from flock_slam.model.calibration import FINE_SIGMAS, LEVER
from flock_slam.model.settings import ServerSettings
from flock_slam.server.server import Server

ROOM, TIMES = Room(), np.arange(0.0, 10.0, 0.3)


@pytest.fixture(scope="module")
def rough():
    flight, server = Swaying(10.0, ROUGH), Server(ServerSettings())
    return flight, server, serve(server, flight.keyframes(ROOM, "a", TIMES))


def test_a_rough_calibration_and_a_rolling_shutter_are_refined_within_their_sigmas(rough):
    flight, _, result = rough
    estimate = result.trajectories[0].calibration
    focal, turn_deg, readout_s = errors_of(estimate.corrected(), ROUGH)
    assert focal < 0.003 and turn_deg < 0.2 and readout_s < 0.002
    lever = estimate.T_imu_cam[:3, 3] - ROUGH.T_imu_cam[:3, 3]
    assert (np.abs(lever) < 3 * estimate.sigmas[LEVER]).all()
    assert team_error(result, a=flight) < 0.02


def test_a_saved_map_keeps_its_calibration_and_is_not_corrected_twice(rough):
    flight, server, result = rough
    again = Server(ServerSettings())
    again.restore(server.save())
    saved, loaded = (each.trajectories[0].calibration for each in (result, again.result()))
    assert loaded.correction == pytest.approx(saved.correction)
    assert loaded.T_imu_cam == pytest.approx(saved.T_imu_cam)
    refined = serve(again).trajectories[0].calibration
    assert (np.abs(refined.correction - saved.correction) < saved.sigmas).all()


def test_a_right_calibration_is_left_alone_and_reported_at_the_images_own_size():
    keyframes = Swaying(10.0).keyframes(ROOM, "a", TIMES)
    result = serve(Server(ServerSettings()), [resized_keyframe(k, 1280, 960) for k in keyframes])
    estimate = result.trajectories[0].calibration
    camera = estimate.corrected().camera
    assert (np.abs(estimate.correction) < 0.1 * FINE_SIGMAS).all()
    assert (camera.width, camera.fx) == (1280, pytest.approx(2 * RIGHT.camera.fx, rel=1e-3))


def test_a_time_offset_that_wanders_is_found_where_the_agent_saw_only_half_of_it():
    def latency(t):
        return 0.01 * np.sin(0.6 * t)

    flight = Swaying(10.0, latency=latency)
    keyframes = [
        replace(k, time_offset_s=0.5 * latency((k.stamp_ns - EPOCH_NS) / 1e9))
        for k in flight.keyframes(ROOM, "a", TIMES)
    ]
    server = Server(ServerSettings(cull=False))
    assert team_error(serve(server, keyframes), a=flight) < 0.02
    saved = server.save()
    offsets_s = saved["runs.time_offset_s"] + saved["keyframes.extra_offset_s"]
    assert offsets_s == pytest.approx(latency(TIMES), abs=0.0015)
