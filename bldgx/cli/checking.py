"""The commands that score and review buildings."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.printing import show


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
    gsd: Annotated[
        float | None, Option(metavar="M", help="Ground size of a pixel, where no raster tells it.")
    ] = None,
    with_height: Annotated[
        bool, Option("--with-height", help="Give a model the dataset's ndsm/.")
    ] = False,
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
        gsd=gsd,
        with_height=with_height,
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
    output: Annotated[
        Path | None, Option("--output", "-o", help="Default: <stem>_report.html, here.")
    ] = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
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
        layer=layer,
        reading=bldgx.Reading(gsd=gsd, crs=crs, bands=o.parse_bands(bands)),
        overwrite=overwrite,
        progress=True,
    )
    show(result, summaries.written, json)
