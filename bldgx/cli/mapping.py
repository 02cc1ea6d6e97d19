"""The commands that turn rasters into buildings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.startup import load_writers_without_pandas
from bldgx.cli.summaries import show
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running


def predict(
    scenes: o.Scenes,
    output: o.Output = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    ndsm: o.Ndsm = None,
    dsm: o.Dsm = None,
    dtm: o.Dtm = None,
    height_unit: o.HeightUnit = None,
    probability: Annotated[
        Path | None, Option(metavar="OUT.tif", help="Also write the probabilities, as a COG.")
    ] = None,
    aoi: o.Aoi = None,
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
    gap: o.Gap = None,
    min_area: o.MinArea = None,
    min_height: o.MinHeight = None,
    date: Annotated[
        str | None, Option(metavar="YYYY-MM-DD", help="The imagery's date, instead of the file's.")
    ] = None,
    outline: o.Outline = None,
    json: o.Json = False,
) -> None:
    """Find the buildings in an orthophoto."""
    load_writers_without_pandas()
    result = bldgx.predict(
        scenes,
        output,
        model=model,
        model_card=model_card,
        probability=probability,
        aoi=aoi,
        overwrite=overwrite,
        restart=restart,
        reading=Reading(
            ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit,
            gsd=gsd, crs=crs, bands=o.parse_bands(bands), skip_bad=skip_bad,
            zoom=zoom, max_tiles=max_tiles, date=date,
        ),
        running=Running(
            pixel_size=pixel_size, tile=tile, overlap=overlap, batch_size=batch_size, tta=tta,
            device=device, precision=precision, threads=threads, scheduler=scheduler,
        ),
        outlining=Outlining(
            low=low, high=high, edge=edge, gap=gap, min_area=min_area, min_height=min_height,
            outline=outline,
        ),
        progress=True,
    )  # fmt: skip
    show(result, summaries.prediction, json)


def vectorize(
    probability: Annotated[str, Argument(help="A probability raster, or a 0/1 mask.")],
    output: o.Output = None,
    overwrite: o.Overwrite = False,
    gsd: o.Gsd = None,
    crs: o.Crs = None,
    mask_value: o.MaskValue = None,
    low: o.Low = None,
    high: o.High = None,
    edge: o.Edge = None,
    gap: o.Gap = None,
    min_area: o.MinArea = None,
    outline: o.Outline = None,
    json: o.Json = False,
) -> None:
    """Turn a probability raster or a mask into buildings."""
    outlining = Outlining(
        low=low, high=high, edge=edge, gap=gap, min_area=min_area, outline=outline
    )
    load_writers_without_pandas()
    result = bldgx.vectorize(
        probability,
        output,
        overwrite=overwrite,
        outlining=outlining,
        gsd=gsd,
        crs=crs,
        mask_value=o.parse_mask_value(mask_value),
        progress=True,
    )
    show(result, summaries.vectorized, json)


def info(
    scenes: o.Scenes,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    ndsm: o.Ndsm = None,
    dsm: o.Dsm = None,
    dtm: o.Dtm = None,
    height_unit: o.HeightUnit = None,
    aoi: o.Aoi = None,
    gsd: o.Gsd = None,
    crs: o.Crs = None,
    bands: o.Bands = None,
    skip_bad: o.SkipBad = False,
    zoom: o.Zoom = None,
    max_tiles: o.MaxTiles = Reading.max_tiles,
    pixel_size: o.PixelSize = None,
    tile: o.Tile = Running.tile,
    overlap: o.Overlap = Running.overlap,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    json: o.Json = False,
) -> None:
    """Say what bldgx makes of a scene or of a file of polygons, without running a model."""
    reading = Reading(
        ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit,
        gsd=gsd, crs=crs, bands=o.parse_bands(bands), skip_bad=skip_bad,
        zoom=zoom, max_tiles=max_tiles,
    )  # fmt: skip
    running = Running(pixel_size=pixel_size, tile=tile, overlap=overlap)
    result = bldgx.info(
        scenes, model=model, model_card=model_card, aoi=aoi, reading=reading, running=running,
        layer=layer, where=where,
        encoding=encoding,
    )  # fmt: skip
    show(result, summaries.info, json)


def demo(
    scene: Annotated[str | None, Argument(help="Your own image, instead of a drawn one.")] = None,
    json: o.Json = False,
) -> None:
    """Run the default model on a drawn neighbourhood, and leave the results in bldgx-demo/."""
    show(bldgx.demo(scene, progress=True), summaries.demo, json)
