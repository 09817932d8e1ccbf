"""One agent alone in a process, hearing the feedback that it got in an earlier, identical flight.

agent_cost.py runs this. Its last line of output is the figures, as JSON.
"""

import argparse
import json
import os
import sys
import time
from contextlib import closing
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import cv2
from measure import peak_mb
from numba.core.dispatcher import Dispatcher

from flock_slam.agent.warm_up import warm_up
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight


def compiled() -> set[str]:
    """Every signature of every kernel that is loaded."""
    modules = [module for name, module in sys.modules.items() if name.startswith("flock_slam")]
    kernels = {each for m in modules for each in vars(m).values() if isinstance(each, Dispatcher)}
    return {f"{kernel.__name__}{types}" for kernel in kernels for types in kernel.signatures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name")
    parser.add_argument("recording", type=Path)
    parser.add_argument("feedback", type=Path, help="a folder of FRAME-NUMBER files, each a packet")
    parser.add_argument("--duration", type=float)
    parser.add_argument("--config", type=Path)
    options = parser.parse_args()

    cv2.setNumThreads(1)
    began_s = time.monotonic()
    recording = open_recording(options.recording, duration_s=options.duration)
    opening_s = time.monotonic() - began_s
    warm_up()
    before, totals_s, first_frame_s = compiled(), [0.0], None
    settings, packets = read_settings(options.config).agent, sorted(options.feedback.iterdir())
    with closing(AgentDriver(Flight(options.name, recording), settings)) as driver:
        while (now_ns := driver.next_ns) is not None:
            driver.step()
            first_frame_s = first_frame_s or time.monotonic()
            driver.send(now_ns, images=True)
            while packets and int(packets[0].name.partition("-")[0]) <= driver.frames:
                driver.receive(packets.pop(0).read_bytes(), now_ns)
            totals_s.append(driver.watch.total_s)
        record = driver.record()
    figures = {
        "totals_s": totals_s,
        "stage_s": record.stage_s,
        "first_frame_s": first_frame_s,
        "opening_s": opening_s,
        "kernels": len(before),
        "compiled_in_flight": sorted(compiled() - before),
        "memory_mb": peak_mb(os.getpid()),
        "bytes_up_a_second": sum(record.bytes_up) / record.duration_s,
        "bytes_down_a_second": sum(record.bytes_down) / record.duration_s,
        "matches_to_other_agents": int(driver.agent.matches_to_other_agents),
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
