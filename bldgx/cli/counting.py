"""The commands that count buildings, and say how far the count can be trusted."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.startup import load_writers_without_pandas
from bldgx.cli.summaries import show
from bldgx.settings import Reading

_Buildings = Annotated[str, Argument(help="The buildings as they were found.")]


def sample(
    buildings: _Buildings,
    image: Annotated[
        list[str] | None, Option(metavar="SCENE", help="Draw cells wherever this has imagery.")
    ] = None,
    aoi: o.Aoi = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A vector file. Default: <stem>_cells.gpkg, here."),
    ] = None,
    cells: Annotated[int, Option(metavar="N", help="How many cells to draw.")] = 30,
    size: Annotated[float, Option(metavar="M", help="The side of a cell.")] = 50.0,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same cells.")] = 0,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    crs: o.Crs = None,
    json: o.Json = False,
) -> None:
    """Draw cells at random, in which to check the buildings for count."""
    load_writers_without_pandas()
    result = bldgx.sample(
        buildings, output, image=image or None, aoi=aoi, cells=cells, size=size, seed=seed,
        layer=layer, where=where, overwrite=overwrite, reading=Reading(crs=crs), progress=True,
        encoding=encoding,
    )  # fmt: skip
    show(result, summaries.sample, json)


def count(
    buildings: _Buildings,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A vector file or .csv of the zones, or an .html statement."),
    ] = None,
    zones: Annotated[str | None, Option(metavar="FILE", help="Polygons to count in.")] = None,
    zones_layer: Annotated[
        str | None, Option(metavar="NAME", help="Their layer, if that file has several.")
    ] = None,
    grid: Annotated[
        float | None, Option(metavar="M", help="Count in squares of this side.")
    ] = None,
    sample: Annotated[str | None, Option(metavar="CELLS", help="What bldgx sample wrote.")] = None,
    truth: Annotated[
        str | None, Option(metavar="FILE", help="The true buildings in those cells.")
    ] = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    json: o.Json = False,
) -> None:
    """Count buildings by zone, and estimate the true number from a checked sample."""
    load_writers_without_pandas()
    result = bldgx.count(
        buildings, output, zones=zones, grid=grid, sample=sample, truth=truth, layer=layer,
        zones_layer=zones_layer, encoding=encoding,
        where=where, overwrite=overwrite, progress=True,
    )  # fmt: skip
    show(result, summaries.count, json)
