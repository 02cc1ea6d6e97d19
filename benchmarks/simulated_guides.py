"""Guides as users might have them, made from labelled buildings. All lengths are in metres."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading.vectors.polygons import repair

_DEEPEST_GARDEN = 12


def dots(buildings: Array, random: np.random.Generator) -> Array:
    """One click in each building, which misses its middle by about a tenth of its width."""
    middles = _middles(buildings)
    spread = np.sqrt(shapely.area(buildings))[:, None] / 10
    clicks = middles + random.normal(size=middles.shape) * spread
    is_inside = shapely.contains_xy(buildings, clicks)
    return shapely.points(np.where(is_inside[:, None], clicks, middles))


def addresses(buildings: Array, random: np.random.Generator) -> Array:
    """A fifth are missing, the rest are 1 m off, and a tenth of those stand for three flats."""
    points = _middles(buildings[random.random(len(buildings)) > 0.2])
    points = points + _errors(len(points), 1.0, random)
    return shapely.points(points.repeat(np.where(random.random(len(points)) < 0.1, 3, 1), axis=0))


def footprints(buildings: Array, random: np.random.Generator) -> Array:
    """Rectangles, of which 15% are missing. They are 2 m off together, and 0.7 m each."""
    rectangles = shapely.oriented_envelope(buildings[random.random(len(buildings)) > 0.15])
    turn = random.uniform(0, 2 * np.pi)
    moves = 2 * np.array([np.cos(turn), np.sin(turn)]) + _errors(len(rectangles), 0.7, random)
    moves = moves.repeat(shapely.get_num_coordinates(rectangles), axis=0)
    return shapely.transform(rectangles, lambda xy: xy + moves)


def parcels(buildings: Array, random: np.random.Generator) -> Array:
    """The ground that is nearest to each building, with lines that are up to 0.5 m off."""
    inner = shapely.segmentize(shapely.buffer(buildings, -0.3, join_style="mitre"), 0.7)
    points, owners = shapely.get_coordinates(inner, return_index=True)
    points, firsts = np.unique(points.round(3), axis=0, return_index=True)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), ordered=True))
    plots = np.array(
        [
            shapely.union_all(repair(cells[owners[firsts] == owner]))
            & buildings[owner].buffer(_DEEPEST_GARDEN, join_style="bevel")
            for owner in np.unique(owners[firsts])
        ]
    )
    # The error is a smooth function of the place, so that neighbours still share their lines.
    waves, phases = random.normal(size=(2, 2)) / 8, random.uniform(0, 2 * np.pi, 2)
    return shapely.transform(plots, lambda xy: xy + np.sin(xy @ waves + phases) * 0.5 / np.sqrt(2))


def random_points(buildings: Array, random: np.random.Generator) -> Array:
    """As many points as there are buildings, anywhere within their bounds."""
    low, high = shapely.total_bounds(buildings).reshape(2, 2)
    return shapely.points(random.uniform(low, high, (len(buildings), 2)))


def moved_onto(guide: Array, buildings: Array) -> Array:
    """Another town's guide, repeated until it covers these buildings."""
    (start, end), (low, high) = (shapely.total_bounds(x).reshape(2, 2) for x in (guide, buildings))
    copies = np.concatenate(
        [
            shapely.transform(guide, lambda xy, at=at: xy - start + low + at * (end - start))
            for at in map(np.array, np.ndindex(*np.ceil((high - low) / (end - start)).astype(int)))
        ]
    )
    return copies[shapely.intersects(copies, shapely.box(*low, *high))]


def _middles(buildings: Array) -> Array:
    centres = shapely.centroid(buildings)
    is_inside = shapely.contains(buildings, centres)
    return shapely.get_coordinates(
        np.where(is_inside, centres, shapely.point_on_surface(buildings))
    )


def _errors(count: int, typical: float, random: np.random.Generator) -> Array:
    """Normal errors with ``typical`` as their standard deviation along each axis."""
    return random.normal(scale=typical, size=(count, 2))
