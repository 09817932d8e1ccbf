"""`flock-slam demo`."""

from pathlib import Path
from typing import Annotated

import typer

from flock_slam.cli.run import View, ViewFile, run
from flock_slam.cli.simulate import render_threads, write_and_show


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    view: View = False,
    view_file: ViewFile = None,
) -> None:
    """Watch three simulated UAVs start apart, meet, merge their maps and close a loop.

    Their flights are rendered to DIR/recordings/NAME, and then mapped by `flock-slam run`.

    \b
    Example:
      flock-slam demo --out out/demo
    """
    run(_render(out), out, view=view, view_file=view_file)


def _render(out: Path) -> list[str]:
    """NAME=RECORDING for each of the demo's flights."""
    from flock_slam.runtime.destination import check_destination
    from flock_slam.sim.scenario import read_scenario
    from flock_slam.sim.simulation import Simulation

    simulation = Simulation(read_scenario("demo"), threads=render_threads())
    check_destination(out, dict.fromkeys(simulation.flights, True))
    written = write_and_show(simulation, list(simulation.flights), out / "recordings", jpeg=True)
    return [f"{name}={each.path}" for name, each in written.items()]
