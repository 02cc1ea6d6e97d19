"""Tallies the found and the true buildings in the cells of a sample, and notes what looks wrong."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED
from bldgx.core.feedback import Feedback
from bldgx.core.frames import FULL_NAMES
from bldgx.counting.census import Census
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
    }
)
_FEWEST_CELLS = 20
_IDENTICAL = 0.999
# It is unlikely that the model was exactly right, or wholly wrong, about this many in one cell.
_TELLING = 4


class Tally(NamedTuple):
    """One entry for each checked cell. ``found_total`` is the count in the sampled area."""

    cells: Array
    chances: Array
    found: Array
    true: Array
    found_right: Array
    true_found: Array
    found_total: int


def tally(sample: StoredLayer, found: Census, truth: Census, feedback: Feedback) -> Tally:
    table = sample.attributes.rename_columns(
        [FULL_NAMES.get(n, n) for n in sample.attributes.column_names]
    )
    try:
        stored, chances, drawn, totals = (
            table[name].cast("float64").to_numpy()
            for name in ("found", "chance", "cells", "found_total")
        )
    except (KeyError, pyarrow.ArrowInvalid) as error:
        raise InputError(
            f"{sample.name} was not drawn by bldgx sample, so it gives no valid interval; draw one."
        ) from error
    is_ticked = _flags(table, "checked", len(sample))
    is_used = sample.is_building & (chances > 0) & (is_ticked if is_ticked.any() else True)
    if is_used.sum() < 2:
        raise InputError(
            f"{sample.name} has fewer than two checked cells; check at least {_FEWEST_CELLS}."
        )
    if len(set(totals[is_used])) > 1 or is_used.sum() > drawn[is_used][0]:
        raise InputError(f"{sample.name} mixes several samples; draw one with enough --cells.")
    count, planned, found_total = (
        int(is_used.sum()),
        int(drawn[is_used][0]),
        int(totals[is_used][0]),
    )
    cells, chances = sample.shapes(np.flatnonzero(is_used)), chances[is_used] * count / planned
    if count < planned:
        feedback.warn(
            f"Only {count} of the {planned} cells are used. The interval holds only if they were "
            "taken in their order, and not picked by eye."
        )
    if count < _FEWEST_CELLS and chances.min() < 1:
        feedback.warn(
            f"{count} cells are too few for a trustworthy interval; check at least {_FEWEST_CELLS}."
        )

    sides = [_Side(census, cells, sample.crs) for census in (found, truth)]
    first, second, shared = find_overlaps(sides[0].shapes, sides[1].shapes)
    ious = shared / (
        shapely.area(sides[0].shapes[first]) + shapely.area(sides[1].shapes[second]) - shared
    )
    own, true = (side.count(np.arange(len(side.shapes))) for side in sides)
    right = sides[0].count(first[ious > 0.5]), sides[1].count(second[ious > 0.5])
    is_same = (sides[0].count(first[ious > _IDENTICAL]) == own) & (own == true)
    if own.any() and not true.any():
        raise InputError(
            f"{truth.layer.name} has no building in any cell; check that it is the right layer, "
            "and its CRS."
        )
    if (own != stored[is_used]).any():
        if is_same.all():
            raise InputError(
                f"{found.layer.name} has been corrected since the sample was drawn; give the "
                "buildings as they were found, and the corrected copy as --truth."
            )
        feedback.warn(f"{found.layer.name} is not the layer that the sample was drawn for.")
        found_total = len(found.rows)
    elif found_total != len(found.rows):
        feedback.warn(
            f"The estimate is for the sampled area, where {found_total:,} of the "
            f"{len(found.rows):,} "
            "buildings were found."
        )
    is_vouched = is_ticked[is_used] | (sides[1].count(sides[1].looked_at) > 0)
    is_doubtful = (is_same | (true == 0)) & ~is_vouched
    if (is_doubtful & (own >= _TELLING)).any() or (is_doubtful | (own == 0)).all():
        numbers = table["cell"].filter(is_used).filter(is_doubtful & (own > 0)).to_pylist()
        feedback.warn(
            f"{len(numbers)} of the {count} cells seem unchecked, since {truth.layer.name} leaves "
            f"them empty or exactly as found: {', '.join(map(str, numbers[:12]))}. If they are "
            "right, set the field checked of every finished cell to true."
        )
    return Tally(cells, chances, own, true, *right, found_total)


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
    if name not in table.column_names or not str(table[name].type).startswith(
        ("bool", "int", "double")
    ):
        return np.zeros(length, bool)
    return np.asarray(table[name].cast("bool").fill_null(False).to_numpy())
