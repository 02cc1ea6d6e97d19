"""Squares the polygons of a whole layer, each cluster of neighbours in pixels of its own."""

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
from bldgx.footprints.outlines.short_edges import have_short_edges, without_short_edges
from bldgx.footprints.outlines.spans import Spans
from bldgx.footprints.probability_map import HALO
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.scoring.overlaps import groups_of
from bldgx.scoring.shape import corner_turns
from bldgx.settings import Outline

_AT_ONCE = 2000  # polygons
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
    batches = np.searchsorted(groups[order], groups[order]) // _AT_ONCE
    # The y axis of pixels points south.
    to_pixels = matrices * [[1], [-1]] / USUAL_PIXEL_SIZE
    result: dict[int, shapely.Geometry] = {}
    with feedback.bar("squaring", len(rows), " buildings") as bar:
        for members in _runs(batches).cut(order):
            clusters = _runs(groups[members])
            firsts = clusters.spread(members[clusters.starts])
            shapes, given_up = _square_clusters(
                layer.shapes(rows[members]),
                clusters.owner,
                bounds[firsts, :2],
                to_pixels[firsts],
                kind,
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


def _runs(numbers: Array) -> Spans:
    """Return the spans of equal values among sorted numbers."""
    return Spans(np.unique(numbers, return_counts=True)[1])


def _square_clusters(
    shapes: Array, cluster_of: Array, origins: Array, to_pixels: Array, kind: Outline
) -> tuple[dict[int, shapely.Geometry], int]:
    """Return the new shapes by index, and how many were given up. Arrays have a row a shape."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    clusters = _runs(cluster_of[owners])
    pixels = _multiplied(_moved(parts, -origins[owners]), to_pixels[owners], clusters)
    low, high = np.hsplit(clusters.spread(clusters.bounds(pixels)), 2)
    is_crooked = clusters.spread(~_are_square(pixels, clusters))
    is_too_long = is_crooked & ((high - low).max(axis=1) * USUAL_PIXEL_SIZE > _LONGEST_CLUSTER)
    given_up = set(owners[is_too_long].tolist())
    if not (wanted := is_crooked & ~is_too_long).any():
        return {}, len(given_up)
    parts, owners, corners = parts[wanted], owners[wanted], np.floor(low[wanted]) - 16
    clusters, to_pixels = _runs(cluster_of[owners]), to_pixels[owners]
    drawn, is_good = _squared_apart(_moved(pixels[wanted], -corners), clusters, kind)
    placed = _multiplied(_moved(drawn, corners), np.linalg.inv(to_pixels), clusters)
    results = np.where(is_good, _moved(placed, origins[owners]), parts)
    is_untidy = ~is_good | have_short_edges(results, to_pixels * USUAL_PIXEL_SIZE)
    for cluster in np.flatnonzero(clusters.sum(is_untidy)):
        members = np.arange(clusters.starts[cluster], clusters.stops[cluster])
        good, fixed = members[is_good[members]], parts[members[~is_good[members]]]
        results[good] = _tidied(results[good], fixed, to_pixels[members[0]])
    changed, pieces = set(owners[is_good].tolist()), _runs(owners).cut(results)
    joined = {
        owner: own[0] if len(own) == 1 else shapely.union_all(own)
        for owner, own in zip(np.unique(owners).tolist(), pieces, strict=True)
        if owner in changed
    }
    return joined, len(given_up.union(owners[~is_good].tolist()))


def _moved(polygons: Array, shifts: Array) -> Array:
    counts = shapely.get_num_coordinates(polygons)
    return shapely.transform(polygons, lambda xy: xy + shifts.repeat(counts, axis=0))


def _multiplied(polygons: Array, matrices: Array, clusters: Spans) -> Array:
    """Apply each cluster's first matrix to all its vertices."""
    vertices = Spans(clusters.sum(shapely.get_num_coordinates(polygons)))
    points = vertices.cut(shapely.get_coordinates(polygons))
    products = map(np.matmul, points, matrices[clusters.starts].mT)
    return shapely.set_coordinates(polygons.copy(), np.concatenate(list(products)))


def _tidied(outlines: Array, fixed: Array, to_pixels: Array) -> Array:
    """Clear one cluster's new outlines of the polygons that it keeps, and of short edges."""
    for index, outline in enumerate(outlines if len(fixed) else ()):
        outlines[index] = clear_of(outline, fixed, 1e-4 / np.abs(to_pixels).max()) or outline
    return without_short_edges(
        outlines,
        to_pixels * USUAL_PIXEL_SIZE,
        fixed,
        allows=lambda _index, _move, shape: not shape.is_empty,
    )


def _squared_apart(pixels: Array, clusters: Spans, kind: Outline) -> tuple[Array, Array]:
    """The outlines, and which of them are new. Polygons that did not touch still do not."""
    neighbours = [
        start + shapely.STRtree(members).query(members, "dwithin", 2 * HALO)
        for start, members in zip(clusters.starts, clusters.cut(pixels), strict=True)
        if len(members) > 1
    ]
    pairs = np.hstack([np.empty((2, 0), int), *neighbours])
    pairs = pairs[:, pairs[0] < pairs[1]]
    gaps = shapely.distance(*pixels[pairs])
    terraces = groups_of(len(pixels), *pairs[:, gaps <= _TOUCHING])
    pairs, gaps = pairs[:, gaps > _TOUCHING], np.minimum(gaps[gaps > _TOUCHING], 1)
    drawn = squared(pixels, _SCALE, kind, clusters)

    def too_near() -> Array:
        return np.flatnonzero(shapely.distance(*drawn[pairs]) < gaps / 2)

    # The pixels hid these gaps, so each side is drawn again without the other.
    if len(again := np.flatnonzero(np.isin(terraces, terraces[pairs[:, too_near()]]))):
        again = again[np.argsort(terraces[again], kind="stable")]
        drawn[again] = squared(pixels[again], _SCALE, kind, _runs(terraces[again]))
    is_good, is_cut = _is_faithful(drawn, pixels), np.zeros(len(pixels), bool)
    drawn[~is_good] = pixels[~is_good]
    for pair in too_near():
        cut, kept = sorted(pairs[:, pair], key=lambda n: (not is_good[n], shapely.area(drawn[n])))
        drawn[cut] = without(drawn[cut], drawn[kept].buffer(gaps[pair], join_style="mitre"))
        is_cut[cut] = True
    is_good[is_cut] &= _is_faithful(drawn[is_cut], pixels[is_cut])
    while True:
        drawn[~is_good] = pixels[~is_good]
        if not len(remaining := too_near()):
            return drawn, is_good
        is_good[pairs[:, remaining]] = False


def _is_faithful(drawn: Array, pixels: Array) -> Array:
    shared = np.nan_to_num(shapely.area(shapely.intersection(drawn, pixels)))
    covered = np.nan_to_num(shapely.area(drawn)) + shapely.area(pixels) - shared
    return np.asarray(shared > _LEAST_IOU * covered)


def _are_square(pixels: Array, clusters: Spans) -> Array:
    """Return which clusters have only square corners, and few walls as short as a pixel's step."""
    owners, turns = corner_turns(pixels)
    is_right = np.abs(np.remainder(turns + np.pi / 4, np.pi / 2) - np.pi / 4) < _SQUARE_WITHIN
    is_square = clusters.sum(np.bincount(owners[~is_right], minlength=len(pixels))) == 0
    likely = np.flatnonzero(clusters.spread(is_square))
    rings, owners = shapely.get_rings(shapely.simplify(pixels[likely], 0.01), return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    is_wall = np.diff(ring_of) == 0
    is_step = np.hypot(*np.diff(points, axis=0).T)[is_wall] * USUAL_PIXEL_SIZE < _SHORTEST_WALL
    cluster_of = clusters.owner[likely[owners[ring_of[1:][is_wall]]]]
    steps, walls = (np.bincount(cluster_of, each, len(is_square)) for each in (is_step, None))
    return is_square & (5 * steps < walls)
