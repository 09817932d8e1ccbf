"""Which files make up a bag, and those that were compressed as a whole, unpacked."""

import atexit
import re
import shutil
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.text import check_yaml_size, read_text

ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_LARGEST_METADATA_BYTES = 4_000_000  # a topic takes about 1,000
_ROS2_FILE = re.compile(r".+\.(db3|mcap)(\.zstd?)?")
_SPARE_DISK_BYTES = 200_000_000


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() or bool(_files_in(path))
    is_ros1 = path.name.endswith((".bag", ".bag.active"))
    return is_ros1 or bool(_ROS2_FILE.fullmatch(path.name)) or path.name == "metadata.yaml"


def storage_of(path: Path) -> list[Path]:
    """What to open for a bag's folder or file."""
    if not path.is_dir():
        return [_plain(path)]
    files, metadata = _files_in(path), path / "metadata.yaml"
    if metadata.is_file():
        text = read_text(metadata, RecordingError, _LARGEST_METADATA_BYTES)
        check_yaml_size(text, metadata, RecordingError)
        packed = set(re.findall(r"([^\s/'\"]+)\.zstd\b", text))
        if not packed or packed - {_plain_name(file) for file in files}:  # the reader names those
            return [path]
    return list(map(_plain, files))


@cache
def zstd() -> Any:
    """Whichever module rosbags has brought along."""
    for name in ("compression.zstd", "backports.zstd"):
        try:
            return import_module(name)
        except ImportError:
            continue
    return import_module("zstandard")


def _files_in(folder: Path) -> list[Path]:
    """ROS 2's, or else ROS 1's. A recorder that was killed leaves some packed and some not."""
    files = sorted(file for file in folder.iterdir() if _ROS2_FILE.fullmatch(file.name))
    ros2 = {_plain_name(file): file for file in reversed(files)}  # an unpacked copy comes first
    return sorted(ros2.values()) or sorted(
        file for file in folder.glob("*.bag") if not file.name.endswith(".orig.bag")
    )


def _plain_name(file: Path) -> str:
    return re.sub(r"\.zstd?$", "", file.name)


def _plain(file: Path) -> Path:
    if file.name == _plain_name(file):
        return file
    state = file.stat()
    return _unpacked(file.resolve(), _plain_name(file), state.st_size, state.st_mtime_ns)


@cache
def _unpacked(file: Path, name: str, size: int, changed_ns: int) -> Path:
    """A copy that lasts as long as this process, since a run opens its bag several times."""
    folder = tempfile.mkdtemp(prefix="flock_slam_bag_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with zstd().open(file, "rb") as packed, open(Path(folder, name), "wb") as plain:
        while piece := packed.read(1 << 24):
            if shutil.disk_usage(folder).free < _SPARE_DISK_BYTES:
                raise RecordingError(
                    f"{file} does not fit unpacked in {Path(folder).parent}; set TMPDIR to a "
                    "folder with more room"
                )
            plain.write(piece)
    return Path(folder, name)
