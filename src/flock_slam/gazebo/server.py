"""A Gazebo server of our own, which moves only when it is told to."""

import ctypes
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from flock_slam.gazebo.installation import GazeboError, Installation, private_transport
from flock_slam.gazebo.transport import Transport

_PATIENCE_S = 300.0  # for any one thing; a busy machine compiles shaders for a minute
_POLL_S = 0.2
_PR_SET_PDEATHSIG = 1


class Server:
    """The process, and the `transport` that reaches it."""

    def __init__(self, process: "subprocess.Popen[bytes]", transport: Transport, log: Path) -> None:
        self.transport, self._process, self._log = transport, process, log

    def wait(
        self,
        what: str,
        done: Callable[[], bool],
        handler: Callable[[str, Any], None],
        idle: Callable[[], None] = lambda: None,
    ) -> None:
        """Hand over messages until `done`, and call `idle` whenever they pause."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while not done():
            count = 0
            for topic, message in self.transport.receive(_POLL_S):
                handler(topic, message)
                count += 1
            if self._process.poll() is not None:
                raise GazeboError(f"Gazebo stopped before it gave {what}{self._cause()}")
            if time.monotonic() > deadline_s:
                raise GazeboError(f"Gazebo did not give {what} in {_PATIENCE_S:g} s{self._cause()}")
            if not count:
                idle()

    def _cause(self) -> str:
        text = re.sub(r"\x1b\[[0-9;]*m", "", self._log.read_text(errors="replace"))
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        errors = [line for line in lines if re.search(r"\[err|error", line, re.IGNORECASE)]
        cause = f": {(errors or lines[-1:])[0][:300]}" if lines else ""
        if re.search("EGL|OpenGL|render", text):
            cause += "; to render with no GPU it needs libegl1, libegl-mesa0 and libgl1-mesa-dri"
        return cause


@contextmanager
def paused_server(gazebo: Installation, world: Path) -> Iterator[Server]:
    """It is reachable from this process alone, and ends with it. Its log goes beside `world`."""
    variables, log = private_transport(), world.with_name("gazebo.log")
    with ExitStack() as stack:
        with open(log, "wb") as output:
            process = subprocess.Popen(
                gazebo.server_command(world, paused=True),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=gazebo.environment() | variables,
                start_new_session=True,
                preexec_fn=_ending_with_parent(),
            )
        stack.callback(_kill, process)
        yield Server(process, stack.enter_context(closing(Transport(gazebo, variables))), log)


def _ending_with_parent() -> Callable[[], object] | None:
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """It has nothing to save."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
