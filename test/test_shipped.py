import re
import shutil
import subprocess
import sys
from pathlib import Path

from flock_slam.shipped import shipped_folder

CHECKOUT = Path(__file__).resolve().parents[1]


def files_in(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".pyc")
    return {path.relative_to(folder) for path in found}


def test_a_checkout_uses_its_own_folders():
    assert shipped_folder("config") == CHECKOUT / "config"


def test_an_installed_wheel_has_every_shipped_file_and_finds_it(tmp_path):
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out", "install")
    source, target = (
        shutil.copytree(CHECKOUT, tmp_path / "source", ignore=litter),
        tmp_path / "site",
    )
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", target, source], check=True, capture_output=True)
    script = "from flock_slam.shipped import shipped_folder as f; print(f('config').parent)"
    share = Path(
        subprocess.check_output([sys.executable, "-c", script], cwd=target, text=True)[:-1]
    )
    assert share == target / "share/flock_slam"
    for name in ("config", "launch"):
        assert files_in(share / name) == files_in(source / name) != set()
    assert files_in(target / "flock_slam") == files_in(source / "src/flock_slam")


def test_every_dependency_has_a_pinned_version():
    lists = re.findall(
        r"^(?:dependencies|ros|view|video|test|dev) = \[(.*?)\]$",
        (CHECKOUT / "pyproject.toml").read_text(),
        re.MULTILINE | re.DOTALL,
    )
    needed = {name.lower() for name in re.findall(r'"([A-Za-z][\w-]*)', " ".join(lists))}
    pinned = set(re.findall(r"^([\w-]+)==", (CHECKOUT / "constraints.txt").read_text(), re.M))
    assert {"numpy", "pytest"} <= needed and not needed - pinned, "run `make constraints`"
