"""The commands for QGIS."""

from typing import Annotated

import typer
from typer import Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.summaries import show

app = typer.Typer(help="Use bldgx from QGIS.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def install(
    profile: Annotated[
        str | None, Option(metavar="NAME", help="Default: the one that QGIS starts with.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Put the plugin into QGIS, switch it on, and point it at this bldgx."""
    show(bldgx.install_plugin(profile), summaries.plugin, json)


@app.command(hidden=True)
def serve() -> None:
    """Answer the requests of the plugin's panel on standard input."""
    from bldgx.workflows.serve import serve

    serve()
