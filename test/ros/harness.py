"""Real ROS 2 processes, and a node that watches them, on a network that reaches nobody else."""

import ctypes
import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager, suppress

PATIENCE_S = 400  # for anything, on a loaded machine that has yet to compile the kernels
_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1


def private_environment():
    """Discovery on this machine only, in a domain that is unlikely to be anyone else's."""
    environment = {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": str(10 + os.getpid() % 90),
        "ROS_STATIC_PEERS": "",
    }
    if os.environ.get("ROS_DISTRO") == "humble":
        environment["ROS_LOCALHOST_ONLY"] = "1"
    return environment


@contextmanager
def loopback_only():
    """Puts this thread, and what it starts, in a new network namespace, if it is allowed one."""
    libc = ctypes.CDLL(None)
    if sys.platform != "linux":
        yield
        return
    with open("/proc/thread-self/ns/net") as outside:
        if libc.unshare(_CLONE_NEWNET):
            yield
            return
        try:
            with socket.socket() as handle:
                fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", _IFF_UP))
            yield
        finally:
            libc.setns(outside.fileno(), _CLONE_NEWNET)


class Process:
    """A command in a process group of its own, with its output in a file."""

    def __init__(self, command, log_file, **environment):
        self._log_file = log_file
        with open(log_file, "w") as log:
            self.child = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **environment},
                start_new_session=True,
            )

    @property
    def log(self):
        return self._log_file.read_text()

    @property
    def ended(self):
        return self.child.poll() is not None

    def signal(self, number=signal.SIGINT):
        with suppress(ProcessLookupError):
            os.killpg(self.child.pid, number)


class Bench:
    """Starts processes, and records the topics that it is told to while it waits."""

    def __init__(self, folder):
        import rclpy

        from flock_slam.ros.common.loop import Loop

        rclpy.init(args=[], signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
        self.folder, self.node = folder, rclpy.create_node("bench")
        self.loop, self.heard = Loop(self.node), defaultdict(list)
        self._processes = []

    def start(self, *arguments, program=(sys.executable, "-m", "flock_slam"), **environment):
        log_file = self.folder / f"{len(self._processes)}.log"
        self._processes.append(Process([*program, *arguments], log_file, **environment))
        return self._processes[-1]

    def listen(self, kind, topic, qos=4500):
        self.loop.subscribe(kind, topic, qos, lambda message, _: self.heard[topic].append(message))
        return self.heard[topic]

    def until(self, condition, expect_failure=False):
        """The first true value of `condition`. It gives up as soon as any process fails."""
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            failed = not expect_failure and any(p.child.poll() for p in self._processes)
            if failed or time.monotonic() > deadline:
                raise AssertionError("\n".join(each.log for each in self._processes))
            self.loop.turn(0.05)
            time.sleep(0.02)
        return value

    def pause(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def finish(self, *processes, stop=None):
        """Wait for them to end well, after the signal `stop` if there is one."""
        for each in processes if stop else ():
            each.signal(stop)
        self.until(lambda: all(each.ended for each in processes))
        for each in processes:
            assert each.child.returncode == 0 and "Traceback" not in each.log, each.log
        self.loop.turn(0.0)

    def call(self, kind, service, **request):
        client = self.node.create_client(kind, service)
        self.until(client.service_is_ready)
        answer = client.call_async(kind.Request(**request))
        self.until(answer.done)
        self.node.destroy_client(client)
        return answer.result()

    def findings(self, name):
        """Each diagnostic status of that name so far, as (message, values); listen first."""
        return [
            (status.message, {pair.key: pair.value for pair in status.values})
            for array in self.heard["/diagnostics"]
            for status in array.status
            if status.name == name
        ]

    def latest(self, name, key):
        """The newest value under `key` in a diagnostic status, as a number; -1 if there is none."""
        found = self.findings(name)
        return float(found[-1][1].get(key, -1)) if found else -1

    def close(self):
        import rclpy

        for each in self._processes:
            if not each.ended:
                each.signal(signal.SIGKILL)
            each.child.wait()
        self.loop.close()
        rclpy.shutdown()


@contextmanager
def private_bench(folder):
    before = os.environ.copy()
    os.environ.update(private_environment(), ROS_LOG_DIR=str(folder))
    try:
        with loopback_only():
            bench = Bench(folder)
            try:
                yield bench
            finally:
                bench.close()
    finally:
        os.environ.clear()
        os.environ.update(before)
