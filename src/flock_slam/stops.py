"""Stopping on a signal, at a moment when the exception will get through.

A handler that raises while a kernel is compiled or loaded may do so in a callback from LLVM, which
swallows the exception and leaves the kernel half made. OpenCV and ruamel.yaml swallow it while they
are imported. In both cases a stop waits for the end of the step.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from traceback import walk_stack
from types import FrameType

_RETRY_S = 0.05


def _importing(frame: FrameType | None) -> bool:
    return any(
        each.f_code.co_filename.startswith("<frozen importlib") for each, _ in walk_stack(frame)
    )


def _compiling() -> bool:
    """Whether this thread is in the compiler. Importing numba to ask would slow `--help`."""
    lock = getattr(sys.modules.get("numba.core.compiler_lock"), "global_compiler_lock", None)
    return lock is not None and bool(lock.is_locked())


@contextmanager
def between_compiler_steps(check: Callable[[], object]) -> Iterator[None]:
    """Call `check`, which may raise, wherever this thread can safely leave the compiler."""
    from numba.core import event

    thread = threading.current_thread()

    class Checker(event.Listener):
        def on_start(self, step: event.Event) -> None:
            if step.kind == "numba:run_pass" and threading.current_thread() is thread:
                check()

        def on_end(self, step: event.Event) -> None:
            if not _compiling() and threading.current_thread() is thread:
                check()

    with (
        event.install_listener("numba:run_pass", Checker()),
        event.install_listener("numba:compiler_lock", Checker()),
    ):
        yield


@contextmanager
def tidy_stops() -> Iterator[None]:
    """SIGINT and SIGTERM unwind the block, and end the process with 128 plus their number."""
    held: list[int] = []

    def stop_if_held() -> None:
        if held:
            sys.exit(128 + held.pop())

    def on_signal(number: int, frame: FrameType | None) -> None:
        if _compiling():
            if not held:
                stack.enter_context(between_compiler_steps(stop_if_held))
            held[:] = [number]
        elif _importing(frame):
            again = threading.Timer(_RETRY_S, os.kill, (os.getpid(), number))
            stack.callback(again.cancel)
            again.start()
        else:
            sys.exit(128 + number)

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not signal.SIG_IGN:  # as in a background job
                stack.callback(signal.signal, number, signal.signal(number, on_signal))
        try:
            yield
        except SystemError as error:
            # Numba wraps what a handler raises, if that comes as a kernel returns.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, SystemExit):
                raise cause from None
            raise
