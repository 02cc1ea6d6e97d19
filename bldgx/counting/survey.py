"""The statistics of a sample of cells: drawing it, and estimating from it.

Cells are drawn without replacement, each with a chance in proportion to its expected error. The
draw is systematic along the map, which spreads the cells as strata would. The true total is the
found total plus the Horvitz-Thompson estimate of the error.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from bldgx.core.arrays import Array

_LEVEL = 0.975
# An empty cell can still hide a building, so every cell counts as if it held this many more.
_UNSEEN = 1.0
# A sample of fewer cells can miss every clump of errors, and so gets wider intervals.
FEWEST_CELLS = 20
_STRIP = 4  # cells across each strip of the path along which the sample is spread


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


def inclusion_chances(found: Array, shares: Array, count: int) -> Array:
    """Return each cell's chance of being drawn. ``shares`` is how much of each lies in the area."""
    sizes, chances = found + _UNSEEN * shares, np.zeros(len(found))
    while (is_open := chances < 1).any():
        chances[is_open] = sizes[is_open] * (count - (~is_open).sum()) / sizes[is_open].sum()
        if chances[is_open].max() < 1:
            break
    return np.minimum(chances, 1)


def draw(cells: Array, chances: Array, random: np.random.Generator) -> Array:
    """Return the drawn indices, in a random order. ``cells`` holds columns and rows."""
    strip, along = (cells[:, 1] + random.integers(_STRIP)) // _STRIP, cells[:, 0]
    path = np.lexsort((random.random(len(cells)), np.where(strip % 2, -along, along), strip))
    ends = np.cumsum(chances[path])
    marks = random.random() + np.arange(round(ends[-1]))
    return random.permutation(path[np.unique(np.searchsorted(ends, marks).clip(max=len(path) - 1))])


def total(found_total: float, found: Array, true: Array, chances: Array) -> Interval:
    """Estimate the true number of buildings from those of the sampled cells."""
    errors = (true - found) / chances
    estimate = found_total + errors.sum()
    # Errors come in clumps that a sample can miss. One more cell, with an error of the size that
    # chance alone would give, keeps the interval from being too narrow then.
    weights = 1 - chances + 1e-12
    sizes = np.maximum(np.maximum(found, true), 1)
    # A small sample allows for two cells that are wholly wrong. Times Student's t, that is a
    # margin of three cells, which is the usual bound on what a sample has never met.
    variances = 2 * sizes**2 if len(chances) < FEWEST_CELLS else sizes
    unseen = np.average(weights * variances / chances**2, weights=weights)
    margin = _quantile(chances) * math.sqrt(_variance(errors, chances) + unseen)
    return Interval(
        *(
            max(figure, float(true.sum()))
            for figure in (estimate, estimate - margin, estimate + margin)
        )
    )


def share(parts: Array, wholes: Array, chances: Array) -> Interval | None:
    """Estimate a ratio such as precision, with the interval of Korn and Graubard."""
    if not (whole := (wholes / chances).sum()):
        return None
    ratio = (parts / chances).sum() / whole
    if chances.min() >= 1:
        return Interval(ratio, ratio, ratio)
    variance = _variance((parts - ratio * wholes) / chances, chances) / whole**2
    # This is the number of independent buildings that would give the same variance.
    effective = (
        min(ratio * (1 - ratio) / variance, wholes.sum()) if variance > 1e-12 else wholes.sum()
    )
    if len(chances) < FEWEST_CELLS:
        # The buildings of a cell are then taken to be right or wrong together.
        effective = min(effective, np.count_nonzero(wholes) / (1 - chances.min()))
    effective *= (1.96 / _quantile(chances)) ** 2
    right, wrong = effective * ratio, effective * (1 - ratio)
    low = betaincinv(right, wrong + 1, 1 - _LEVEL) if right > 0 else 0.0
    return Interval(
        ratio, float(low), float(betaincinv(right + 1, wrong, _LEVEL)) if wrong > 0 else 1.0
    )


def cells_to_halve(chances: Array) -> int:
    """Return how many more cells would make the interval half as wide."""
    count = len(chances)
    return math.ceil(4 * count / (1 + 3 * chances.mean()) - count)


def _variance(values: Array, chances: Array) -> float:
    """Hájek's approximation for the sum of values that were drawn without replacement."""
    weights = 1 - chances
    if (count := np.count_nonzero(weights > 0)) < 2:
        return float((weights * values**2).sum())
    return float(
        count / (count - 1) * (weights * (values - np.average(values, weights=weights)) ** 2).sum()
    )


def _quantile(chances: Array) -> float:
    """Return Student's t. A cell that was nearly certain to be drawn adds little freedom."""
    return float(stdtrit(max((1 - chances).sum() - 1, 2), _LEVEL))
