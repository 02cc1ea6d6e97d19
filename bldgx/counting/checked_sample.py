"""Tallies the found and the true buildings in the cells of a sample, and notes what looks wrong."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED
from bldgx.core.feedback import Feedback
from bldgx.counting.cells import Cells, ticks
from bldgx.counting.census import Census
from bldgx.counting.frame import sampled_area
from bldgx.counting.survey import FEWEST_CELLS
from bldgx.counting.zones import ground_areas
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.scoring.overlaps import find_overlaps

# Saving a small outline in another format moves its walls by a centimetre.
_IDENTICAL = 0.98
# A dot within this share of an outline's width from its middle was put there by a program.
_COMPUTED, _MOSTLY = 0.005, 0.9
# Cells that nobody checked would sway the estimate if they held this many buildings together.
_TELLING = 4
# An outline is judged if the checked cells hold this much of it, since its dot may lie beyond them.
_JUDGED = 0.75
_SIZE_CLASSES = 0.25, 0.5, 0.75


class Matches(NamedTuple):
    """For each cell: the found buildings that were ``judged``, those of them that are ``right``,
    the true ones that were found, and whether the truth only repeats what was found."""

    judged: Array
    right: Array
    true_found: Array
    is_same: Array


class Tally(NamedTuple):
    """The checked cells, in ``crs``, and what each holds.

    ``found_total`` is the count in the sampled ``area``. A building in no cell has the cell -1.
    """

    cells: Array
    crs: str | None
    size: float
    area: Polygons | None
    all_cells: int | None
    chances: Array
    found: Array
    true: Array
    matches: Matches
    found_total: int
    cell_of_found: Array
    true_points: Array
    cell_of_true: Array
    is_dotted: bool


def tally(sample: Cells, found: Census, truth: Census, feedback: Feedback) -> Tally:
    count = _checked_count(sample, feedback)
    cells, chances = sample.shapes[:count], sample.chances_among_first(count)[:count]
    if count < FEWEST_CELLS and chances.min() < 1:
        feedback.warn(
            f"{count} cells are too few for a narrow interval; check at least {FEWEST_CELLS}."
        )
    ours, theirs = (_Side(census, cells, sample.crs) for census in (found, truth))
    counted, true = ours.totals, theirs.totals
    if counted.any() and not true.any():
        raise InputError(
            f"{truth.layer.name} has no building in any cell; check that it is the right layer, "
            "and its CRS."
        )
    is_dotted = truth.layer.holds_points
    matches = _match_dots(ours, theirs, cells) if is_dotted else _match_outlines(ours, theirs)
    found_total = _found_total(sample, found, counted)
    if found_total is None:
        raise InputError(
            f"{found.layer.name} has been corrected since the sample was drawn; give the "
            "buildings as they were found, and the corrected copy as --truth."
            if matches.is_same.all()
            else f"{found.layer.name} is not the layer that {sample.name} was drawn for, since "
            "their counts differ; give that layer as it was, with the same --where, or draw a "
            "new sample."
        )
    if found_total != len(found.rows):
        feedback.warn(
            f"The estimate is for the sampled area, where {found_total:,} of the "
            f"{len(found.rows):,} buildings were found."
        )
    # A copy inherits the marks that the found buildings already had.
    is_marked = theirs.count(theirs.looked_at) > ours.count(ours.looked_at)
    is_vouched = sample.is_ticked[:count] | is_marked
    is_doubtful = (matches.is_same | (true == 0)) & ~is_vouched
    # A sample that takes every cell estimates nothing, and only counts the true buildings.
    if counted[is_doubtful].sum() >= _TELLING or (is_doubtful.all() and chances.min() < 1):
        is_named = is_doubtful & (counted > 0) if counted.any() else is_doubtful
        raise InputError(
            f"{is_named.sum()} of the {count} cells seem unchecked, since "
            f"{truth.layer.name} leaves them empty or exactly as found: "
            f"{_listed(np.flatnonzero(is_named) + 1)}. Check them, and set the field checked of "
            "every finished cell to true."
        )
    return Tally(
        cells=cells,
        crs=sample.crs,
        size=sample.size or float(np.sqrt(ground_areas(cells, sample.crs).max())),
        area=sampled_area(found, sample.area),
        all_cells=sample.all_cells,
        chances=chances,
        found=counted,
        true=true,
        matches=matches,
        found_total=found_total,
        cell_of_found=ours.cell_of_all,
        true_points=theirs.points[theirs.cell_of >= 0],
        cell_of_true=theirs.cell_of[theirs.cell_of >= 0],
        is_dotted=is_dotted,
    )


def _checked_count(sample: Cells, feedback: Feedback) -> int:
    """Return how many cells are used. They are the first ones."""
    used = sample.numbers[sample.is_ticked] if sample.is_ticked.any() else sample.numbers
    if (count := len(used)) < 2:
        raise InputError(
            f"{sample.name} has fewer than two checked cells; check at least {FEWEST_CELLS}."
        )
    if count > sample.planned:
        raise InputError(f"{sample.name} mixes several samples; enlarge one with --more.")
    if len(passed_over := np.setdiff1d(np.arange(1, count + 1), used)):
        raise InputError(
            f"{sample.name} has cells that are unticked or deleted before the last checked one, "
            f"and cells picked by eye give no valid estimate; check {_listed(passed_over)} too, "
            "or untick those after the first of them."
        )
    if count < sample.planned:
        feedback.warn(f"Only the first {count} of the {sample.planned} cells are checked and used.")
    return count


def _found_total(sample: Cells, found: Census, counted: Array) -> int | None:
    """Return the count in the sampled area, or None if the sample was drawn for another layer."""
    total, given, stored = sample.found_total, len(found.rows), sample.found[: len(counted)]
    if (counted == stored).all() and given >= total and sample.in_layer in (None, given):
        return total
    # A condition may choose among buildings that all lay in the sampled area.
    is_chosen = given < len(found.layer) == total == (sample.in_layer or total)
    return given if is_chosen and (counted <= stored).all() else None


def _listed(numbers: Array) -> str:
    more = " and more" * (len(numbers) > 12)
    return ", ".join(f"{number:.0f}" for number in np.sort(numbers)[:12]) + more


class _Side:
    """The buildings in and beside the cells, in the cells' CRS. Dots have no ``shapes``."""

    def __init__(self, census: Census, cells: Array, crs: str | None) -> None:
        margin = np.sqrt(shapely.area(cells).max())
        is_near = census.zone_of(shapely.buffer(cells, margin, join_style="mitre"), crs) >= 0
        rows, layer = census.rows[is_near], census.layer
        near = replace(census, rows=rows, points=census.points[is_near])
        self.shapes = repair(crs_tools.reproject(layer.shapes(rows), layer.crs, crs))
        self.points, self.cell_of = near.points_in(crs), near.zone_of(cells, crs)
        self.cell_of_all = np.full(len(is_near), -1)
        self.cell_of_all[is_near] = self.cell_of
        self._cells = len(cells)
        self.totals = self.count(np.arange(len(rows)))
        flags = (ticks(layer.attributes, name, len(layer))[rows] for name in ("checked", CORRECTED))
        self.looked_at = np.flatnonzero(np.logical_or(*flags))

    def count(self, buildings: Array) -> Array:
        """Return how many of these buildings each cell holds."""
        cells = self.cell_of[np.unique(buildings)]
        return np.bincount(cells + 1, minlength=self._cells + 1)[1:]

    def total_of(self, values: Array) -> Array:
        """Return each cell's sum of one value for each building."""
        return np.bincount(self.cell_of + 1, values, self._cells + 1)[1:]


