import re
from pathlib import Path

import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.model.rig import ImuNoise
from flock_slam.model.settings import Settings, parse_settings


def test_an_unknown_key_is_refused_with_the_nearest():
    with pytest.raises(SettingsError, match="my.yaml: .*agent.corner; did you mean agent.corners"):
        parse_settings({"agent": {"corner": 100}}, "my.yaml")


def test_a_value_out_of_range_is_quoted():
    with pytest.raises(SettingsError, match="server.feedback_hz is -1"):
        parse_settings({"server": {"feedback_hz": -1}}, "my.yaml")


def test_imu_noise_is_raised_to_the_floor_but_never_lowered():
    noise = ImuNoise(0.0, 0.0, 0.5, 0.0).in_flight()
    assert (
        noise.accel_density == 0.5
        and min(noise.gyro_density, noise.gyro_walk, noise.accel_walk) > 0
    )


def test_the_docs_list_every_setting_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    listed = dict(re.findall(r"^\| `(\w+\.\w+)` \| (\S+) \|", page, re.MULTILINE))
    assert listed == {
        f"{name}.{key}": str(value).lower() for name, part in Settings() for key, value in part
    }
