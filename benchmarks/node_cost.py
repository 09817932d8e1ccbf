"""CPU of the agent's node, and of a node that only receives its images and IMU, in real time.

Run as a script, it is that second node: `node_cost.py executor` or `node_cost.py loop`.
"""

import signal
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from ros_latency import cpu_s, private_bench
from sensor_msgs.msg import Image, Imu

from flock_slam.recordings.formats.euroc import euroc_root
from flock_slam.ros import names
from flock_slam.ros.common.loop import running

RECEIVERS = {"executor": "rclpy's executor", "loop": "the agent's own loop"}
_DEPTH = 100


def node_costs_s(folder: Path, flags: list[str], config: Path | None) -> dict[str, float]:
    """Each node's CPU while the recording is played to it: "agent", and each of `RECEIVERS`."""
    files = [f"--calibration={euroc_root(folder)}/{each}/sensor.yaml" for each in ("cam0", "imu0")]
    configured = [f"--config={config}"] * bool(config)
    with TemporaryDirectory() as logs, private_bench(Path(logs)) as bench:

        def played_to(node, *others):
            bench.until(lambda: all(" reads " in each.log for each in (node, *others)))
            player = bench.start("play", folder, *flags)
            bench.until(lambda: "playing" in player.log)
            before_s = cpu_s(node)
            bench.until(lambda: "played" in player.log)
            spent_s = cpu_s(node) - before_s
            bench.finish(node, *others, stop=signal.SIGINT)
            bench.finish(player)
            return spent_s

        server = bench.start("server", *configured)
        costs = {"agent": played_to(bench.start("agent", *files, *configured), server)}
        for manner in RECEIVERS:
            costs[manner] = played_to(bench.start(manner, program=(sys.executable, __file__)))
    return costs


def receive(manner: str) -> None:
    with running("receiver", names.DEFAULT_AGENT, []) as loop:
        for kind, topic in ((Imu, names.IMU_TOPIC), (Image, names.IMAGE_TOPIC)):
            if manner == "loop":
                loop.subscribe(kind, topic, _DEPTH, lambda message, received_ns: None)
            else:
                loop.node.create_subscription(kind, topic, lambda message: None, _DEPTH)
        print("the receiver reads images and IMU", flush=True)
        while not loop.stopping:
            loop.turn(0.05) if manner == "loop" else loop.node.executor.spin_once(0.05)


if __name__ == "__main__":
    receive(sys.argv[1])
