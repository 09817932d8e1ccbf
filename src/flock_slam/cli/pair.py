"""`flock-slam pair`: the commands for two UAVs with no server."""

import typer

pair = typer.Typer(
    help="Two UAVs as one stereo camera, peer to peer.", no_args_is_help=True, rich_markup_mode=None
)
