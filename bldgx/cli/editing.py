"""The commands that change a layer of buildings, and write the result to a new file."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.startup import load_writers_without_pandas
from bldgx.cli.summaries import show
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running

_Output = Annotated[
    Path | None,
    Option("--output", "-o", help=f"{o.FORMATS} Default: a .gpkg here, named after the input."),
]
_IdField = Annotated[
    str | None, Option(metavar="NAME", help="The field in which new buildings get an id.")
]


def correct(
    buildings: Annotated[str, Argument(help="Any polygons.")],
    image: Annotated[
        list[str], Option(metavar="SCENE", help="The imagery; repeat it for several sheets.")
    ],
    marks: Annotated[
        str, Option(metavar="FILE", help="Points, boxes and lines with a field action.")
    ],
    output: _Output = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    id_field: _IdField = None,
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
    pixel_size: o.PixelSize = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    outline: o.Outline = None,
    json: o.Json = False,
) -> None:
    """Add, remove, split and merge buildings by a file of marks."""
    load_writers_without_pandas()
    result = bldgx.correct(
        buildings, output, image=image, marks=marks, layer=layer, id_field=id_field, model=model,
        where=where, encoding=encoding,
        model_card=model_card, overwrite=overwrite,
        reading=Reading(
            ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit,
            gsd=gsd, crs=crs, bands=o.parse_bands(bands), skip_bad=skip_bad, zoom=zoom,
        ),
        running=Running(pixel_size=pixel_size, device=device, threads=threads),
        outlining=Outlining(outline=outline), progress=True,
    )  # fmt: skip
    show(result, summaries.correction, json)


def update(
    register: Annotated[str, Argument(help="The polygons that compare took as BEFORE.")],
    changes: Annotated[str, Argument(help="What compare wrote, with your decisions.")],
    output: _Output = None,
    accept: Annotated[
        float | None,
        Option(
            metavar="CONFIDENCE", help="Also accept undecided rows of at least this confidence."
        ),
    ] = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    encoding: o.Encoding = None,
    id_field: _IdField = None,
    json: o.Json = False,
) -> None:
    """Apply the accepted changes to a register, and write it to a new file."""
    load_writers_without_pandas()
    result = bldgx.update(
        register, changes, output, accept=accept, layer=layer, id_field=id_field,
        encoding=encoding,
        overwrite=overwrite, progress=True,
    )  # fmt: skip
    show(result, summaries.update, json)


def measure(
    polygons: Annotated[str, Argument(help="Any polygons.")],
    output: _Output = None,
    outline: Annotated[
        Literal["keep", "regular"], Option(help="regular gives straight walls and square corners.")
    ] = "keep",
    ndsm: o.Ndsm = None,
    dsm: o.Dsm = None,
    dtm: o.Dtm = None,
    height_unit: o.HeightUnit = None,
    min_height: o.MinHeight = None,
    overwrite: o.Overwrite = False,
    layer: o.Layer = None,
    where: o.Where = None,
    encoding: o.Encoding = None,
    crs: o.Crs = None,
    json: o.Json = False,
) -> None:
    """Add areas and heights to any polygons, square them, or write them in another format."""
    load_writers_without_pandas()
    result = bldgx.measure(
        polygons, output, outline=outline, min_height=min_height, layer=layer, where=where,
        encoding=encoding,
        reading=Reading(ndsm=ndsm, dsm=dsm, dtm=dtm, height_unit=height_unit, crs=crs),
        overwrite=overwrite, progress=True,
    )  # fmt: skip
    show(result, summaries.measurement, json)
