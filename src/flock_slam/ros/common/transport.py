"""The DDS settings that a lossy link needs."""

import os
from pathlib import Path

from flock_slam.shipped import shipped_folder

# Fast DDS 3 reads the first of each pair, and Fast DDS 2 the second.
_VARIABLES = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
_FILES = "DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml"


def use_small_datagrams() -> None:
    """Call before ROS starts. A profile of the user's own is left in force.

    A keyframe in one datagram is many IP fragments, and is lost if any of them is. At 30%
    loss, next to none arrives.
    """
    if not any(map(os.environ.get, _VARIABLES)) and not any(Path(f).exists() for f in _FILES):
        profile = str(shipped_folder("config") / "ros" / "fastdds.xml")
        os.environ[_VARIABLES[_has_fast_dds_2()]] = profile


def _has_fast_dds_2() -> bool:
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    patterns = "lib/libfastrtps.so*", "lib/*-linux-*/libfastrtps.so*"
    return any(any(Path(prefix).glob(pattern)) for prefix in prefixes for pattern in patterns)
