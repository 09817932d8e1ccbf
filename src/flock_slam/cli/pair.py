"""`flock-slam pair`: the commands for two UAVs with no server."""

import typer

from flock_slam.cli.nodes import NodeCommand
from flock_slam.cli.pair_relative import relative, relative_node
from flock_slam.cli.pair_stereo import simulate, stereo, stereo_node

pair = typer.Typer(
    help="Two UAVs as one stereo camera, peer to peer.", no_args_is_help=True, rich_markup_mode=None
)
pair.command("relative")(relative)
pair.command("relative-node", cls=NodeCommand)(relative_node)
pair.command("stereo")(stereo)
pair.command("stereo-node", cls=NodeCommand)(stereo_node)
pair.command("simulate")(simulate)
