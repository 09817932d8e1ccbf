"""The files that ROS 2 looks for under an installation's prefix. The rest is in pyproject.toml."""

import ast
import re
from pathlib import Path

from setuptools import __version__ as setuptools_version
from setuptools import find_packages, setup

NAME = "flock_slam"


def shared(folder, *patterns):
    """The matching files below `folder`, laid out alike under share/flock_slam."""
    files = sorted(file for pattern in patterns for file in Path(folder).rglob(pattern))
    return [(f"share/{NAME}/{file.parent.as_posix()}", [file.as_posix()]) for file in files]


def value_in(file, key):
    """A text or a list of texts, which TOML and Python write alike."""
    text = (Path(__file__).resolve().parent / file).read_text("utf-8")
    found = re.search(rf'^{key} = (".*?"|\[$.*?^\])', text, re.M | re.S)
    return ast.literal_eval(found[1])


# The setuptools of Ubuntu 22.04 reads no pyproject.toml, and its pip uses that one whatever we ask
# for. Without these, it would install version 0.0.0 with no dependencies, and call that a success.
# And `colcon build --symlink-install` runs a link to this file, with no pyproject.toml beside it.
project = {}
if int(setuptools_version.partition(".")[0]) < 61 or not Path("pyproject.toml").exists():
    project = {
        "version": value_in(f"src/{NAME}/__init__.py", "__version__"),
        "install_requires": value_in("pyproject.toml", "dependencies"),
        "entry_points": {
            "console_scripts": [f"flock-slam = {value_in('pyproject.toml', 'flock-slam')}"]
        },
    }

setup(
    python_requires=">=3.10",  # colcon cannot read it from pyproject.toml
    **project,
    name=NAME,
    package_dir={"": "src"},
    packages=find_packages("src"),
    package_data={NAME: ["py.typed", "*.pyi", "report/assets/*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"lib/{NAME}", sorted(file.as_posix() for file in Path("scripts").iterdir())),
        *shared("launch", "*.launch.py"),
        *shared("config", "*.rviz", "*.xml", "*.yaml"),
    ],
)
