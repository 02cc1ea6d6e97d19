"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bldgx import settings
from bldgx.errors import InputError

FORMATS = "A .gpkg, .parquet, .fgb, .geojson, .shp, .dxf, .kml, .kmz, .city.json or .glb."

Scenes = Annotated[
    list[str], Argument(metavar="SCENE...", help="Images, folders, globs, URLs or web maps.")
]
Output = Annotated[
    Path | None,
    Option(
        "--output",
        "-o",
        help=f"{FORMATS} Default: <stem>_buildings.gpkg, here.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an output that exists.")]
Restart = Annotated[bool, Option("--restart", help="Discard the work of an interrupted run.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Model = Annotated[
    str, Option(metavar="NAME|FILE", help="A shipped model, a model file or an ONNX file.")
]
ModelCard = Annotated[
    Path | None,
    Option(metavar="F.toml", help="What an ONNX file from another tool takes and gives."),
]
Aoi = Annotated[
    str | None,
    Option(metavar="FILE|W,S,E,N", help="The area to work on: polygons, or a box in degrees."),
]
Layer = Annotated[str | None, Option(help="The layer to read from a file that has several.")]
Where = Annotated[
    str | None,
    Option(metavar="SQL", help="Read only the polygons for which this holds."),
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The code page of text that is not UTF-8, as cp1252.")
]
MaskValue = Annotated[
    str | None, Option(metavar="N|R,G,B", help="The value or colour of the buildings in a mask.")
]

Ndsm = Annotated[
    str | None, Option(metavar="FILE", help="Height above ground: a raster or a folder.")
]
Dsm = Annotated[
    str | None, Option(metavar="FILE", help="Surface elevation, with or without --dtm.")
]
Dtm = Annotated[str | None, Option(metavar="FILE", help="Ground elevation; goes with --dsm.")]
HeightUnit = Annotated[settings.HeightUnit | None, Option(help="If the height raster names none.")]
Gsd = Annotated[
    float | None, Option(metavar="M", help="Ground size of a pixel, instead of the file's.")
]
Crs = Annotated[str | None, Option(help="The CRS, such as EPSG:32633, instead of the file's.")]
Bands = Annotated[str | None, Option(metavar="R,G,B", help="Band numbers, from 1.")]
SkipBad = Annotated[bool, Option("--skip-bad", help="Go on without damaged sheets.")]

Zoom = Annotated[
    int | None, Option(metavar="N", help="A web map's level. Default: from the model's pixel size.")
]
MaxTiles = Annotated[int, Option(metavar="N", help="Refuse to fetch more tiles of a web map.")]
BatchSize = Annotated[int | None, Option(help="Tiles in each GPU call. Default: 16.")]
Tta = Annotated[bool, Option("--tta", help="Average eight flips and turns; slower.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, or 'local'.")]
PixelSize = Annotated[
    float | None,
    Option(metavar="M", help="The size that the network works at. Default: see bldgx info."),
]
Tile = Annotated[int, Option(help="Side of the network's tile, in pixels.")]
Overlap = Annotated[int, Option(help="Least overlap of two tiles, in pixels.")]
Device = Annotated[settings.Device, Option(help="auto is CUDA if there is one, else the CPU.")]
Precision = Annotated[settings.Precision, Option(help="auto is the fastest that suits the device.")]
Threads = Annotated[int | None, Option(help="Default: all the cores that this process may use.")]

Low = Annotated[float | None, Option(help="Buildings grow to this probability.")]
High = Annotated[float | None, Option(help="Markers lie above this probability.")]
Edge = Annotated[
    float | None, Option(help="Markers lie below this edge probability; lower splits more.")
]
Gap = Annotated[
    float | None,
    Option(help="Set neighbours apart if the probability between them is lower; 0 joins them."),
]
MinArea = Annotated[float | None, Option(metavar="M2", help="Leave out smaller buildings.")]
MinHeight = Annotated[
    float | None, Option(metavar="M", help="Leave out lower buildings; needs heights.")
]
Outline = Annotated[
    settings.Outline | None,
    Option(help="Straight walls, a thinned trace, or pixels. Default: regular, or a saved run's."),
]


def parse_bands(text: str | None) -> tuple[int, ...] | None:
    return _whole_numbers(text, "--bands takes band numbers, as in 3,2,1")


def parse_mask_value(text: str | None) -> tuple[int, ...] | None:
    return _whole_numbers(text, "--mask-value takes whole numbers, as in 2 or 255,0,0")


def _whole_numbers(text: str | None, wanted: str) -> tuple[int, ...] | None:
    try:
        return None if text is None else tuple(map(int, text.replace(",", " ").split()))
    except ValueError as error:
        raise InputError(f"{wanted}, not {text!r}.") from error
