"""What a server takes from its worker process."""

from flock_slam.runtime.worker import Worker, WorkerError
from flock_slam.server.optimiser import Solution


def solution_of(worker: Worker) -> Solution:
    """The answer to the job that is out. Whatever befell the worker, the server goes on."""
    try:
        return worker.result()
    except (WorkerError, RuntimeError, OSError) as error:
        return Solution(None, str(error).strip().splitlines()[-1])
