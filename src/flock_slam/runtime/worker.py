"""The optimiser in a child process, since GTSAM holds the GIL for as long as it works."""

import json
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any

from flock_slam.model.errors import FlockError
from flock_slam.threads import ONE_THREAD

# A plain child, not one of `multiprocessing`, which would run the caller's main script again.
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "from flock_slam.runtime.worker import serve; serve(sys.argv[2])"
)


class WorkerError(FlockError):
    """The child process ended before it answered, and so did the one that replaced it."""


class Worker:
    """Runs `function`, named as "module:name", on one job at a time. Only `result` blocks.

    A child that dies is replaced, and its job is tried once more.
    """

    def __init__(self, function: str = "flock_slam.server.optimiser:solve") -> None:
        self.cpu_s = 0.0  # spent in `function`, on the results collected so far
        self.replaced = 0
        self._function, self._closed, self._changing = function, False, threading.Lock()
        self._child = self._start()
        self._courier = ThreadPoolExecutor(1, "optimiser")
        self._answer: Future[tuple[Any, str | None, float]] | None = None

    @property
    def pid(self) -> int:
        return self._child.pid

    def submit(self, job: Any) -> None:
        if self._answer is not None:
            raise RuntimeError("the result of the last job has not been collected")
        self._answer = self._courier.submit(self._attempt, pickle.dumps(job))

    def done(self) -> bool:
        """Whether a job is out and `result` would return at once."""
        return self._answer is not None and self._answer.done()

    def result(self) -> Any:
        """Wait for the answer to the job that is out."""
        if self._answer is None:
            raise RuntimeError("no job is out")
        answer, self._answer = self._answer, None
        value, failure, cpu_s = answer.result()
        self.cpu_s += cpu_s
        if failure is not None:
            raise RuntimeError(f"the worker process failed:\n{failure}")
        return value

    def close(self) -> None:
        """End the child, whatever it is doing."""
        with self._changing:
            self._closed = True
            self._child.kill()
        self._courier.shutdown()
        _bury(self._child)

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _start(self) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            [sys.executable, "-c", _START, json.dumps(list(map(str, sys.path))), self._function],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_THREAD},
            start_new_session=True,  # Ctrl-C is for the parent, which may want one more job done
        )

    def _attempt(self, job: bytes, again: bool = True) -> tuple[Any, str | None, float]:
        try:
            return self._exchange(job)
        except WorkerError:
            with self._changing:
                if self._closed:
                    raise
                self._child, dead = self._start(), self._child
                self.replaced += 1
            _bury(dead)
            if not again:
                raise
        return self._attempt(job, again=False)

    def _exchange(self, job: bytes) -> tuple[Any, str | None, float]:
        assert self._child.stdin and self._child.stdout
        try:
            self._child.stdin.write(job)
            self._child.stdin.flush()
            return pickle.load(self._child.stdout)
        except (BrokenPipeError, EOFError, pickle.UnpicklingError):
            raise WorkerError(
                f"the optimiser process ended with status {self._child.wait()}; if that is -9, "
                "the machine probably ran out of memory"
            ) from None


def _bury(child: "subprocess.Popen[bytes]") -> None:
    with suppress(BrokenPipeError):
        child.__exit__(None, None, None)
    child.wait()


def serve(function: str) -> None:
    """The child's loop. It ends when the parent's end of the pipe closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not land among the answers
    module, name = function.split(":")
    work = getattr(import_module(module), name)
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), answers:
        while True:
            job = pickle.load(sys.stdin.buffer)
            began_s = time.process_time()
            try:
                value, failure = work(job), None
            except Exception:
                value, failure = None, traceback.format_exc()
            pickle.dump((value, failure, time.process_time() - began_s), answers)
            answers.flush()
