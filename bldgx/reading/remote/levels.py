"""The zoom levels of a web map. Each is a grid of map tiles, with a URL for each map tile."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import server_name
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.polygons import Polygons

_MERCATOR = "EPSG:3857"
# This is half the width of the world in Web Mercator's metres.
_HALF_WORLD = 20037508.342789244
_DEEPEST = 24
# These are the names that a template may use for its zoom, its column and its row.
_ZOOMS = ("z", "zoom", "level", "tilematrix")
_COLUMNS = ("x", "col", "tilecol")
_ROWS = ("y", "row", "tilerow")
_ROWS_FROM_SOUTH = ("-y", "ty")
_QUADKEYS = ("q", "quadkey")

Place = tuple[int, int]
"""The row and the column of a map tile."""


@dataclass(frozen=True)
class Level:
    """One zoom level of a web map.

    ``transform`` maps pixels, counted from the corner of map tile (0, 0), to ``crs``. ``tile`` is a
    map tile's height and width in pixels. ``address`` returns the URL for a row and a column.

    ``limits`` holds the rows and columns that exist, if the server says. ``witness`` is the URL of
    a map tile that the server is known to serve, and ``placeholders`` holds the pictures that it is
    known to send where it has no imagery.
    """

    zoom: int | None
    crs: str
    transform: Affine
    tile: tuple[int, int]
    address: Callable[[int, int], str] = field(repr=False)
    limits: Box | None = None
    witness: str | None = field(default=None, repr=False)
    placeholders: frozenset[bytes] = field(default=frozenset(), repr=False)

    def pixel_size(self, area: Polygons) -> float:
        """Return the size of a pixel on the ground, in metres, at the centre of the area."""
        x, y = centre_of(area, self.crs)
        steps = crs_tools.ground_steps(
            x + np.array([0, self.transform.a, 0]), y + np.array([0, 0, self.transform.e]), self.crs
        )
        return math.sqrt(abs(np.linalg.det(steps)))

    def in_tiles(self, geometries: Array, crs: str | None) -> Array:
        """Convert geometries from ``crs`` to (column, row) coordinates that count map tiles."""
        grid = Grid(self.crs, self.transform @ Affine.scale(*self.tile[::-1]), 1, 1)
        return grid.to_pixels(geometries, crs)


@dataclass(frozen=True)
class Offer:
    """The levels at one address of a server, and warnings about what was assumed of them."""

    levels: list[Level]
    warnings: list[str] = field(default_factory=list)


def centre_of(area: Polygons, crs: str) -> tuple[float, float]:
    """Return the centre of the area's bounding box, converted to ``crs``."""
    middle = shapely.box(*shapely.total_bounds(area.geometries)).centroid
    point = crs_tools.reproject(np.array([middle]), area.crs, crs)[0]
    return point.x, point.y


def mercator_pixel(zoom: int) -> float:
    """Return the pixel size at a zoom level in Web Mercator's units, for 256-pixel map tiles."""
    return 2 * _HALF_WORLD / 256 / 2**zoom


def mercator_level(zoom: int, address: Callable[[int, int], str], side: int = 256) -> Level:
    """Return a level of the usual Web Mercator pyramid, with map tiles of ``side`` pixels."""
    step = mercator_pixel(zoom) * 256 / side
    transform = Affine(step, 0, -_HALF_WORLD, 0, -step, _HALF_WORLD)
    return Level(zoom, _MERCATOR, transform, (side, side), address)


def template_levels(template: str) -> list[Level]:
    """Return every zoom level of an XYZ or TMS URL template."""
    template = re.sub("(?i)%7D", "}", re.sub("(?i)%7B", "{", template))
    blanks = set(re.findall(r"\{([^{}]*)\}", template.lower()))
    needed = (_ZOOMS, _COLUMNS, _ROWS + _ROWS_FROM_SOUTH)
    lacking = [f"{{{names[0]}}}" for names in needed if blanks.isdisjoint(names)]
    if lacking and blanks.isdisjoint(_QUADKEYS):
        raise InputError(
            f"The address of {server_name(template)} has no {' or '.join(lacking)}; write "
            "{z}, {x} and {y} where a tile's zoom, column and row go, and choose a level with "
            "--zoom if you need to."
        )
    return [mercator_level(zoom, partial(_fill, template, zoom)) for zoom in range(_DEEPEST + 1)]


def _fill(template: str, zoom: int, row: int, column: int) -> str:
    column %= 2**zoom
    digits = (column >> bit & 1 | (row >> bit & 1) << 1 for bit in reversed(range(zoom)))
    values = {
        **dict.fromkeys(_ZOOMS, zoom),
        **dict.fromkeys(_COLUMNS, column),
        **dict.fromkeys(_ROWS, row),
        **dict.fromkeys(_ROWS_FROM_SOUTH, 2**zoom - 1 - row),
        **dict.fromkeys(_QUADKEYS, "".join(map(str, digits))),
        "s": "a",
        "r": "",
    }

    def value(match: re.Match[str]) -> str:
        name = match[1].lower()
        if name.startswith("switch:"):
            return match[1].removeprefix("switch:").split(",")[0]
        if name not in values:
            raise InputError(f"The web map's address has the blank {match[0]}; fill it in.")
        return str(values[name])

    return re.sub(r"\$?\{([^{}]*)\}", value, template)
