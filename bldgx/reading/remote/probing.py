"""Samples the levels of a web map, to find out where each of them has imagery."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote import tiles
from bldgx.reading.remote.levels import Level, Place
from bldgx.reading.remote.placeholders import imagery_of
from bldgx.reading.remote.transfer import Refusal
from bldgx.reading.vectors.polygons import Polygons, repair

# A picture that comes for this many places is a placeholder, whatever it shows.
_REPEATS = 3


@dataclass(frozen=True)
class Probe:
    """What a sample of map tiles showed.

    ``level`` is the level with what was learnt about it. ``covered`` holds points that have
    imagery, and ``empty`` the map tiles that have none. ``refusal`` is set if any was refused.
    """

    level: Level
    covered: Array
    empty: list[Place]
    refusal: Refusal | None


def spread(area: Polygons, crs: str, across: int) -> Array:
    """Return up to ``across`` by ``across`` points spread evenly over the area, in ``crs``."""
    whole = shapely.union_all(repair(crs_tools.reproject(area.geometries, area.crs, crs)))
    x, y = np.linspace(whole.bounds[:2], whole.bounds[2:], across + 1).T
    cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
    parts = shapely.intersection(cells, whole)
    return shapely.point_on_surface(parts[shapely.area(parts) > 0])


def probe(level: Level, points: Array, coarser: Sequence[Level]) -> Probe:
    """Fetch the map tiles under the points, to find out whether the level has imagery there."""
    places = np.floor(shapely.get_coordinates(level.in_tiles(points, level.crs))).astype(int)
    distinct = dict.fromkeys((row, column) for column, row in places.tolist())
    requests = {place: tiles.request(level, *place) for place in distinct}
    answers, refusal = {}, None
    for place, request in requests.items():
        try:
            answers[place] = request.result()
        except Refusal as error:
            # Some servers reject requests for a level or a tile that they do not have.
            refusal = error
    repeated = {answer for answer, count in Counter(answers.values()).items() if count >= _REPEATS}
    level = replace(level, placeholders=level.placeholders | repeated)
    covered, empty = [], []
    for place in requests:
        image = imagery_of(level, place, coarser) if place in answers else None
        if image is None:
            empty.append(place)
            continue
        level = replace(with_tile(level, image.shape[:2]), witness=level.address(*place))
        shown = np.argwhere(image[..., 3])
        y, x = shown[len(shown) // 2] + 0.5 + np.multiply(place, level.tile)
        covered.append(shapely.Point(level.transform @ (x, y)))
    return Probe(level, np.array(covered), empty, refusal)


def with_tile(level: Level, tile: tuple[int, ...]) -> Level:
    """Return the level with map tiles of another size in pixels, which cover the same ground."""
    scale = Affine.scale(level.tile[1] / tile[1], level.tile[0] / tile[0])
    return replace(level, transform=level.transform @ scale, tile=(tile[0], tile[1]))
