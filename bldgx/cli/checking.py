"""The commands that compare, score and review buildings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.startup import load_writers_without_pandas
from bldgx.cli.summaries import show
from bldgx.core.account import Kind
from bldgx.settings import DEFAULT_MODEL, Alignment, Outlining, Reading, Running

_SIDE = "Imagery, a probability raster, a mask or polygons"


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
    where: o.Where = None,
    encoding: o.Encoding = None,
    mask_value: o.MaskValue = None,
    now_is: Annotated[Kind | None, Option(help="What NOW holds, instead of a guess.")] = None,
    before_is: Annotated[Kind | None, Option(help="The same for BEFORE.")] = None,
    id_field: Annotated[
        str | None, Option(metavar="NAME", help="The field that holds BEFORE's ids.")
    ] = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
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
    gap: o.Gap = None,
    outline: o.Outline = None,
    json: o.Json = False,
) -> None:
    """Find what is new, gone or changed since a register, a map or an earlier flight."""
    load_writers_without_pandas()
    result = bldgx.compare(
        now, before, output, aoi=aoi, align=align, min_area=min_area or 0, layer=layer,
        encoding=encoding,
        where=where, mask_value=o.parse_mask_value(mask_value), now_is=now_is, before_is=before_is,
        id_field=id_field, model=model, model_card=model_card, overwrite=overwrite,
        restart=restart,
        reading=Reading(
            ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit, gsd=gsd, crs=crs,
            bands=o.parse_bands(bands), skip_bad=skip_bad, zoom=zoom, max_tiles=max_tiles,
        ),
        running=Running(
            pixel_size=pixel_size, tile=tile, overlap=overlap, batch_size=batch_size, tta=tta,
            device=device, precision=precision, threads=threads, scheduler=scheduler,
        ),
        outlining=Outlining(low=low, high=high, edge=edge, gap=gap, outline=outline),
        progress=True,
    )  # fmt: skip
    show(result, summaries.comparison, json)


def evaluate(
    predicted: Annotated[
        str, Argument(help="Polygons, a mask or a folder of them; or a model to run.")
    ],
    truth: Annotated[str, Argument(help="Polygons, a mask or a folder; for a model, a dataset.")],
    instance_f1: Annotated[
        bool, Option("--instance-f1", help="Also match buildings one to one.")
    ] = False,
    iou: Annotated[float, Option(help="A match needs an IoU above this.")] = 0.5,
    min_area: Annotated[float, Option(metavar="M2", help="Match no smaller buildings.")] = 0.0,
    merge_splits: Annotated[
        bool,
        Option("--merge-splits", help="Against a mask, count the buildings in one patch as one."),
    ] = False,
    aoi: o.Aoi = None,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    mask_value: o.MaskValue = None,
    gsd: Annotated[
        float | None, Option(metavar="M", help="Ground size of a pixel, where no raster tells it.")
    ] = None,
    with_height: Annotated[
        bool, Option("--with-height", help="Give a model the dataset's ndsm/.")
    ] = False,
    model_card: o.ModelCard = None,
    matches: Annotated[
        Path | None,
        Option(metavar="OUT.gpkg", help="Write each building as matched, missed or false."),
    ] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Score predicted buildings against true ones."""
    result = bldgx.evaluate(
        predicted,
        truth,
        instance_f1=instance_f1,
        iou=iou,
        min_area=min_area,
        merge_splits=merge_splits,
        aoi=aoi,
        layer=layer,
        encoding=encoding,
        where=where,
        mask_value=o.parse_mask_value(mask_value),
        gsd=gsd,
        with_height=with_height,
        model_card=model_card,
        matches=matches,
        overwrite=overwrite,
        progress=True,
    )
    show(result, summaries.evaluation, json)


def report(
    buildings: Annotated[Path, Argument(help="What predict, vectorize or compare wrote.")],
    image: Annotated[list[str], Option(metavar="SCENE", help="The imagery to show under them.")],
    before: Annotated[
        list[str] | None,
        Option(metavar="SCENE", help="Earlier imagery, to show beside each change."),
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="True buildings to compare with.")
    ] = None,
    aoi: o.Aoi = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Default: <stem>_report.html, here.")
    ] = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    mask_value: o.MaskValue = None,
    gsd: o.Gsd = None,
    crs: o.Crs = None,
    bands: o.Bands = None,
    json: o.Json = False,
) -> None:
    """Write one HTML file, for reviewing buildings or changes offline."""
    result = bldgx.report(
        buildings,
        output,
        image=image,
        before=before or None,
        truth=truth,
        aoi=aoi,
        layer=layer,
        encoding=encoding,
        where=where,
        mask_value=o.parse_mask_value(mask_value),
        reading=bldgx.Reading(gsd=gsd, crs=crs, bands=o.parse_bands(bands)),
        overwrite=overwrite,
        progress=True,
    )
    show(result, summaries.written, json)
