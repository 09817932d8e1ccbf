"""Image-to-pose latency and CPU of one agent node, in real time, beside its player and the server.

    python benchmarks/ros_latency.py MH_01_flight

Latency runs from the player's publishing of an image to the agent's publishing of that image's
pose, both as DDS stamped them. It exits with 1 if a frame is dropped or the target is missed.
"""

import argparse
import os
import signal
import struct
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry
from ros.harness import private_bench
from sensor_msgs.msg import CameraInfo

from flock_slam.recordings.formats.euroc import euroc_root
from flock_slam.recordings.opening import open_recording

TARGET_MS = 30.0
HELD = 4500  # the newest messages of each topic; Fast DDS holds at most 5000


def cpu_s(process):
    fields = Path(f"/proc/{process.child.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def stamps_of(subscription):
    """For each message that DDS holds: its header's stamp, and when it was published, in ns."""
    rows = []
    while taken := subscription.handle.take_message(subscription.msg_type, True):
        seconds, nanoseconds = struct.unpack_from("<iI", taken[0], 4)
        rows.append((seconds * 10**9 + nanoseconds, taken[1]["source_timestamp"]))
    return np.array(rows)


def measure(bench, folder, duration_s):
    recording = open_recording(folder, duration_s=duration_s)
    files = [f"--calibration={euroc_root(folder)}/{each}/sensor.yaml" for each in ("cam0", "imu0")]
    # These stay unread until the end, so that measuring costs no Python. The player sends each
    # CameraInfo just before its image, and a second reader of images would slow the first.
    idle = rclpy.create_node("idle")
    infos, poses, odometry = (
        idle.create_subscription(kind, f"/agent0/{topic}", print, HELD)
        for kind, topic in (
            (CameraInfo, "cam0/camera_info"),
            (PoseStamped, "pose"),
            (Odometry, "odometry"),
        )
    )
    bench.listen(DiagnosticArray, "/diagnostics")
    server, agent = bench.start("server"), bench.start("agent", *files)
    bench.until(lambda: " reads " in server.log and " reads " in agent.log)
    player = bench.start("play", folder, *[f"--duration={duration_s}"] * bool(duration_s))
    bench.until(lambda: "playing" in player.log)
    before_s = cpu_s(agent)
    bench.until(lambda: "played" in player.log)
    spent_s = cpu_s(agent) - before_s
    bench.pause(2.0)
    bench.finish(agent, server, stop=signal.SIGINT)

    sent, answered = stamps_of(infos), stamps_of(poses)
    image = np.abs(answered[:, :1] - sent[:, 0]).argmin(axis=1)
    latency_ms = (answered[:, 1] - sent[image, 1]) / 1e6
    frames, outputs = len(recording.frame_stamps_ns), stamps_of(odometry)
    dropped = frames - int(bench.latest("agent0: load", "processed_images"))
    median, high, worst = np.percentile(latency_ms, (50, 95, 100))
    print(f"images       {frames} at {1e9 * (len(sent) - 1) / np.ptp(sent[:, 1]):.1f} Hz")
    print(f"dropped      {dropped}")
    print(f"odometry     {1e9 * (len(outputs) - 1) / np.ptp(outputs[:, 1]):.0f} Hz")
    print(f"latency      median {median:.1f} ms, 95% {high:.1f} ms, worst {worst:.0f} ms")
    print(f"agent CPU    {1e3 * spent_s / frames:.1f} ms a frame")
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    return dropped == 0 and high <= TARGET_MS


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path, help="a EuRoC folder")
    parser.add_argument("--duration", type=float, metavar="S")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as logs, private_bench(Path(logs)) as bench:
        return not measure(bench, arguments.recording, arguments.duration)


if __name__ == "__main__":
    sys.exit(main())
