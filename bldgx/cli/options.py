"""Options that several commands share, and the decorator that expands groups of them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from typer import Argument, Option

from bldgx.errors import InputError
from bldgx.settings import Outlining, Reading, Running

_FORMATS = ".gpkg, .parquet, .fgb, .geojson, .shp, .dxf, .kml, .kmz, .city.json"
FORMATS = f"A {_FORMATS} or .glb; for measure, also .osm or .csv."

Scenes = Annotated[
    list[str], Argument(metavar="SCENE", help="Images, folders, globs, URLs or web maps.")
]
Output = Annotated[
    Path | None,
    Option(
        "--output", "-o", help=f"A {_FORMATS}, .glb or .osm. Default: <stem>_buildings.gpkg, here."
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

# A line here gives a field of a settings class its flag, with the field's type and default.
_GROUPED = {
    # These say what to read of a layer, a mask or a guide.
    "layer": Option(help="The layer to read from a file that has several."),
    "where": Option(metavar="SQL", help="Read only the features for which this holds."),
    "encoding": Option(metavar="NAME", help="The code page of text that is not UTF-8, as cp1252."),
    "mask_value": Option(metavar="N|R,G,B", help="The value or colour of the buildings in a mask."),
    "guide": Option(
        metavar="FILE", help="Dots, addresses, parcels or rough footprints that part the houses."
    ),
    "guide_is": Option(
        metavar="[dots|addresses|parcels|footprints]", help="What the guide is, instead of a guess."
    ),
    "id_field": Option(metavar="NAME", help="The field that holds the guide's ids."),
    # These belong to Reading.
    "ndsm": Option(metavar="FILE", help="Height above ground: a raster or a folder."),
    "dsm": Option(metavar="FILE", help="Surface elevation, as rasters or a point cloud."),
    "dtm": Option(metavar="FILE", help="Ground elevation; goes with --dsm."),
    "height_unit": Option(help="If the height raster names none."),
    "gsd": Option(metavar="M", help="Ground size of a pixel, instead of the file's."),
    "crs": Option(help="The CRS, such as EPSG:32633, instead of the file's."),
    "bands": Option(metavar="R,G,B", help="Band numbers, from 1."),
    "skip_bad": Option("--skip-bad", help="Go on without damaged sheets."),
    "zoom": Option(metavar="N", help="A web map's level. Default: from the model's pixel size."),
    "max_tiles": Option(metavar="N", help="Refuse to fetch more tiles of a web map."),
    "date": Option(metavar="YYYY-MM-DD", help="The imagery's date, instead of the file's."),
    # These belong to Running.
    "pixel_size": Option(
        metavar="M", help="The size that the network works at. Default: see bldgx info."
    ),
    "tile": Option(help="Side of the network's tile, in pixels."),
    "overlap": Option(help="Least overlap of two tiles, in pixels."),
    "batch_size": Option(help="Tiles in each GPU call. Default: 16."),
    "tta": Option("--tta", help="Average eight flips and turns; slower."),
    "every_tile": Option("--every-tile", help="Do not skip open land; slower."),
    "device": Option(help="auto takes a GPU where that is faster."),
    "precision": Option(help="auto is the fastest that suits the device."),
    "threads": Option(help="Default: all the cores that this process may use."),
    "scheduler": Option(metavar="ADDRESS", help="A Dask scheduler, or 'local'."),
    # These belong to Outlining.
    "low": Option(help="Buildings grow to this probability."),
    "high": Option(help="Markers lie above this probability."),
    "edge": Option(help="Markers lie below this edge probability; lower splits more."),
    "gap": Option(
        help="Set neighbours apart if the probability between them is lower; 0 joins them."
    ),
    "min_area": Option(metavar="M2", help="Leave out smaller buildings."),
    "min_height": Option(metavar="M", help="Leave out lower buildings; needs heights."),
    "outline": Option(help="Straight walls, a thinned trace, or pixels. Usually regular."),
}
_SETTINGS = (Reading, Running, Outlining)
_FIELDS = {field.name: field for settings in _SETTINGS for field in dataclasses.fields(settings)}
# Python takes more than text for these fields, but the command line does not.
_TEXTS = ("ndsm", "dsm", "dtm", "bands")
_WHOLE_NUMBERS = {
    "bands": "--bands takes band numbers, as in 3,2,1",
    "mask_value": "--mask-value takes whole numbers, as in 2 or 255,0,0",
}


@dataclasses.dataclass(frozen=True)
class Only:
    """The options of a group that a command takes, with spaces between their names."""

    names: str

    def members(self, kind: Any) -> list[str]:
        return self.names.split()


class Without(Only):
    """The options of a settings class that a command lacks."""

    def members(self, kind: Any) -> list[str]:
        names = (field.name for field in dataclasses.fields(kind))
        return [name for name in names if name in _GROUPED and name not in self.names.split()]


Keywords = dict[str, Any]
Layers = Annotated[Keywords, Only("layer where encoding")]
Guiding = Annotated[Keywords, Only("guide guide_is layer where encoding id_field")]
LayersOrMasks = Annotated[Keywords, Only("layer where encoding mask_value")]


def expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Give Typer one option for each member of the command's groups, and gather their values.

    A group is a parameter whose type is a settings class, or ``Keywords`` to pass on with ``**``.
    ``Only`` or ``Without`` in its annotation chooses the members.
    """
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command).parameters.values():
        hint = parameter.annotation
        hint = Annotated[hint, Without("")] if hint in _SETTINGS else hint
        kind, choice = get_args(hint) if get_origin(hint) is Annotated else (hint, None)
        if isinstance(choice, Only):
            groups[parameter.name] = kind, choice.members(kind)
            parameters += map(_parameter, choice.members(kind))
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def gathering(**values: Any) -> None:
        gathered = {
            group: kind(**{name: _parsed(name, values.pop(name)) for name in names})
            for group, (kind, names) in groups.items()
        }
        command(**values, **gathered)

    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return gathering


@functools.cache
def _parameter(name: str) -> inspect.Parameter:
    field = None if name in _TEXTS else _FIELDS.get(name)
    kind, default = (field.type, field.default) if field else (str | None, None)
    hint = Annotated[kind, _GROUPED[name]]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)


def _parsed(name: str, value: Any) -> Any:
    if value is None or name not in _WHOLE_NUMBERS:
        return value
    try:
        return tuple(map(int, value.replace(",", " ").split()))
    except ValueError as error:
        raise InputError(f"{_WHOLE_NUMBERS[name]}, not {value!r}.") from error
