"""Does the work of several keyframes side by side, with the same result on any number of threads.

That work is a generator, which yields a task wherever it has something long to compute, and is
sent the task's result. A task only reads the atlas, and spends its time in a kernel that frees the
GIL. All generators go on in turn to their next tasks, and only then are those run together.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeAlias, TypeVar

_Result = TypeVar("_Result")
Task: TypeAlias = Callable[[], Any]
Steps: TypeAlias = Generator[Task, Any, _Result]
Runner: TypeAlias = Callable[[Sequence[Task]], list[Any]]  # gives the tasks' results, in order

# What odd data can raise in the arithmetic. It ends the work on one keyframe, and no other's.
FAULTS = (ArithmeticError, LookupError, ValueError)


def in_turn(tasks: Sequence[Task]) -> list[Any]:
    """The `Runner` that needs no thread."""
    return [task() for task in tasks]


def alone(steps: Steps[_Result]) -> _Result:
    """Do all the steps of one piece of work, here and now."""
    answer = None
    try:
        while True:
            answer = steps.send(answer)()
    except StopIteration as end:
        return end.value


def together(works: Sequence[Steps[Any]], runner: Runner) -> list[Any]:
    """The result of each piece of work, or the one of `FAULTS` that ended it."""
    results: list[Any] = [None] * len(works)
    answers: dict[int, Any] = dict.fromkeys(range(len(works)))
    while answers:
        tasks = {}
        for index, answer in answers.items():
            work = works[index]
            try:
                task = work.throw(answer) if isinstance(answer, FAULTS) else work.send(answer)
                tasks[index] = _guarded(task)
            except StopIteration as end:
                results[index] = end.value
            except FAULTS as fault:
                results[index] = fault
        answers = dict(zip(tasks, runner(list(tasks.values())), strict=True))
    return results


def _guarded(task: Task) -> Task:
    def attempt() -> Any:
        try:
            return task()
        except FAULTS as fault:
            return fault

    return attempt
