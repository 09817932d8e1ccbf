"""Lets launch arguments override a parameter file. Like `team`, it needs only PyYAML.

ROS settles a parameter that two files give by how each names the node, and differently in each
release. So a launch file passes on a copy of the user's file without what it sets itself.
"""

from collections.abc import Collection
from pathlib import Path
from tempfile import NamedTemporaryFile

import yaml

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.text import read_text


def without(file: Path, names: Collection[str]) -> Path:
    """A parameter file that is `file` less the parameters `names`: itself, if it has none."""
    try:
        # As nodes and not as values, since ROS and PyYAML type some texts differently.
        root = yaml.compose(read_text(file, SettingsError), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise SettingsError(f"params: {file} is not YAML: {' '.join(str(error).split())}") from None
    if root is None or not _prune(root, None, names):
        return file
    with NamedTemporaryFile("w", encoding="utf-8", prefix="flock_params_", delete=False) as copy:
        # ROS refuses a file with no node in it.
        kept = yaml.serialize(root, allow_unicode=True) if root.value else None
        copy.write(kept or "/flock/nobody: {ros__parameters: {unused: 0}}\n")
    return Path(copy.name)


def _prune(node: yaml.Node | None, prefix: str | None, names: Collection[str]) -> bool:
    """Whether anything went. `prefix` is None above `ros__parameters`."""
    if not isinstance(node, yaml.MappingNode):
        return False
    kept, changed = [], False
    for key, value in node.value:
        name = None if prefix is None else f"{prefix}{key.value}"
        inner = f"{name}." if name else "" if key.value == "ros__parameters" else None
        pruned = _prune(value, inner, names)
        changed |= pruned or name in names
        if name not in names and not (pruned and not value.value):
            kept.append((key, value))
    node.value = kept
    return changed
