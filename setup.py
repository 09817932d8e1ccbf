"""The files that ROS 2 looks for under an installation's prefix. The rest is in pyproject.toml."""

from pathlib import Path

from setuptools import find_packages, setup

NAME = "flock_slam"


def shared(folder, *patterns):
    """The matching files below `folder`, laid out alike under share/flock_slam."""
    files = sorted(file for pattern in patterns for file in Path(folder).rglob(pattern))
    return [(f"share/{NAME}/{file.parent.as_posix()}", [file.as_posix()]) for file in files]


setup(
    python_requires=">=3.10",  # colcon cannot read it from pyproject.toml
    # These are for the setuptools of Ubuntu 22.04, which reads no pyproject.toml.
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
