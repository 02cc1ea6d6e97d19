"""The command that compares two states of a place."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.printing import show
from bldgx.cli.startup import load_writers_without_pandas
from bldgx.settings import DEFAULT_MODEL, Alignment, Outlining, Reading, Running

_SIDE = "Imagery, a probability raster or polygons"


def compare(
    now: Annotated[str, Argument(help=f"{_SIDE}: the newer state.")],
    before: Annotated[str, Argument(help=f"{_SIDE}: a register, a map or an earlier flight.")],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="A vector file, or .osm for the new buildings alone. "
            "Default: <stem>_changes.gpkg, here.",
        ),
    ] = None,
    aoi: o.Aoi = None,
    align: Annotated[Alignment, Option(help="auto moves BEFORE onto NOW first.")] = "auto",
    min_area: o.MinArea = None,
    layer: o.Layer = None,
    id_field: Annotated[
        str | None, Option(metavar="NAME", help="The field that holds BEFORE's ids.")
    ] = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    model: o.Model = DEFAULT_MODEL,
    ndsm: o.Ndsm = None,
    dsm: o.Dsm = None,
    dtm: o.Dtm = None,
    height_unit: o.HeightUnit = None,
    gsd: o.Gsd = None,
    crs: o.Crs = None,
    bands: o.Bands = None,
    skip_bad: o.SkipBad = False,
    zoom: o.Zoom = None,
    max_tiles: o.MaxTiles = Reading.max_tiles,
    pixel_size: o.PixelSize = None,
    tile: o.Tile = Running.tile,
    overlap: o.Overlap = Running.overlap,
    batch_size: o.BatchSize = None,
    tta: o.Tta = False,
    device: o.Device = "auto",
    precision: o.Precision = "auto",
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    low: o.Low = None,
    high: o.High = None,
    edge: o.Edge = None,
    outline: o.Outline = "regular",
    json: o.Json = False,
) -> None:
    """Find what is new, gone or changed since a register, a map or an earlier flight."""
    load_writers_without_pandas()
    result = bldgx.compare(
        now, before, output, aoi=aoi, align=align, min_area=min_area or 0, layer=layer,
        id_field=id_field, model=model, overwrite=overwrite, restart=restart,
        reading=Reading(
            ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit, gsd=gsd, crs=crs,
            bands=o.parse_bands(bands), skip_bad=skip_bad, zoom=zoom, max_tiles=max_tiles,
        ),
        running=Running(
            pixel_size=pixel_size, tile=tile, overlap=overlap, batch_size=batch_size, tta=tta,
            device=device, precision=precision, threads=threads, scheduler=scheduler,
        ),
        outlining=Outlining(low=low, high=high, edge=edge, outline=outline),
        progress=True,
    )  # fmt: skip
    show(result, summaries.comparison, json)
