"""The statistics of one sample for many zones, each of which holds few of its cells, or none.

A zone's checked ground is known. The rest starts from the error of the whole sample, and moves
towards that of the zone's own cells as it has more of them.
"""

from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.counting.survey import Interval, quantile

# The error of the whole sample weighs as much as this many of a zone's own cells.
_BORROWED = 0.3
# A zone may hold ground that is unlike any of its checked cells. This is the error for each house
# of the load in one such cell, downwards and upwards.
_UNLIKE = 0.4, 1.0
_LEAST_DISPERSION = 0.5
# The allowances are not estimated from a zone's own cells, and so add to Student's freedom.
_POOLED_FREEDOM = 20


class Ground(NamedTuple):
    """For each piece of ground: the found buildings, their load, and that with its empty land."""

    found: Array
    roofs: Array
    loads: Array


class Overlaps(NamedTuple):
    """One entry for each piece of a checked cell that lies in a zone."""

    zone: Array
    cell: Array
    true: Array
    ground: Ground


def zone_totals(
    zones: Ground, overlaps: Overlaps, chances: Array, whole: Interval, *, is_divided: bool
) -> Array:
    """Return the estimate and the ends of its interval, as three rows of whole numbers.

    If the area ``is_divided`` among the zones, the estimates add up to that of the ``whole``.
    """
    zone, cell, true, seen = overlaps

    def by_zone(values: Array) -> Array:
        return np.bincount(zone, values, len(zones.found))

    known = by_zone(true)
    if chances.min() >= 1:
        return np.array([known] * 3).astype(int)
    # A checked cell stands for this many others.
    weights = 1 / chances[cell] - 1
    errors, masses = weights * (true - seen.found), weights * seen.loads
    usual_rate = errors.sum() / max((weights * seen.roofs).sum(), 0.5 * masses.sum(), 1e-9)
    residuals = errors - usual_rate * weights * seen.roofs
    one_cell = max((np.bincount(cell, masses) ** 2).sum() / max(masses.sum(), 1e-9), 1e-9)
    evidence = by_zone(masses) + _BORROWED * one_cell
    rates = by_zone(residuals) / evidence
    rest = Ground(
        *(np.maximum(all_ - by_zone(part), 0) for all_, part in zip(zones, seen, strict=True))
    )
    unchecked = np.maximum(rest.found + usual_rate * rest.roofs + rates * rest.loads, 0)
    if is_divided:
        unchecked = _scaled_to(unchecked, round(whole.estimate) - known.sum(), rest.loads)

    cells = by_zone(masses) ** 2 / np.maximum(by_zone(masses**2), 1e-9)
    scatter = by_zone((residuals - rates[zone] * masses) ** 2) * cells / np.maximum(cells - 1, 1)
    # The unchecked ground also varies by itself, which tells in a zone of a few houses.
    dispersion = max(((true - seen.found) ** 2).sum() / seen.loads.sum(), _LEAST_DISPERSION)
    variance = scatter * (rest.loads / evidence) ** 2 + dispersion * rest.loads
    # This much of a zone can have escaped its cells: all of it, or what one more cell would meet.
    escaped = np.maximum(
        rest.loads / (1 + by_zone(masses) / one_cell),
        np.minimum(rest.loads, seen.loads.sum() / len(chances)),
    )
    # Where little was found, the ground may still be as densely built as the area as a whole.
    density = whole.estimate / (zones.loads - zones.roofs).sum()
    if_missed = density * np.maximum(rest.loads - rest.roofs, 0) / np.maximum(rest.loads, 1e-9)
    upwards = np.maximum(_UNLIKE[1] + max(usual_rate, 0), if_missed)
    below, above = (
        quantile(cells + _POOLED_FREEDOM) * np.sqrt(variance + (unlike * escaped) ** 2)
        for unlike in (_UNLIKE[0], upwards)
    )
    figures = unchecked, np.maximum(unchecked - below, 0), unchecked + above
    return np.asarray(np.rint(known + np.array(figures)).astype(int))


def _scaled_to(parts: Array, total: float, loads: Array) -> Array:
    """Return whole numbers in proportion to the parts, which add up to the total."""
    parts = parts if parts.any() else loads + 1e-9
    exact = parts * max(total, 0) / parts.sum()
    whole = np.floor(exact)
    whole[np.argsort(whole - exact, kind="stable")[: round((exact - whole).sum())]] += 1
    return np.asarray(whole)
