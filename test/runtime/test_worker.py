import os

import numpy as np
import pytest

from flock_slam.runtime.worker import Worker, WorkerError


def test_jobs_larger_than_a_pipe_are_answered_in_turn():
    with Worker("numpy:negative") as worker:
        for size in (3, 1_000_000):
            assert not worker.done()
            worker.submit(np.arange(size))
            assert np.array_equal(worker.result(), -np.arange(size))


def test_the_job_runs_in_another_process_while_the_caller_goes_on(tmp_path):
    os.mkfifo(tmp_path / "gate")
    with Worker("builtins:eval") as worker:
        worker.submit(f"open({str(tmp_path / 'gate')!r}).read(), __import__('os').getpid()")
        assert not worker.done()
        (tmp_path / "gate").write_text("go")
        word, process = worker.result()
    assert word == "go" and process != os.getpid()


def test_what_a_job_prints_does_not_spoil_its_answer():
    with Worker("builtins:eval") as worker:
        worker.submit("__import__('os').write(1, b'chatter')")
        assert worker.result() == 7


def test_a_failed_job_shows_its_traceback_and_the_worker_lives_on():
    with Worker("math:sqrt") as worker:
        worker.submit(-1.0)
        with pytest.raises(RuntimeError, match="ValueError"):
            worker.result()
        worker.submit(9.0)
        assert worker.result() == 3.0


def test_a_dead_process_is_reported_rather_than_awaited():
    with Worker("os:_exit") as worker:
        worker.submit(3)
        with pytest.raises(WorkerError, match="status 3"):
            worker.result()


def test_closing_ends_a_job_that_would_never_finish():
    worker = Worker("builtins:eval")
    worker.submit("__import__('os').getpid()")
    process = worker.result()
    worker.submit("__import__('signal').pause()")
    worker.close()
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)