def _match_outlines(found: _Side, true: _Side) -> Matches:
    first, second, shared = find_overlaps(found.shapes, true.shapes)
    ious = shared / (shapely.area(found.shapes[first]) + shapely.area(true.shapes[second]) - shared)
    repeated = found.count(first[ious > _IDENTICAL])
    return Matches(
        judged=found.totals,
        right=found.count(first[ious > 0.5]),
        true_found=true.count(second[ious > 0.5]),
        is_same=(repeated == found.totals) & (found.totals == true.totals),
    )


def _match_dots(found: _Side, true: _Side, cells: Array) -> Matches:
    """An outline that holds a dot is right, and has found one house however many it holds."""
    dots, areas = shapely.points(true.points), shapely.area(found.shapes)
    outline, dot = shapely.STRtree(dots).query(found.shapes, "intersects")
    is_right = np.isin(np.arange(len(areas)), outline[np.unique(dot, return_index=True)[1]])
    first, _, shared = find_overlaps(found.shapes, cells)
    is_in = found.cell_of >= 0
    is_judged = is_in & (np.bincount(first, shared, len(areas)) >= _JUDGED * areas)
    # Large outlines cross a border more often, so each judged one stands for others of its size.
    limits = np.quantile(areas[is_judged] if is_judged.any() else 0, _SIZE_CLASSES, method="lower")
    kind = np.searchsorted(limits, areas, "right")
    inside, judged, right = (
        np.bincount(kind, flags)[kind] for flags in (is_in, is_judged, is_judged & is_right)
    )
    weights = is_judged * inside / np.maximum(judged, 1)
    return Matches(
        judged=found.total_of(weights),
        right=found.total_of(weights * is_right),
        true_found=found.total_of(np.where(is_judged, is_right, right / np.maximum(judged, 1))),
        is_same=np.full(len(cells), _are_middles(found, true, is_judged, outline, dot)),
    )


def _are_middles(found: _Side, true: _Side, is_judged: Array, outline: Array, dot: Array) -> bool:
    """Return whether the dots were made from the outlines, and none was added or removed since.

    ``outline`` and ``dot`` are the pairs in which the one holds the other.
    """
    tree = shapely.STRtree(shapely.points(true.points))
    reach = _COMPUTED * np.sqrt(shapely.area(found.shapes))
    middles = shapely.centroid(found.shapes), shapely.point_on_surface(found.shapes)
    computed = np.hstack([tree.query(points, "dwithin", reach) for points in middles])
    others = np.array([outline, dot])[:, ~np.isin(dot, computed[1])]
    outline, dot = np.unique(np.hstack([computed, others]), axis=1)
    (in_cells,) = np.nonzero(true.cell_of >= 0)
    dots_of = np.bincount(outline, minlength=len(is_judged))
    return bool(
        np.isin(in_cells, computed[1]).sum() >= _MOSTLY * len(in_cells)
        and np.isin(in_cells, dot).all()
        and (dots_of[is_judged] > 0).all()
        and (dots_of <= 1).all()
    )
