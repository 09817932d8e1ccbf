"""Where the `config/` and `launch/` folders are, however the package was installed."""

from pathlib import Path

from flock_slam.model.errors import FlockError


def shipped_folder(name: str) -> Path:
    """The folder `name` of the checkout, or of the `share/flock_slam` that pip or colcon made."""
    package = Path(__file__).resolve().parent
    candidates = [prefix / "share" / "flock_slam" / name for prefix in package.parents]
    if package.parent.name == "src":
        candidates.insert(0, package.parents[1] / name)
    for candidate in candidates:
        if candidate.is_dir():
            return candidate
    raise FlockError(f"the {name}/ folder is missing from the installation at {package}; reinstall")
