"""Starts `flock-slam` in the Python that has its libraries. It needs none of them itself.

In a ROS workspace the libraries are in an environment that nobody activates, which `install_ros.sh`
makes. So the user's other nodes keep the system's NumPy, against which cv_bridge is built.
"""

import os
import sys
from pathlib import Path

ENVIRONMENT = ".flock_slam"  # at the top of the workspace


def workspace_python(package: Path) -> Path | None:
    """The Python for a copy of the package that colcon has built; a checkout has its own."""
    for folder in package.parents:
        python = folder.parent / ENVIRONMENT / "bin" / "python"
        if folder.name != "src" and os.path.lexists(python):
            # Not one that a stranger has left in a shared folder, such as /tmp.
            return python if python.parent.stat().st_uid == package.stat().st_uid else None
    return None


def main(*command: str) -> None:
    """`command` goes before the process's own arguments."""
    sys.argv[1:1] = command
    python = workspace_python(Path(__file__).absolute().parent)
    if python is not None and not os.path.samefile(sys.prefix, python.parents[1]):
        try:
            os.execv(python, [str(python), "-m", "flock_slam", *sys.argv[1:]])
        except OSError as error:
            sys.exit(f"error: {python}: {error.strerror}; run install_ros.sh again")
    try:
        from flock_slam.cli.main import main as run

        run()
    except ModuleNotFoundError as error:
        if error.name not in ("typer", "numpy", "numba", "pydantic", "rich"):
            raise
        sys.exit(
            f"error: {sys.executable} lacks {error.name}; in a ROS workspace, run flock_slam's "
            "install_ros.sh, and elsewhere `pip install .` in its folder"
        )
