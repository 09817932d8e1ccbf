"""The files that each command writes, and the keys and columns in them, from short real runs."""

import json
import shlex
from contextlib import contextmanager
from os import chdir
from pathlib import Path

from typer.testing import CliRunner

from flock_slam.cli.main import app

SCENARIO = Path(__file__).with_name("scenario.yaml")
_RADIOS = "--ranges simulate/ranges.csv --anchors simulate/anchors.yaml"
# By the folder that each writes. Later ones read what earlier ones wrote.
_COMMANDS = {
    "simulate": f"simulate {shlex.quote(str(SCENARIO))} --jpeg",
    "run": f"run alpha=simulate/alpha bravo=simulate/bravo --voxel 0.05 {_RADIOS}",
    "localise": "run bravo=simulate/bravo --map run/map.flock --localize-only --no-mesh",
    "export": "export run/map.flock",
    "fuse": f"fuse alpha=run/alpha/odometry.tum --scale metric --upright {_RADIOS}",
    "dense": "dense simulate/alpha --voxel 0.05",
    "relative": "pair relative simulate/alpha simulate/bravo --duration 3",
    "stereo": "pair simulate climb --duration 3",
}


def listing(scratch):
    with _inside(scratch):
        for folder, command in _COMMANDS.items():
            _call(f"{command} --out {folder}")
            files = [path for path in sorted(Path(folder).rglob("*")) if path.is_file()]
            files = [path for path in files if not path.stem.isdecimal()]  # images, by stamp
            yield f"files {folder}", [str(path.relative_to(folder)) for path in files]
            for path in files:
                if "bravo" not in path.parts and (contents := _contents(path)):
                    yield f"in {path}", contents
        yield "in eval --json", _keys(json.loads(_call("eval run --json")))


def _call(command):
    result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def _contents(path):
    if path.suffix == ".json":
        return _keys(json.loads(path.read_text()))
    if path.suffix == ".csv":
        header = next(line for line in path.read_text().splitlines() if "," in line)
        names = header.replace(" ", "").split(",")
        return [f"{number}={name}" for number, name in enumerate(names, start=1)]
    if path.suffix == ".ply":
        header = path.read_bytes().partition(b"end_header")[0].decode().splitlines()
        return [line.split()[-1] for line in header if line.startswith("property")]


def _keys(value, prefix=""):
    """Dotted paths, with `*` for any agent or anchor, and `[]` for any item of a list."""
    if isinstance(value, list):
        inner = [key for item in value for key in _keys(item, f"{prefix}[]") if key[-1] != "]"]
    elif isinstance(value, dict):
        by_name = prefix.endswith(("agents", "uavs", "anchors"))
        paths = {key: f"{prefix}.{'*' if by_name else key}".lstrip(".") for key in value}
        inner = [key for name, path in paths.items() for key in _keys(value[name], path)]
    else:
        inner = []
    return list(dict.fromkeys([prefix] * bool(prefix and not isinstance(value, dict)) + inner))


@contextmanager
def _inside(folder):
    before = Path.cwd()
    chdir(folder)
    try:
        yield
    finally:
        chdir(before)
