"""Sets a part of the labelled ground aside, so that the network never learns from it."""

from dataclasses import replace
from itertools import accumulate

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.polygons import repair
from bldgx.reading.vectors.shapes import Shapes, box_polygon
from bldgx.training.data.example import Example, PolygonLabels, Site, chunks_of

_FOLDS = 5
_LEAST_SHARE, _MOST_SHARE = 1 / _FOLDS, 0.5
# So many buildings show a gain of a few points of F1.
_WANTED_BUILDINGS = 300
_ENOUGH_IMAGES = 10
_CELL_SIDES = (256, 128, 64)  # pixels
_FEWEST_CELLS = 15
_MOST_COUNTED_CELLS = 400


def hold_out(site: Site, *, is_contest: bool) -> tuple[Site, Site]:
    """Return the training and the held-out part: whole images if there are many, or else cells.

    A fifth is held out. A contest between two models takes up to half, if buildings are few.
    """
    share = _share(site) if is_contest else _LEAST_SHARE
    if (count := len(site.examples)) >= _ENOUGH_IMAGES:
        is_held = _scattered(np.arange(count) - _FOLDS // 2, np.ones(count), share)
        kept, held = (
            [e for e, flag in zip(site.examples, is_held, strict=True) if flag == wanted]
            for wanted in (False, True)
        )
    else:
        kept, held = _by_cells(site, share)
    if not (kept and held):
        raise InputError(f"{site.name} is too small to hold a part out; label more, or give --val.")
    return replace(site, examples=tuple(kept)), Site(f"{site.name} (held out)", tuple(held))


def _share(site: Site) -> float:
    counts = (len(e.buildings_in(chunk)) for e in site.examples for chunk in chunks_of(e))
    total = 0
    for total in accumulate(counts):
        if total * _LEAST_SHARE >= _WANTED_BUILDINGS:
            return _LEAST_SHARE
    return min(_WANTED_BUILDINGS / max(total, 1), _MOST_SHARE)


def _scattered(places: Array, weights: Array, share: float) -> Array:
    """Mark units, one fold after another, until they have about ``share`` of the weight."""
    # Folds 0 and 2 come first, because they do not lie side by side.
    ranks = 3 * places % _FOLDS + np.random.default_rng(0).random(len(places))
    order = np.argsort(ranks)
    count = np.abs(np.cumsum(weights[order]) / weights.sum() - share).argmin() + 1
    return np.isin(np.arange(len(places)), order[:count])


def _by_cells(site: Site, share: float) -> tuple[list[Example], list[Example]]:
    side = next((s for s in _CELL_SIDES if site.pixels >= _FEWEST_CELLS * s**2), _CELL_SIDES[-1])
    pieces = [_pieces(example) for example in site.examples]
    # Where there are enough small pieces, such as the cells of a sample, they stay whole.
    smallest_cut = 2 * side if sum(map(len, pieces)) >= _FOLDS else 0
    of_examples = [_cells(of_example, side, smallest_cut) for of_example in pieces]
    cells = np.concatenate(of_examples)
    owners = np.repeat(np.arange(len(of_examples)), list(map(len, of_examples)))
    bounds = shapely.bounds(cells)
    # Ground counts for a little, so that some of the empty cells are held out too.
    weights = shapely.area(cells) / side**2
    if len(cells) <= _MOST_COUNTED_CELLS:
        for index, (cell, owner) in enumerate(zip(cells, owners, strict=True)):
            buildings = site.examples[owner].buildings_in(box_around(*cell.bounds))
            weights[index] += shapely.intersects(cell, shapely.point_on_surface(buildings)).sum()
    columns, rows = ((bounds[:, :2] + bounds[:, 2:]) / 2 // side).astype(int).T
    # The cells of a fold lie a knight's move apart.
    is_held = _scattered(2 * rows + columns, weights, share)
    kept, held = [], []
    for index, example in enumerate(site.examples):
        ours, theirs = (cells[(owners == index) & flags] for flags in (~is_held, is_held))
        kept.append(Example(example.source, _without_buildings_of(ours, Shapes(theirs), example)))
        held.append(Example(example.source, Shapes(theirs), is_scattered=True))
    return [e for e in kept if e.boxes], [e for e in held if e.boxes]


def _pieces(example: Example) -> Array:
    area, region = example.source.area, box_polygon(example.region)
    return shapely.get_parts(shapely.union_all(area.geometries) & region if area else region)


def _cells(pieces: Array, side: int, smallest_cut: int) -> Array:
    cells = []
    for piece in pieces:
        box = box_around(*piece.bounds)
        squares = [box_polygon(Box.cell(*cell, side)) for cell in box.cells(side)]
        cells += [piece] if max(box.shape) < smallest_cut else list(piece & np.array(squares))
    repaired = repair(np.array(cells, object))
    return repaired[shapely.area(repaired) > 0]


def _without_buildings_of(cells: Array, held: Shapes, example: Example) -> Shapes:
    """A held-out building is scored whole, so no part of it may be learnt."""
    if isinstance(labels := example.source.labels, PolygonLabels):
        drawn = labels.shapes.geometries
        inside = shapely.STRtree(held.geometries).query(
            shapely.point_on_surface(drawn), "intersects"
        )
        drawn, cells = drawn[inside[0]], cells.copy()
        for cell, building in shapely.STRtree(drawn).query(cells, "intersects").T:
            cells[cell] -= drawn[building]
    return Shapes(cells[shapely.area(cells) > 0])
