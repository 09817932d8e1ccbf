"""A second host, in a network namespace of its own, at the far end of a faulty link."""

import fcntl
import os
import random
import select
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, contextmanager

GROUND, AIR = "10.77.0.1", "10.77.0.2"  # these exist only in the two namespaces
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class NoNamespaces(Exception):
    pass


class Air:
    """`loss` is of IP packets of up to 1,500 bytes. It and `delay_s` apply in each direction."""

    def __init__(self, holder, ends):
        self.loss, self.delay_s, self.cut = 0.0, 0.0, False
        self.bytes_carried = 0
        self._enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        self._ends, self._stop = ends, False

    def start(self, bench, *arguments, **environment):
        """As `bench.start`, but on the far host."""
        program = *self._enter, sys.executable, "-m", "flock_slam"
        return bench.start(*arguments, program=program, ROS_STATIC_PEERS=GROUND, **environment)

    def _carry(self):
        dice, flying = random.Random(0), deque()
        while not self._stop:
            wait_s = max(flying[0][0] - time.monotonic(), 0.0) if flying else 0.1
            for end in select.select(self._ends, [], [], wait_s)[0]:
                packet = os.read(end, 2000)
                if not self.cut and dice.random() >= self.loss:
                    other = self._ends[end == self._ends[0]]
                    flying.append((time.monotonic() + self.delay_s, other, packet))
            while flying and flying[0][0] <= time.monotonic():
                _, end, packet = flying.popleft()
                self.bytes_carried += os.write(end, packet)


@contextmanager
def far_host():
    """Use inside `private_bench`, whose namespace becomes the near host."""
    with ExitStack() as stack:
        try:
            addresses = subprocess.check_output(["ip", "-oneline", "address"], text=True)
            if any(line.split()[1] != "lo" for line in addresses.splitlines()):
                raise NoNamespaces("this user may not make network namespaces")
            holder = stack.enter_context(
                subprocess.Popen(
                    ["unshare", "--net", "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
            )
            os.write(holder.stdin.fileno(), b"\n")
            if not holder.stdout.readline():  # once it answers, it is in its namespace
                raise NoNamespaces("unshare could not make a network namespace")
            ends = [_tunnel(stack, name) for name in (b"ground", b"air")]
            air = Air(holder, ends)
            _ip([], f"link set air netns {holder.pid}")
        except OSError as error:
            raise NoNamespaces(f"it needs ip, unshare and /dev/net/tun: {error}") from None
        for enter, device, address in ([], "ground", GROUND), (air._enter, "air", AIR):
            _ip(enter, f"address add {address}/24 dev {device}")
            _ip(enter, f"link set {device} txqueuelen 10000 up")
            _ip(enter, "link set lo up")
        carrier = threading.Thread(target=air._carry)
        carrier.start()
        try:
            yield air
        finally:
            air._stop = True
            carrier.join()


def _tunnel(stack, name):
    end = os.open("/dev/net/tun", os.O_RDWR)
    stack.callback(os.close, end)
    fcntl.ioctl(end, _TUNSETIFF, struct.pack("16sH22x", name, _IFF_TUN | _IFF_NO_PI))
    return end


def _ip(enter, words):
    subprocess.run([*enter, "ip", *words.split()], check=True)
