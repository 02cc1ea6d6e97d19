"""Tallies the found and the true buildings in the cells of a sample, and notes what looks wrong."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely
from pyarrow import compute

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED
from bldgx.core.feedback import Feedback
from bldgx.core.frames import FULL_NAMES
from bldgx.counting.census import Census
from bldgx.counting.survey import FEWEST_CELLS
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import repair
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.scoring.overlaps import find_overlaps

CELL_FIELDS = pyarrow.schema(
    {
        "cell": "int32",
        "checked": "bool",
        "found": "int32",
        "chance": "float64",
        "cells": "int32",
        "found_total": "int64",
        "in_layer": "int64",
    }
)
_IDENTICAL = 0.999
# Cells that nobody checked would sway the estimate if they held this many buildings together.
_TELLING = 4
_TICKS = pyarrow.array(["true", "t", "yes", "y", "x", "1"])


class Tally(NamedTuple):
    """One entry for each checked cell. ``found_total`` is the count in the sampled area."""

    cells: Array
    chances: Array
    found: Array
    true: Array
    found_right: Array
    true_found: Array
    found_total: int


class _Checked(NamedTuple):
    """The cells that are used, and what the sample says of the layer that it was drawn for."""

    cells: Array
    numbers: Array
    chances: Array
    is_ticked: Array
    found: Array
    found_total: int
    in_layer: int | None


def tally(sample: StoredLayer, found: Census, truth: Census, feedback: Feedback) -> Tally:
    checked = _checked_cells(sample, feedback)
    sides = [_Side(census, checked.cells, sample.crs) for census in (found, truth)]
    first, second, shared = find_overlaps(sides[0].shapes, sides[1].shapes)
    ious = shared / (
        shapely.area(sides[0].shapes[first]) + shapely.area(sides[1].shapes[second]) - shared
    )
    counted, true = (side.count(np.arange(len(side.shapes))) for side in sides)
    right = sides[0].count(first[ious > 0.5]), sides[1].count(second[ious > 0.5])
    is_same = (sides[0].count(first[ious > _IDENTICAL]) == counted) & (counted == true)
    if counted.any() and not true.any():
        raise InputError(
            f"{truth.layer.name} has no building in any cell; check that it is the right layer, "
            "and its CRS."
        )
    found_total = _found_total(checked, found, counted)
    if found_total is None:
        raise InputError(
            f"{found.layer.name} has been corrected since the sample was drawn; give the "
            "buildings as they were found, and the corrected copy as --truth."
            if is_same.all()
            else f"{found.layer.name} is not the layer that {sample.name} was drawn for, since "
            "their counts differ; give that layer as it was, with the same --where, or draw a "
            "new sample."
        )
    if found_total != len(found.rows):
        feedback.warn(
            f"The estimate is for the sampled area, where {found_total:,} of the "
            f"{len(found.rows):,} buildings were found."
        )
    is_vouched = checked.is_ticked | (sides[1].count(sides[1].looked_at) > 0)
    is_doubtful = (is_same | (true == 0)) & ~is_vouched
    # A sample that takes every cell estimates nothing, and only counts the true buildings.
    if counted[is_doubtful].sum() >= _TELLING or (is_doubtful.all() and checked.chances.min() < 1):
        is_named = is_doubtful & (counted > 0) if counted.any() else is_doubtful
        raise InputError(
            f"{is_named.sum()} of the {len(counted)} cells seem unchecked, since "
            f"{truth.layer.name} leaves them empty or exactly as found: "
            f"{_listed(checked.numbers[is_named])}. Check them, and set the field checked of "
            "every finished cell to true."
        )
    return Tally(checked.cells, checked.chances, counted, true, *right, found_total)


def _checked_cells(sample: StoredLayer, feedback: Feedback) -> _Checked:
    table = sample.attributes.rename_columns(
        [FULL_NAMES.get(n, n) for n in sample.attributes.column_names]
    )
    try:
        numbers, stored, chances, drawn, totals = (
            table[name].cast("float64").to_numpy()
            for name in ("cell", "found", "chance", "cells", "found_total")
        )
    except (KeyError, pyarrow.ArrowInvalid) as error:
        raise InputError(
            f"{sample.name} was not drawn by bldgx sample, so it gives no valid interval; draw one."
        ) from error
    is_ticked = _flags(table, "checked", len(sample))
    is_used = sample.is_building & (chances > 0) & (is_ticked if is_ticked.any() else True)
    if is_used.sum() < 2:
        raise InputError(
            f"{sample.name} has fewer than two checked cells; check at least {FEWEST_CELLS}."
        )
    if len(set(totals[is_used])) > 1 or is_used.sum() > drawn[is_used][0]:
        raise InputError(f"{sample.name} mixes several samples; draw one with enough --cells.")
    count, planned, found_total = (
        int(is_used.sum()),
        int(drawn[is_used][0]),
        int(totals[is_used][0]),
    )
    cells, chances = sample.shapes(np.flatnonzero(is_used)), chances[is_used] * count / planned
    if len(passed_over := np.setdiff1d(np.arange(1, count + 1), numbers[is_used])):
        raise InputError(
            f"{sample.name} has cells that are unticked or deleted before the last checked one, "
            f"and cells picked by eye give no valid estimate; check {_listed(passed_over)} too, "
            "or untick those after the first of them."
        )
    if count < planned:
        feedback.warn(f"Only the first {count} of the {planned} cells are checked and used.")
    if count < FEWEST_CELLS and chances.min() < 1:
        feedback.warn(
            f"{count} cells are too few for a narrow interval; check at least {FEWEST_CELLS}."
        )
    # Samples of older releases do not say how many buildings their whole layer had.
    in_layer = (
        table["in_layer"].filter(is_used)[0].as_py() if "in_layer" in table.column_names else None
    )
    return _Checked(
        cells, numbers[is_used], chances, is_ticked[is_used], stored[is_used], found_total, in_layer
    )


def _found_total(checked: _Checked, found: Census, counted: Array) -> int | None:
    """Return the count in the sampled area, or None if the sample was drawn for another layer."""
    total, given = checked.found_total, len(found.rows)
    if (counted == checked.found).all() and given >= total and checked.in_layer in (None, given):
        return total
    # A condition may choose among buildings that all lay in the sampled area.
    is_chosen = given < len(found.layer) == total == (checked.in_layer or total)
    return given if is_chosen and (counted <= checked.found).all() else None


def _listed(numbers: Array) -> str:
    return ", ".join(f"{number:.0f}" for number in np.sort(numbers)[:12]) + " and more" * (
        len(numbers) > 12
    )


class _Side:
    """The buildings in and beside the cells, in the cells' CRS."""

    def __init__(self, census: Census, cells: Array, crs: str | None) -> None:
        margin = np.sqrt(shapely.area(cells).max()) / 2
        near = np.flatnonzero(
            census.zone_of(shapely.buffer(cells, margin, join_style="mitre"), crs) >= 0
        )
        rows, layer = census.rows[near], census.layer
        self.shapes = repair(crs_tools.reproject(layer.shapes(rows), layer.crs, crs))
        self._cell_of, self._cells = (
            Census(layer, rows, census.points[near], census.areas[near]).zone_of(cells, crs),
            len(cells),
        )
        flags = (
            _flags(layer.attributes, name, len(layer))[rows] for name in ("checked", CORRECTED)
        )
        self.looked_at = np.flatnonzero(np.logical_or(*flags))

    def count(self, buildings: Array) -> Array:
        """Return how many of these buildings each cell holds."""
        return np.bincount(self._cell_of[np.unique(buildings)] + 1, minlength=self._cells + 1)[1:]


def _flags(table: pyarrow.Table, name: str, length: int) -> Array:
    """A tick may be text, as it is after a format without booleans."""
    kind = str(table[name].type) if name in table.column_names else ""
    if kind in ("string", "large_string"):
        words = compute.utf8_lower(compute.utf8_trim_whitespace(table[name]))
        return np.asarray(compute.is_in(words, _TICKS).to_numpy())
    if not kind.startswith(("bool", "int", "uint", "double", "float")):
        return np.zeros(length, bool)
    return np.asarray(table[name].cast("bool").fill_null(False).to_numpy())
