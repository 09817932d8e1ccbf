"""The entry point. Commands import what they need when they run, so that `--help` is quick."""

import sys
from copy import copy
from typing import Annotated

import typer

from flock_slam import __version__
from flock_slam.cli.check import check
from flock_slam.cli.compile import compile_kernels
from flock_slam.cli.demo import demo
from flock_slam.cli.dense import calibrate_depth, dense, mesher
from flock_slam.cli.evaluate import evaluate
from flock_slam.cli.export import export
from flock_slam.cli.fuse import fuse
from flock_slam.cli.gazebo import follower, gazebo, gz_bridge
from flock_slam.cli.nodes import NodeCommand, agent, play, px4, server
from flock_slam.cli.pair import pair
from flock_slam.cli.report import report
from flock_slam.cli.run import run
from flock_slam.cli.simulate import simulate
from flock_slam.model.errors import FlockError
from flock_slam.stops import tidy_stops
from flock_slam.threads import pin_threads

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command("demo")(demo)
app.command("gazebo")(gazebo)
app.command("check")(check)
app.command("run")(run)
app.command("fuse")(fuse)
app.command("eval")(evaluate)
app.command("report")(report)
app.command("export")(export)
app.command("simulate")(simulate)
app.command("dense")(dense)
app.command("calibrate-depth")(calibrate_depth)
app.command("compile")(compile_kernels)
for node in (agent, server, px4, play, mesher):
    app.command(cls=NodeCommand)(node)
app.command("gz-bridge", cls=NodeCommand)(gz_bridge)
app.command(cls=NodeCommand)(follower)
app.add_typer(pair, name="pair")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"flock-slam {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Collaborative visual-inertial SLAM: a team of UAVs builds one shared map.

    \b
    Examples:
      flock-slam demo --out out/demo
      flock-slam run MH_01_easy MH_03_medium --out out/hall
      flock-slam eval out/hall
    """
    from flock_slam.model.log import silenced

    context.with_resource(silenced())


def _trimmed(group: typer.Typer, arguments: list[str]) -> typer.Typer:
    """A copy in which the commands that `arguments` do not name have a name and a help alone.

    Typer reads the options of every command at each start, which is a fifth of what `--help` takes.
    """
    group = copy(group)
    group.registered_commands = list(map(copy, group.registered_commands))
    group.registered_groups = list(map(copy, group.registered_groups))
    for command in group.registered_commands:
        assert command.callback is not None
        command.name = command.name or command.callback.__name__.replace("_", "-")
        if command.name not in arguments:
            command.help, command.callback = command.help or command.callback.__doc__, lambda: None
    for inner in group.registered_groups:
        assert inner.typer_instance is not None
        inner.typer_instance = _trimmed(inner.typer_instance, arguments)
    return group


def main() -> None:
    pin_threads()
    try:
        with tidy_stops():
            _trimmed(app, sys.argv[1:])(prog_name="flock-slam")
    except FlockError as error:
        sys.exit(f"error: {' '.join(str(error).splitlines())}")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {where}{error.strerror or error}")
