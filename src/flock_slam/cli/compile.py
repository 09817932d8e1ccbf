"""`flock-slam compile`."""

import time
from collections.abc import Callable
from enum import Enum
from importlib import import_module
from typing import Annotated, Any

import typer


class Part(str, Enum):
    agent = "agent"
    server = "server"
    mesher = "mesher"
    pair = "pair"


_WARM_UPS = {
    Part.agent: (
        "agent.warm_up:warm_up",
        "agent.visual.warm_up:warm_up_camera_only",
        "ros.agent.forecast:warm_up",
    ),
    Part.server: ("server.warm_up:warm_up", "server.warm_up:warm_up_optimiser"),
    Part.mesher: ("dense.warm_up:warm_up",),
    Part.pair: ("pair.relative.warm_up:warm_up_relative", "pair.stereo.warm_up:warm_up"),
}


def compile_kernels(
    parts: Annotated[
        list[Part] | None,
        typer.Argument(
            metavar="[PART]...", help="agent, server, mesher or pair. The first two by default."
        ),
    ] = None,
) -> None:
    """Compile the kernels for this machine now, so that a first start does not have to.

    \b
    Examples:
      flock-slam compile
      flock-slam compile agent mesher
    """
    from numba.core import event
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    from flock_slam.geometry.kernel_cache import COMPILING

    class Listener(event.Listener):
        def on_start(self, step: Any) -> None:
            made.append(step.data)
            show(f"{part.value}: kernel {len(made)}, {step.data}")

        def on_end(self, step: Any) -> None:
            pass

    console = Console(markup=False, highlight=False)
    columns = SpinnerColumn(), TimeElapsedColumn(), "{task.description}"
    with (
        Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar,
        event.install_listener(COMPILING, Listener()),
    ):
        task = bar.add_task("loading")
        show: Callable[[str], object] = console.print  # a log gets a line for each
        if console.is_terminal:
            show = lambda text: bar.update(task, description=text)  # noqa: E731
        for part in dict.fromkeys(parts or (Part.agent, Part.server)):
            made: list[str] = []
            started_s = time.monotonic()
            for module, _, name in (each.partition(":") for each in _WARM_UPS[part]):
                getattr(import_module(f"flock_slam.{module}"), name)()
            took = f"compiled {len(made)} kernels in {time.monotonic() - started_s:.0f} s"
            console.print(f"{part.value}: {took if made else 'already compiled'}")
