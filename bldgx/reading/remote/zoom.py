"""Chooses which zoom level of a web map to read, and which of its map tiles."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from bldgx.core.arrays import Array
from bldgx.core.locations import server_name, web_map_kind
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import box_around
from bldgx.reading.remote import tiles
from bldgx.reading.remote.fetching import Refusal
from bldgx.reading.remote.levels import Level, template_levels
from bldgx.reading.remote.ogc import Service
from bldgx.reading.remote.wms import wms_level
from bldgx.reading.remote.wmts import wmts_levels
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.settings import Reading

# A level with pixels up to this many times the size of the model's is fine enough, and needs fewer
# map tiles than the next finer level.
_CLOSE_ENOUGH = 1.2
# The search for imagery does not fall back to levels with pixels larger than this many metres.
_COARSEST = 3.0
# A level is tested for imagery at up to this many points across the area, and as many down.
_PROBES_ACROSS = 3
# This many pixels are read around the area, to give the network context.
_CONTEXT = 32


def choose_level(
    location: str, area: Polygons, pixel_size: float, reading: Reading
) -> tuple[Level, list[str]]:
    """Return the level that best suits the model's ``pixel_size``, and any warnings.

    If that level has no imagery in the area, a coarser level that has some is returned.
    """
    name, kind, zoom = server_name(location), web_map_kind(location), reading.zoom
    if kind == "WMS":
        levels = [wms_level(Service.parse(location), area, pixel_size, zoom)]
    else:
        levels = (
            template_levels(location) if kind == "XYZ" else wmts_levels(Service.parse(location))
        )
    levels.sort(key=lambda level: level.transform.a)
    if zoom is not None:
        numbers = [level.zoom or 0 for level in levels]
        if zoom not in numbers:
            raise InputError(
                f"{name} has no zoom {zoom}; give --zoom from {min(numbers)} to {max(numbers)}."
            )
        levels = [levels[numbers.index(zoom)]]
    sizes = np.array([level.pixel_size(area) for level in levels])
    first = max(int((sizes <= pixel_size * _CLOSE_ENOUGH).sum()) - 1, 0)
    last = max(int((sizes <= _COARSEST).sum()), first + 1)
    found = _finest_served(levels[first:last], area, name, reading.max_tiles)
    if found.tile != (256, 256) and kind == "XYZ" and zoom is None and found.zoom:
        # The map tiles are not the usual size. If they are twice as large, the next coarser level
        # has the resolution that was wanted.
        coarser = next(level for level in levels if level.zoom == found.zoom - 1)
        if 2 * found.pixel_size(area) <= pixel_size * _CLOSE_ENOUGH:
            return _with_tile(coarser, found.tile), []
    if found.zoom == levels[first].zoom or found.pixel_size(area) <= pixel_size * _CLOSE_ENOUGH:
        return found, []
    return found, [
        f"{name} has no imagery at zoom {levels[first].zoom} there, so zoom {found.zoom} is used."
    ]


def tiles_in(level: Level, area: Polygons, most: int) -> set[tuple[int, int]]:
    """Return the row and column of each map tile that the area needs.

    Raise ``InputError`` if there are more than ``most``.
    """
    shapes = shapely.buffer(_on_level(level, area), _CONTEXT / level.tile[0], join_style="mitre")
    count, found = shapely.area(shapes).sum(), set[tuple[int, int]]()
    if count <= most:
        for part in shapely.get_parts(shapes):
            box = box_around(*part.bounds)
            corner = Affine.translation(box.left, box.top)
            touched = rasterize(
                [part], box.shape, transform=corner, all_touched=True, dtype="uint8"
            )
            found.update(map(tuple, (np.argwhere(touched) + box[:2]).tolist()))
        count = len(found)
    if count > most:
        raise InputError(
            f"The area needs {count:,.0f} tiles, over the limit of {most:,}; narrow --aoi, "
            "lower --zoom or, if the provider's terms allow it, raise --max-tiles."
        )
    return found


def _on_level(level: Level, area: Polygons) -> Array:
    with np.errstate(invalid="ignore"):
        shapes = repair(level.in_tiles(area.geometries, area.crs))
    if shapely.is_missing(shapes).any():
        raise InputError(f"{area.name} lies outside the web map's CRS; check its own CRS.")
    return shapes


def _finest_served(levels: list[Level], area: Polygons, name: str, most: int) -> Level:
    """Return the first of ``levels``, which run from fine to coarse, with imagery in the area."""
    # Reject an area that is far too large before requesting any map tile.
    tiles_in(levels[min(2, len(levels) - 1)], area, most)
    points, refusal = _spread(area, levels[0].crs), None
    for index, level in enumerate(levels):
        try:
            served, covered = _probe(level, points)
        except Refusal as error:
            # Some servers reject requests for a zoom level that they do not have.
            refusal = error
            continue
        if served is None:
            continue
        # If imagery covers only part of the area, the probes of the finer levels may have missed
        # it. Try those levels again where this one has imagery.
        for finer in levels[:index]:
            with suppress(Refusal):
                if better := _probe(finer, covered)[0]:
                    return better
        return served
    raise refusal or InputError(
        f"{name} has no imagery in the area; check --aoi, --zoom and the address "
        "(a TMS counts rows from the south, with {-y})."
    )


def _spread(area: Polygons, crs: str) -> Array:
    """Return points spread evenly over the area, in ``crs``."""
    whole = shapely.union_all(repair(crs_tools.reproject(area.geometries, area.crs, crs)))
    x, y = np.linspace(whole.bounds[:2], whole.bounds[2:], _PROBES_ACROSS + 1).T
    cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    parts = shapely.intersection(cells, whole)
    return shapely.point_on_surface(parts[shapely.area(parts) > 0])


def _probe(level: Level, points: Array) -> tuple[Level | None, Array]:
    """Fetch the map tiles under the points to find out whether the level has imagery there.

    Return the level, corrected to the size of the map tiles received, and points that have imagery.
    The level is None if there is no imagery.
    """
    places = np.floor(shapely.get_coordinates(level.in_tiles(points, level.crs))).astype(int)
    requests = {(row, column): tiles.request(level, row, column) for column, row in places.tolist()}
    answers = {place: request.result() for place, request in requests.items()}
    # Some servers send the same "no data" image for every map tile.
    if len(answers) > 2 and len(set(answers.values())) == 1:
        return None, points
    served, covered = None, []
    for (row, column), content in answers.items():
        if (image := tiles.decode(content)) is not None and len(
            shown := np.argwhere(image[..., 3])
        ):
            served = _with_tile(level, image.shape[:2])
            y, x = shown[len(shown) // 2] + 0.5 + np.multiply((row, column), served.tile)
            covered.append(shapely.Point(served.transform @ (x, y)))
    return served, np.array(covered)


def _with_tile(level: Level, tile: tuple[int, ...]) -> Level:
    scale = Affine.scale(level.tile[1] / tile[1], level.tile[0] / tile[0])
    return replace(level, transform=level.transform @ scale, tile=(tile[0], tile[1]))
