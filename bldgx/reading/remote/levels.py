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
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.polygons import Polygons

_MERCATOR = "EPSG:3857"
# This is half the width of the world in Web Mercator's metres.
_HALF_WORLD = 20037508.342789244
_DEEPEST = 24


@dataclass(frozen=True)
class Level:
    """One zoom level of a web map.

    ``transform`` maps pixels, counted from the corner of map tile (0, 0), to ``crs``. ``tile`` is a
    map tile's height and width in pixels. ``address`` returns the URL for a row and a column.
    """

    zoom: int | None
    crs: str
    transform: Affine
    tile: tuple[int, int]
    address: Callable[[int, int], str] = field(repr=False)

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


def centre_of(area: Polygons, crs: str) -> tuple[float, float]:
    """Return the centre of the area's bounding box, converted to ``crs``."""
    middle = shapely.box(*shapely.total_bounds(area.geometries)).centroid
    point = crs_tools.reproject(np.array([middle]), area.crs, crs)[0]
    return point.x, point.y


def mercator_pixel(zoom: int) -> float:
    """Return the pixel size at a zoom level in Web Mercator's units, for 256-pixel map tiles."""
    return 2 * _HALF_WORLD / 256 / 2**zoom


def template_levels(template: str) -> list[Level]:
    """Return every zoom level of an XYZ or TMS URL template."""
    template = re.sub("(?i)%7D", "}", re.sub("(?i)%7B", "{", template))
    return [
        Level(
            zoom,
            _MERCATOR,
            Affine(mercator_pixel(zoom), 0, -_HALF_WORLD, 0, -mercator_pixel(zoom), _HALF_WORLD),
            (256, 256),
            partial(_fill, template, zoom),
        )
        for zoom in range(_DEEPEST + 1)
    ]


def _fill(template: str, zoom: int, row: int, column: int) -> str:
    column %= 2**zoom
    digits = (column >> bit & 1 | (row >> bit & 1) << 1 for bit in reversed(range(zoom)))
    values = {
        **dict.fromkeys(("z", "zoom", "level", "tilematrix"), zoom),
        **dict.fromkeys(("x", "col", "tilecol"), column),
        **dict.fromkeys(("y", "row", "tilerow"), row),
        **dict.fromkeys(("-y", "ty"), 2**zoom - 1 - row),
        **dict.fromkeys(("q", "quadkey"), "".join(map(str, digits))),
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
