"""The progress bar and the tables. Names and paths are never read as markup."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from numba.core import event
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table

from flock_slam.report.ranges import anchor_table, link_table
from flock_slam.report.scores import Scores
from flock_slam.report.tables import agent_table, headline, score_table

if TYPE_CHECKING:
    from flock_slam.replay.run import Outcome


class _FirstCompilation(event.Listener):
    def __init__(self) -> None:
        self._told = False

    def on_start(self, _: object) -> None:
        if not self._told:
            self._told = True
            print("Compiling for this machine; later runs skip this.", file=sys.stderr)

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def progress_bar(frames: int) -> Iterator[Callable[[str, int], None]]:
    """Yields a function of the phase and the images done. Off a terminal, it shows nothing."""
    console = Console(stderr=True)
    columns = "{task.description:<10}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    bar = Progress(
        *columns,
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not console.is_terminal,
    )
    with bar, event.install_listener("numba:compile", _FirstCompilation()):
        task = bar.add_task("starting", total=frames)

        def show(phase: str, done: int) -> None:
            bar.update(task, description=phase, completed=done)
            bar.tasks[0].finished_time = None  # the clock runs on through the last optimisation

        yield show


def show_outcome(outcome: "Outcome") -> None:
    for warning in outcome.summary["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    print(", ".join(f"{count} {label}" for count, label in headline(outcome.summary)))
    show_table(agent_table(outcome.summary))
    for name, entry in outcome.summary["agents"].items():
        if (seconds := entry.get("localised_s")) is not None:
            print(f"{name} localised in the saved map {seconds:.1f} s after its first pose")
    show_ranges(outcome.summary)
    if outcome.scores.any:
        show_scores(outcome.scores)
    for name in outcome.summary.get("meshes", ()):
        print(f"Mesh: {outcome.report.with_name(name)}")
    print(f"Report: {outcome.report}")


def show_ranges(summary: dict[str, Any]) -> None:
    if "ranges" in summary:
        for rows in (link_table(summary["ranges"]), anchor_table(summary["ranges"])):
            if rows[1:]:
                show_table(rows)


def show_scores(scores: Scores) -> None:
    print("ATE in metres after a rigid alignment (in brackets, with scale as well)")
    show_table(score_table(scores))
    for note in scores.notes:
        print(f"note: {note}")


def show_table(rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(rows[0]):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows[1:]:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 200  # a log or a pipe gets whole rows
    Console(markup=False, highlight=False, emoji=False, width=width).print(table)
