"""Serves some flights with the code of a checkout, in a process of its own, and prints JSON.

    lone_server.py CHECKOUT KEYFRAME_CACHE SECONDS NAME=RECORDING...

It asks only for what every release's benchmarks have. Each serves what its own agents send.
"""

import json
import sys
from pathlib import Path

checkout, cache, seconds, *flights = sys.argv[1:]
sys.path[:0] = [f"{checkout}/src", f"{checkout}/benchmarks"]

# ruff: noqa: E402
from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

from station import serve
from streams import stream_of

from flock_slam.model.settings import Settings

settings, duration_s = Settings(), float(seconds) or None
streams = [
    stream_of(name, Path(path), settings.agent, Path(cache), 0.0, duration_s)
    for name, _, path in (each.partition("=") for each in flights)
]
serve([each.cut(10.0) for each in streams[:2]], settings.server)  # loads the kernels
served = serve(streams, settings.server)
figures = {name: getattr(served, name, None) for name in ("ate_m", "maps", "keyframes", "serial_s")}
figures |= {"cpu_s": sum(served.stage_s.values()), "memory_mb": served.memory_mb}
figures |= {"flown_s": sum(each.duration_s for each in streams), "turn_s": served.longest_turn[0]}
print(json.dumps(figures))
