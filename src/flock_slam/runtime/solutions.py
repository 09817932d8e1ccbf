"""What a worker does with a server's job, and what the server takes from it."""

import pickle

from flock_slam.runtime.worker import Worker, WorkerError
from flock_slam.server.optimiser import Job, Solution, solve


def solution_of(worker: Worker) -> Solution:
    """The answer to the job that is out. Whatever befell the worker, the server goes on."""
    try:
        return worker.result()
    except (WorkerError, RuntimeError, OSError) as error:
        return Solution(None, str(error).strip().splitlines()[-1])


def solve_pickled(job: bytes) -> Solution:
    """A job is pickled as it is cut, since it may have to wait while the maps change."""
    return solve(pickle.loads(job))


def is_correction(job: object) -> bool:
    return isinstance(job, Job) and not job.iterations
