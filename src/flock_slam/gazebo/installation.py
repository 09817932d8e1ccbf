"""Where Gazebo is, and how to get it. Run as a module, this installs it from conda-forge.

`ros2 launch` and `make gazebo` run it in a Python that may lack our libraries: it needs none.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from flock_slam.model.errors import FlockError

VARIABLE = "FLOCK_SLAM_GAZEBO"
MARK = "<!-- Written by flock-slam gazebo"
RELAY = Path(__file__).with_name("relay.py")
# Ionic, since conda-forge has Python bindings for it.
_PACKAGES = ("gz-sim9", "gz-transport14-python", "gz-msgs11-python", "python=3.11", "numpy")
_INSTALLERS = ("micromamba", "mamba", "conda")
_REMEDY = "run `make gazebo` in the repository, which installs it from conda-forge (3 GB)"
_OTHER_GAZEBOS = ("GZ_CONFIG_PATH", "GZ_SIM_SYSTEM_PLUGIN_PATH", "RUBYLIB", "GEM_HOME", "GEM_PATH")
_PROBE_S = 120.0


class GazeboError(FlockError):
    """Gazebo is missing, did not start, or stopped."""


@dataclass(frozen=True)
class Installation:
    """`python` can import Gazebo's bindings. `prefix` is set for a conda environment."""

    gz: Path
    python: Path | None = None
    prefix: Path | None = None

    def environment(self) -> dict[str, str]:
        """For its programs. A conda environment must not load ROS's libraries or modules."""
        environment = dict(os.environ)
        if self.prefix is not None:
            for name in ("PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", *_OTHER_GAZEBOS):
                environment.pop(name, None)
            environment["PATH"] = f"{self.prefix / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}"
            environment["OGRE2_RESOURCE_PATH"] = str(self.prefix / "lib" / "OGRE-Next")
            environment["PYTHONNOUSERSITE"] = "1"
        return environment

    def server_command(self, world: Path, paused: bool = False) -> list[str]:
        """It seeds the sensors' noise as the world's `mark` says."""
        marked = re.search(mark(r"(\d+)"), world.read_text(errors="replace"))
        seed = ["--seed", str(int(marked[1]) + 1)] if marked else []  # Gazebo takes 0 for none
        flags = ["-s", "--headless-rendering", *seed, *["-r"] * (not paused)]
        return [str(self.gz), "sim", *flags, str(world)]


def mark(seed: object) -> str:
    """The comment by which a world is known to be ours. SDF has no place for a seed."""
    return f"{MARK}, with the seed {seed} -->"


def private_transport() -> dict[str, str]:
    """Variables that keep Gazebo's topics on loopback, and apart from any other simulation's."""
    return {"GZ_IP": "127.0.0.1", "GZ_PARTITION": f"flock_slam_{os.getpid()}"}


def default_prefix() -> Path:
    """Where `make gazebo` installs."""
    if named := os.environ.get(VARIABLE):
        return Path(named).expanduser().absolute()
    data = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data) / "flock_slam" / "gazebo"


def find_gazebo(bindings: bool = True) -> Installation:
    """The one that the variable names; else the one on PATH, if it serves; else `make gazebo`'s."""
    lacking = None
    for candidate in _candidates():
        if not bindings:
            return candidate
        if found := _with_bindings(candidate):
            return found
        lacking = lacking or candidate.gz
    if lacking:
        raise GazeboError(
            f"{lacking} has no Python bindings (gz.transport); install them or {_REMEDY}"
        )
    if os.environ.get(VARIABLE):
        raise GazeboError(f"{VARIABLE} is {default_prefix()}, which has no bin/gz; {_REMEDY}")
    raise GazeboError(f"Gazebo was not found; {_REMEDY}")


def _candidates() -> Iterator[Installation]:
    if not os.environ.get(VARIABLE) and (gz := shutil.which("gz")):
        found = _installation_of(Path(gz))
        if "sim" in _output([gz, "--commands"], found).split():  # Gazebo Classic has a gz too
            yield found
    if (own := default_prefix() / "bin" / "gz").is_file():
        yield _installation_of(own)


def _installation_of(gz: Path) -> Installation:
    prefix = gz.absolute().parent.parent
    return Installation(gz, prefix=prefix if (prefix / "conda-meta").is_dir() else None)


def _with_bindings(found: Installation) -> Installation | None:
    for python in (found.gz.with_name("python3"), Path(sys.executable), Path("/usr/bin/python3")):
        if _output([str(python), str(RELAY)], found).strip().endswith("ready"):
            return Installation(found.gz, python, found.prefix)
    return None


def _output(command: list[str], found: Installation) -> str:
    try:
        return subprocess.run(
            command, env=found.environment(), capture_output=True, text=True, timeout=_PROBE_S
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def install() -> Installation:
    """A Gazebo that serves, from conda-forge if there is none yet."""
    try:
        return find_gazebo()
    except GazeboError:
        prefix = default_prefix()
    # A shell's `conda` is often a function, and these variables name the program behind it.
    named = [*_INSTALLERS, *filter(None, map(os.environ.get, ("MAMBA_EXE", "CONDA_EXE")))]
    if (installer := next(filter(None, map(shutil.which, named)), None)) is None:
        raise GazeboError(
            "installing Gazebo needs micromamba, mamba or conda on PATH; get one of them, or "
            "install Gazebo Harmonic or later with its Python bindings"
        )
    # An installation that was cut short is completed. An environment of the user's is left alone.
    exists = (prefix / "conda-meta").is_dir() and not os.environ.get(VARIABLE)
    if not exists and prefix.exists() and any(prefix.iterdir()):
        raise GazeboError(f"{prefix} holds other files; set {VARIABLE} to a new folder")
    print(f"Installing Gazebo in {prefix}, about 3 GB", flush=True)
    flags = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
    command = [installer, "install" if exists else "create", "--prefix", str(prefix), *flags]
    if subprocess.run([*command, *_PACKAGES]).returncode:
        raise GazeboError(f"{installer} could not install Gazebo; its own message is above")
    return find_gazebo()


if __name__ == "__main__":
    try:
        print(f"Gazebo is ready: {install().gz}")
    except FlockError as error:
        sys.exit(f"error: {error}")
