"""The commands that make, list and export models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.summaries import show
from bldgx.settings import Reading, Running


def train(
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.safetensors", help="The new model.")
    ],
    data: Annotated[
        list[str] | None, Argument(help="Folders of images/ and labels/, or images with --labels.")
    ] = None,
    labels: Annotated[Path | None, Option(metavar="FILE", help="Polygons, a mask or COCO.")] = None,
    layer: o.Layer = None,
    where: o.Where = None,
    mask_value: o.MaskValue = None,
    aoi: Annotated[
        str | None, Option(metavar="FILE|W,S,E,N", help="Where the labels are complete.")
    ] = None,
    val: Annotated[
        list[Path] | None,
        Option(metavar="DATA", help="Validation data. Default: a held-out fifth."),
    ] = None,
    model: Annotated[str | None, Option(metavar="ARCHITECTURE", help="See bldgx models.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="NAME|FILE", help="A model to fine-tune.")
    ] = None,
    minutes: Annotated[
        float | None, Option(help="Wall time, start to finish. Default: 10.")
    ] = None,
    epochs: Annotated[
        float | None, Option(help="Passes over the data, instead of --minutes.")
    ] = None,
    recipe: Annotated[
        Path | None, Option(metavar="F.toml", help="Settings; options override them.")
    ] = None,
    gsd: Annotated[
        float | None,
        Option(metavar="M", help="Pixel size of the model, and of images that have none."),
    ] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    ndsm: o.Ndsm = None,
    dsm: o.Dsm = None,
    dtm: o.Dtm = None,
    height_unit: o.HeightUnit = None,
    crs: o.Crs = None,
    bands: o.Bands = None,
    device: o.Device = "auto",
    precision: o.Precision = "auto",
    threads: o.Threads = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    json: o.Json = False,
) -> None:
    """Train a model, or fine-tune one on your own labels."""
    result = bldgx.train(
        data or [],
        output,
        labels=labels,
        layer=layer,
        where=where,
        mask_value=o.parse_mask_value(mask_value),
        aoi=aoi,
        val=val or [],
        model=model,
        start=start,
        minutes=minutes,
        epochs=epochs,
        recipe=recipe,
        seed=seed,
        reading=Reading(
            ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit,
            gsd=gsd, crs=crs, bands=o.parse_bands(bands),
        ),
        device=device,
        precision=precision,
        threads=threads,
        overwrite=overwrite,
        restart=restart,
        progress=True,
    )  # fmt: skip
    show(result, summaries.training, json)


def export(
    model: Annotated[str, Argument(metavar="NAME|FILE", help="A shipped model or a model file.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.onnx", help="The file to write.")
    ],
    tile: o.Tile = Running.tile,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write a model as a self-contained ONNX file."""
    show(bldgx.export(model, output, tile=tile, overwrite=overwrite), summaries.written, json)


def models(
    model: Annotated[
        str | None, Argument(metavar="[NAME|FILE]", help="A model to describe in full.")
    ] = None,
    json: o.Json = False,
) -> None:
    """List the shipped models, with their sizes and scores."""
    show(bldgx.models(model), summaries.model if model else summaries.catalogue, json)
