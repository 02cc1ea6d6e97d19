"""Chooses which zoom level of a web map to read, and which of its map tiles."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from bldgx.core.arrays import Array
from bldgx.core.locations import server_name, web_map_kind
from bldgx.errors import BldgxError, InputError
from bldgx.reading.grid import box_around
from bldgx.reading.remote.levels import Level, Offer, template_levels
from bldgx.reading.remote.ogc import Service
from bldgx.reading.remote.placeholders import fills_a_hole, imagery_of
from bldgx.reading.remote.probing import probe, spread, with_tile
from bldgx.reading.remote.tiles import enlarged
from bldgx.reading.remote.wms import wms_offers
from bldgx.reading.remote.wmts import wmts_offers
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.settings import Reading

# A level with pixels up to this many times the size of the model's is fine enough, and needs fewer
# map tiles than the next finer level.
_CLOSE_ENOUGH = 1.2
# The search for imagery does not fall back to levels with pixels larger than this many metres.
COARSEST = 3.0
# Holes are not filled from levels with pixels larger than this many metres. Most houses would be
# missed in such imagery, and a gap at least says that nothing was seen.
COARSEST_FILLING = 1.25
# A level is tested for imagery at up to this many points across the area, and as many down.
_PROBES_ACROSS = 3
# The level that was chosen is tested for holes at up to this many points across, and as many down.
_HOLE_PROBES_ACROSS = 6
# This many pixels are read around the area, to give the network context.
_CONTEXT = 32
# The address of an XYZ map may end in the levels that it is limited to.
_LIMITS = re.compile(r"#zoom=(\d+)-(\d+)$")


@dataclass(frozen=True)
class Choice:
    """The level to read, and the ``coarser`` ones, of which the first ``filling`` fill holes."""

    level: Level
    coarser: list[Level]
    filling: int
    warnings: list[str]


def choose_level(location: str, area: Polygons, pixel_size: float, reading: Reading) -> Choice:
    """Return the level that best suits the model's ``pixel_size``.

    If that level has no imagery in the area, a coarser level that has some is returned.
    """
    kind = web_map_kind(location)
    if kind == "WMS":
        offers = wms_offers(Service.parse(location), area, pixel_size, reading.zoom)
    elif kind == "WMTS":
        offers = wmts_offers(Service.parse(location))
    elif limits := _LIMITS.search(location):
        low, high = map(int, limits.groups())
        return _choose_within(low, high, location[: limits.start()], area, pixel_size, reading)
    else:
        offers = [Offer(template_levels(location))]
    errors = []
    for offer in offers:
        try:
            return _choose(offer, location, area, pixel_size, reading)
        except BldgxError as error:
            errors.append(error)
    raise errors[0]


def fine_enough(sizes: Sequence[float], pixel_size: float) -> int:
    """Return the index of the coarsest of the rising ``sizes`` that suits ``pixel_size``."""
    return max(sum(size <= pixel_size * _CLOSE_ENOUGH for size in sizes) - 1, 0)


def index_of_zoom(levels: Sequence[Level], zoom: int, name: str) -> int:
    """Return the index of the level that the user chose, or raise ``InputError``."""
    numbers = [level.zoom or 0 for level in levels]
    if zoom not in numbers:
        has_all = len(numbers) == max(numbers) - min(numbers) + 1 > 1
        choice = (
            f"from {min(numbers)} to {max(numbers)}"
            if has_all
            else "as " + " or ".join(map(str, sorted(numbers)))
        )
        raise InputError(f"{name} has no zoom {zoom}; give --zoom {choice}.")
    return numbers.index(zoom)


def step_down_warning(name: str, wanted: Level, found: Level) -> str:
    """Return the warning that a coarser level is read than the one that was wanted."""
    return f"{name} has no imagery at zoom {wanted.zoom} there, so zoom {found.zoom} is used."


def filling_warning(name: str, level: Level, coarser: Level) -> str:
    """Return the warning that holes in ``level`` are filled from a coarser one."""
    return (
        f"{name} has no imagery at zoom {level.zoom} in part of the area, so coarser tiles, such "
        f"as those of zoom {coarser.zoom}, are used there and small buildings may be missed; "
        "give --zoom to read one level alone."
    )


def _choose_within(
    low: int, high: int, template: str, area: Polygons, pixel_size: float, reading: Reading
) -> Choice:
    """Choose among the levels ``low`` to ``high``, and warn if another one would suit better."""
    allowed = template_levels(template)[low : high + 1]
    limits = f"{server_name(template)} is limited to the zoom levels {low} (zmin) to {high} (zmax)"
    if not allowed or (reading.zoom is not None and not low <= reading.zoom <= high):
        raise InputError(f"{limits}; give a --zoom within them, or change the limits.")
    choice = _choose(Offer(allowed), template, area, pixel_size, reading)
    # Each level's pixels are half the size of the last one's, however large the map tiles are.
    used, size = choice.level.zoom or 0, choice.level.pixel_size(area)
    wanted = used + math.ceil(math.log2(size / (pixel_size * _CLOSE_ENOUGH)))
    if reading.zoom is None and (wanted < low == used or used == high < wanted):
        choice.warnings.append(
            f"{limits}, so zoom {used} is used. Zoom {wanted} would suit better; change the "
            "limits if the server has that level."
        )
    return choice


def _choose(
    offer: Offer, location: str, area: Polygons, pixel_size: float, reading: Reading
) -> Choice:
    name, zoom, warnings = server_name(location), reading.zoom, list(offer.warnings)
    levels = sorted(offer.levels, key=lambda level: level.transform.a)
    _on_level(levels[0], area)
    sizes = [level.pixel_size(area) for level in levels]
    if zoom is None:
        first = fine_enough(sizes, pixel_size)
        count = max(sum(size <= COARSEST for size in sizes) - first, 1)
    else:
        first, count = index_of_zoom(levels, zoom, name), 1
    index, found = _finest_served(levels[first:], count, area, name, reading.max_tiles)
    # What the probes showed of one level is taken to hold for the coarser ones.
    is_resized = found.tile != levels[first + index].tile
    coarser = [
        replace(
            with_tile(level, found.tile) if is_resized else level,
            witness=found.witness,
            placeholders=found.placeholders,
        )
        for level in levels[first + index + 1 :]
    ]
    if zoom is not None:
        return Choice(_with_holes(found, coarser, 0, area)[0], coarser, 0, warnings)
    if is_resized and coarser and coarser[0].pixel_size(area) <= pixel_size * _CLOSE_ENOUGH:
        # The map tiles are larger than usual, so the next level has the resolution that was wanted.
        found, *coarser = coarser
    elif index and found.pixel_size(area) > pixel_size * _CLOSE_ENOUGH:
        warnings.append(step_down_warning(name, levels[first], found))
    filling = sum(level.pixel_size(area) <= COARSEST_FILLING for level in coarser)
    found, stand_in = _with_holes(found, coarser, filling, area)
    coarser = [replace(level, placeholders=found.placeholders) for level in coarser]
    if stand_in is None:
        return Choice(found, coarser, 0, warnings)
    return Choice(found, coarser, filling, [*warnings, filling_warning(name, found, stand_in)])


def _with_holes(
    level: Level, coarser: list[Level], filling: int, area: Polygons
) -> tuple[Level, Level | None]:
    """Look for holes in a level that one of the first ``filling`` coarser levels can fill.

    Return the level with the placeholders that were found in it, and that coarser level or None.
    """
    if not coarser:
        return level, None
    found = probe(level, spread(area, level.crs, _HOLE_PROBES_ACROSS), coarser)
    if found.refusal:
        raise found.refusal
    level = replace(level, placeholders=found.level.placeholders)
    for index, other in enumerate(coarser[:filling]):
        filler = replace(other, placeholders=level.placeholders)
        load = partial(imagery_of, filler, coarser=coarser[index + 1 :])
        if any(fills_a_hole(enlarged(level, place, filler, load)) for place in found.empty):
            return level, other
    return level, None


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


def _finest_served(
    levels: list[Level], count: int, area: Polygons, name: str, most: int
) -> tuple[int, Level]:
    """Return the finest of the first ``count`` levels with imagery in the area, and its index."""
    # Reject an area that is far too large before requesting any map tile.
    tiles_in(levels[min(2, count - 1)], area, most)
    points, refusal = spread(area, levels[0].crs, _PROBES_ACROSS), None
    placeholders = frozenset[bytes]()
    for index, level in enumerate(levels[:count]):
        found = probe(replace(level, placeholders=placeholders), points, levels[index + 1 :])
        placeholders, refusal = found.level.placeholders, found.refusal or refusal
        if not len(found.covered):
            continue
        # If imagery covers only part of the area, the probes of the finer levels may have missed
        # it. Try those levels again where this one has imagery.
        for before, finer in enumerate(levels[:index]):
            retried = replace(finer, placeholders=placeholders)
            better = probe(retried, found.covered, levels[before + 1 :])
            if len(better.covered):
                return before, better.level
        return index, found.level
    raise refusal or InputError(
        f"{name} has no imagery in the area; check --aoi, --zoom and the address "
        "(a TMS counts rows from the south, with {-y})."
    )
