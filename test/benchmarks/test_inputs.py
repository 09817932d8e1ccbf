"""The cheaper cases of benchmarks/inputs.py, and short forms of others."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from flock_slam.model.rig import ImuNoise
from flock_slam.recordings.opening import open_recording


@pytest.fixture(scope="module")
def inputs():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
        return importlib.import_module("inputs")


@pytest.mark.parametrize("name", ["spreadsheet", "16-bit", "12-bit", "colour", "orb-slam-stereo"])
def test_another_form_of_the_same_data_gives_the_agent_the_same(inputs, data, tmp_path, name):
    copy = inputs.alter.Copy(data / "euroc/MH_03_flight", tmp_path, duration_s=0.3)
    path = inputs.alter.made(copy, inputs.cases(data)[name].alteration)
    found, true = open_recording(path, copy.calibration), copy.original
    assert not found.warnings and found.frame_stamps_ns.tolist() == true.frame_stamps_ns.tolist()
    for key in ("stamps_ns", "gyro", "accel"):
        assert np.array_equal(getattr(found.imu, key), getattr(true.imu, key))
    np.testing.assert_allclose(found.truth.poses, true.truth.poses, atol=1e-12)
    np.testing.assert_allclose(found.rig.cameras[0].T_imu_cam, true.rig.cameras[0].T_imu_cam)
    gain, slack = (0.114 * 0.7 + 0.587 + 0.299 * 0.9, 1.5) if name == "colour" else (1, 0)
    for frame, original in zip(found.frames(), true.frames(), strict=True):
        assert np.abs(frame.image - float(gain) * original.image).max() <= slack


@pytest.fixture(scope="module")
def fly(inputs, data, tmp_path_factory):
    def fly(name):
        """The whole flight: the error of a shorter clip is mostly the luck of its start."""
        copy = inputs.alter.Copy(data / "euroc/MH_03_flight", tmp_path_factory.mktemp("case"))
        return inputs.fly(copy, inputs.cases(data)[name].alteration)

    return fly


@pytest.fixture(scope="module")
def clean(fly):
    return fly("clean")


@pytest.mark.parametrize(
    "name", ["vins-mei", "unreadable", "gap", "samples", "50-hz", "clock+30", "vibration"]
)
def test_a_faulty_flight_gives_the_clean_result(inputs, data, fly, clean, name):
    result = fly(name)
    assert inputs.verdict(inputs.cases(data)[name], result, clean).startswith("met"), result
    assert result.posed_share > clean.posed_share - 0.05


def test_noise_given_as_zero_becomes_a_typical_imus(inputs, data, tmp_path):
    copy = inputs.alter.Copy(data / "euroc/MH_03_flight", tmp_path, duration_s=0.3)
    found = open_recording(inputs.alter.made(copy, inputs.alter.with_zero_noise))
    assert found.rig.imu_noise == ImuNoise() and "is 0, so" in found.warnings[0]


def test_a_minutes_stop_in_mid_run_adds_no_error(inputs, data, tmp_path):
    going, stopping = (
        inputs.fly(
            inputs.alter.Copy(data / "euroc/MH_01_start", tmp_path / str(stop_s)),
            inputs.motion.there_and_back(stop_s),
        )
        for stop_s in (0, 60)
    )
    assert stopping.ate_m <= 1.25 * going.ate_m and not stopping.warnings
