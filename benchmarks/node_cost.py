"""CPU of the agent's node in real time, beside a server and a subscriber to its odometry."""

import signal
from pathlib import Path
from tempfile import TemporaryDirectory

import rclpy
from nav_msgs.msg import Odometry
from ros_latency import cpu_s, private_bench

from flock_slam.recordings.formats.euroc import euroc_root


def node_cost_s(folder: Path, flags: list[str], config: Path | None, odometry_hz: float) -> float:
    """While the recording is played to it, with those `flags`."""
    files = [f"--calibration={euroc_root(folder)}/{each}/sensor.yaml" for each in ("cam0", "imu0")]
    configured = [f"--config={config}"] * bool(config)
    with TemporaryDirectory() as logs, private_bench(Path(logs)) as bench:
        idle = rclpy.create_node("idle")  # never read, so that listening costs no Python
        idle.create_subscription(Odometry, "/agent0/odometry", print, 10)
        server = bench.start("server", *configured)
        agent = bench.start("agent", *files, *configured, f"--odometry-hz={odometry_hz}")
        bench.until(lambda: " reads " in agent.log and " reads " in server.log)
        player = bench.start("play", folder, *flags)
        bench.until(lambda: "playing" in player.log)
        before_s = cpu_s(agent)
        bench.until(lambda: "played" in player.log)
        spent_s = cpu_s(agent) - before_s
        bench.finish(agent, server, stop=signal.SIGINT)
        bench.finish(player)
        idle.destroy_node()
    return spent_s
