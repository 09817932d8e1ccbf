"""Settings files."""

from pathlib import Path

import yaml

from flock_slam.model.errors import SettingsError
from flock_slam.model.paths import PathLike, as_path
from flock_slam.model.settings import Settings, parse_settings
from flock_slam.recordings.text import read_yaml


def read_settings(path: PathLike | None) -> Settings:
    """The defaults, changed by whatever the YAML file at `path` names."""
    if path is None:
        return Settings()
    values = read_yaml(as_path(path), SettingsError)
    # A section whose keys are all commented out is empty, not wrong.
    return parse_settings({key: value or {} for key, value in values.items()}, str(path))


def write_settings(path: Path, settings: Settings) -> None:
    """Every setting, in the form that `read_settings` takes."""
    Path(path).write_text(yaml.safe_dump(settings.model_dump(), sort_keys=False), encoding="utf-8")
