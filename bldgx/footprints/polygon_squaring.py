"""Squares the polygons of a whole layer, one cluster of neighbours at a time."""

import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.measures import ground_matrices
from bldgx.footprints.outlines.fitting import clear_of, squared
from bldgx.footprints.outlines.party_walls import without
from bldgx.footprints.outlines.short_edges import without_short_edges
from bldgx.footprints.probability_map import HALO
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.scoring.overlaps import groups_of
from bldgx.scoring.shape import corner_turns
from bldgx.settings import Outline

_NEAR = 1.5  # metres between the bounds of two polygons of one cluster
_LONGEST_CLUSTER = 1500  # metres
_SQUARE_WITHIN = np.radians(1)
# A wall shorter than this many metres is a step of a traced pixel.
_SHORTEST_WALL = 0.7
# A squared outline that agrees less with its polygon is given up.
_LEAST_IOU = 0.6
# Rounding leaves gaps of up to a centimetre, here in pixels, between walls that are shared.
_TOUCHING = 0.01 / USUAL_PIXEL_SIZE
_SCALE = GroundScale(Grid(None, Affine.scale(USUAL_PIXEL_SIZE, -USUAL_PIXEL_SIZE), 1, 1))


def square_layer(
    layer: StoredLayer, kind: Outline, feedback: Feedback
) -> dict[int, shapely.Geometry]:
    """Return the new shape of each row that changes. A cluster that is square already is kept."""
    rows = np.flatnonzero(layer.is_building)
    bounds = layer.bounds[rows]
    matrices = ground_matrices(bounds[:, :2], layer.crs)
    margins = _NEAR / 2 / np.abs(matrices).max(axis=1)
    boxes = shapely.box(*(bounds + np.hstack([-margins, margins])).T)
    groups = groups_of(len(rows), *shapely.STRtree(boxes).query(boxes))
    order, kept = np.argsort(groups, kind="stable"), 0
    result: dict[int, shapely.Geometry] = {}
    with feedback.bar("squaring", len(rows), " buildings") as bar:
        for members in (
            np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(rows) else ()
        ):
            # The y axis of pixels points south.
            to_pixels = matrices[members[0]] * [[1], [-1]] / USUAL_PIXEL_SIZE
            shapes, given_up = _square_cluster(
                layer.shapes(rows[members]), bounds[members[0], :2], to_pixels, kind
            )
            result |= {int(rows[members[index]]): shape for index, shape in shapes.items()}
            kept += given_up
            bar.update(len(members))
    if kept:
        feedback.warn(
            f"{kept:,} polygons were too small, too large or too hidden by others to square, and "
            "were kept."
        )
    return result


def _square_cluster(
    shapes: Array, origin: Array, to_pixels: Array, kind: Outline
) -> tuple[dict[int, shapely.Geometry], int]:
    parts, owners = shapely.get_parts(shapes, return_index=True)
    pixels = shapely.transform(parts, lambda xy: (xy - origin) @ to_pixels.T)
    if not len(parts) or _is_square(pixels):
        return {}, 0
    low, high = shapely.total_bounds(pixels).reshape(2, 2)
    if (high - low).max() * USUAL_PIXEL_SIZE > _LONGEST_CLUSTER:
        return {}, len(shapes)
    corner = np.floor(low) - 16
    pixels = shapely.transform(pixels, lambda xy: xy - corner)
    drawn, is_good = _squared_apart(pixels, kind)
    placed = shapely.transform(
        drawn, lambda xy: (xy + corner) @ np.linalg.inv(to_pixels).T + origin
    )
    results, tolerance = np.where(is_good, placed, parts), 1e-4 / np.abs(to_pixels).max()
    for index in np.flatnonzero(is_good).tolist() if not is_good.all() else ():
        results[index] = clear_of(results[index], parts[~is_good], tolerance) or results[index]
    results[is_good] = without_short_edges(
        results[is_good],
        to_pixels * USUAL_PIXEL_SIZE,
        parts[~is_good],
        allows=lambda _index, _move, shape: not shape.is_empty,
    )
    changed = np.unique(owners[is_good]).tolist()
    joined = {
        n: pieces[0] if len(pieces := results[owners == n]) == 1 else shapely.union_all(pieces)
        for n in changed
    }
    return joined, len(np.unique(owners[~is_good]))


def _squared_apart(pixels: Array, kind: Outline) -> tuple[Array, Array]:
    """The outlines, and which of them are new. Polygons that did not touch still do not."""
    pairs = shapely.STRtree(pixels).query(pixels, "dwithin", 2 * HALO)
    gaps = shapely.distance(*pixels[pairs])
    terraces = groups_of(len(pixels), *pairs[:, gaps <= _TOUCHING])
    is_apart = (gaps > _TOUCHING) & (pairs[0] < pairs[1])
    pairs, gaps = pairs[:, is_apart], np.minimum(gaps[is_apart], 1)
    drawn = squared(pixels, _SCALE, kind)

    def too_near() -> Array:
        return np.flatnonzero(shapely.distance(*drawn[pairs]) < gaps / 2)

    # The pixels hid these gaps, so each side is drawn again without the other.
    for terrace in np.unique(terraces[pairs[:, too_near()]]):
        drawn[terraces == terrace] = squared(pixels[terraces == terrace], _SCALE, kind)
    is_good = _is_faithful(drawn, pixels)
    drawn[~is_good] = pixels[~is_good]
    for pair in too_near():
        cut, kept = sorted(pairs[:, pair], key=lambda n: (not is_good[n], shapely.area(drawn[n])))
        drawn[cut] = without(drawn[cut], drawn[kept].buffer(gaps[pair], join_style="mitre"))
    is_good &= _is_faithful(drawn, pixels)
    while True:
        drawn[~is_good] = pixels[~is_good]
        if not len(remaining := too_near()):
            return drawn, is_good
        is_good[pairs[:, remaining]] = False


def _is_faithful(drawn: Array, pixels: Array) -> Array:
    shared = np.nan_to_num(shapely.area(shapely.intersection(drawn, pixels)))
    covered = np.nan_to_num(shapely.area(drawn)) + shapely.area(pixels) - shared
    return np.asarray(shared > _LEAST_IOU * covered)


def _is_square(pixels: Array) -> bool:
    turns = corner_turns(pixels)[1]
    is_right = np.abs(np.remainder(turns + np.pi / 4, np.pi / 2) - np.pi / 4) < _SQUARE_WITHIN
    points, rings = shapely.get_coordinates(
        shapely.get_rings(shapely.simplify(pixels, 0.01)), return_index=True
    )
    walls = np.hypot(*np.diff(points, axis=0).T)[np.diff(rings) == 0] * USUAL_PIXEL_SIZE
    return bool(is_right.all() and np.mean(walls < _SHORTEST_WALL) < 0.2)
