"""An agent's memory over a long recording with no server, so that every keyframe waits.

    python benchmarks/backlog.py RECORDING

It exits with 1 if the resident memory at the end is over 5% above that after the first tenth.
"""

import os
import sys
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()

from flock_slam.agent.warm_up import warm_up  # noqa: E402
from flock_slam.model.settings import AgentSettings  # noqa: E402
from flock_slam.recordings.opening import open_recording  # noqa: E402
from flock_slam.replay.agent_driver import AgentDriver, Flight  # noqa: E402


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main(path):
    warm_up()
    recording = open_recording(Path(path))
    driver, readings = AgentDriver(Flight("uav", recording), AgentSettings()), []
    tenth = len(recording.frame_stamps_ns) // 10
    print("| Flown, s | Keyframes waiting | Resident memory, MB |\n|---|---|---|")
    while (now_ns := driver.next_ns) is not None:
        driver.step()
        driver.send(now_ns)
        if driver.frames in (tenth, 5 * tenth, 10 * tenth):
            readings.append(resident_mb())
            print(f"| {now_ns / 1e9:.0f} | {driver.agent.unacknowledged} | {readings[-1]:.1f} |")
    return int(readings[-1] > 1.05 * readings[0])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1]))
