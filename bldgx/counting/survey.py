"""The statistics of a sample of cells: drawing it, and estimating from it.

Cells are drawn without replacement, each with a chance in proportion to its expected error. The
draw is systematic along the map, which spreads the cells as strata would. The true total is the
found total plus the Horvitz-Thompson estimate of the error.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from bldgx.core.arrays import Array

_LEVEL = 0.975
# A sample of fewer cells can miss every clump of errors, and so gets wider intervals.
FEWEST_CELLS = 20
_STRIP = 4  # cells across each strip of the path along which the sample is spread
# A larger sample meets errors that the first did not, so advice allows for this times the variance.
_SURPRISE = 1.8


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


def inclusion_chances(loads: Array, count: int) -> Array:
    """Return each cell's chance of being drawn, in proportion to its load but at most 1."""
    chances = np.zeros(len(loads))
    while (is_open := chances < 1).any():
        chances[is_open] = loads[is_open] * (count - (~is_open).sum()) / loads[is_open].sum()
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


def draw_more(
    cells: Array, kept: Array, before: Array, after: Array, random: np.random.Generator
) -> Array:
    """Return further indices, which raise every cell's chance from ``before`` to ``after``."""
    rest = np.setdiff1d(np.arange(len(cells)), kept)
    rises = (after - before)[rest] / (1 - before[rest] + 1e-12) + 1e-12
    chances = inclusion_chances(rises, round(after.sum()) - len(kept))
    return np.asarray(rest[draw(cells[rest], chances, random)])


def total(found_total: float, found: Array, true: Array, chances: Array) -> Interval:
    """Estimate the true number of buildings from those of the sampled cells."""
    errors = (true - found) / chances
    estimate, variance = found_total + errors.sum(), _variance(errors, chances)
    below, above = (
        quantile((1 - chances).sum() - 1) * math.sqrt(variance + unmet)
        for unmet in _unmet(found, true, chances)
    )
    figures = estimate, estimate - below, estimate + above
    return Interval(*(max(float(figure), float(true.sum())) for figure in figures))


def _unmet(found: Array, true: Array, chances: Array) -> tuple[float, float]:
    """Return the variance to add, below and above, for a clump of errors that the sample missed."""
    weights = 1 - chances + 1e-12

    def of_one_cell(variances: Array) -> float:
        return float(np.average(weights * variances / chances**2, weights=weights))

    sizes = np.maximum(np.maximum(found, true), 1)
    if len(chances) < FEWEST_CELLS:
        # A small sample allows for two cells that are wholly wrong. Times Student's t, that is a
        # margin of three cells, which is the usual bound on what a sample has never met.
        return (of_one_cell(2 * sizes**2),) * 2
    # One more cell has an error of the size that chance alone would give. Houses are merged and
    # missed by the block, so on the high side it also holds twice as many as were found.
    return of_one_cell(sizes), of_one_cell(np.maximum(found**2, sizes))


def share(parts: Array, wholes: Array, chances: Array) -> Interval | None:
    """Estimate a ratio such as precision, with the interval of Korn and Graubard."""
    if not (whole := (wholes / chances).sum()):
        return None
    ratio = min((parts / chances).sum() / whole, 1.0)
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
    effective *= (1.96 / quantile((1 - chances).sum() - 1)) ** 2
    right, wrong = effective * ratio, effective * (1 - ratio)
    low = betaincinv(right, wrong + 1, 1 - _LEVEL) if right > 0 else 0.0
    return Interval(
        ratio, float(low), float(betaincinv(right + 1, wrong, _LEVEL)) if wrong > 0 else 1.0
    )


def cells_to_halve(found: Array, true: Array, chances: Array, all_cells: int | None) -> int:
    """Return how many more cells make the interval half as wide, in most larger samples."""
    if chances.min() >= 1:
        return 0
    errors = (true - found) / chances
    residuals = chances * (errors - np.average(errors, weights=1 - chances))
    unmet = np.mean(_unmet(found, true, chances))
    goal = (_variance(errors, chances) + unmet) / 4
    # A cell that the sample has not met is taken to have an error of its own.
    squares = residuals**2 + unmet * chances**2 / (1 - chances).sum()
    for growth in 1.02 ** np.arange(1, 200):
        larger = np.minimum(growth * chances, 1)
        if _SURPRISE * (squares * (1 / larger - 1) / chances).sum() <= goal:
            break
    return min(math.ceil((larger / chances).sum()), all_cells or 2**62) - len(chances)


def _variance(values: Array, chances: Array) -> float:
    """Hájek's approximation for the sum of values that were drawn without replacement."""
    weights = 1 - chances
    if (count := np.count_nonzero(weights > 0)) < 2:
        return float((weights * values**2).sum())
    return float(
        count / (count - 1) * (weights * (values - np.average(values, weights=weights)) ** 2).sum()
    )


def quantile(freedom: Any) -> Any:
    """Return Student's t. A cell that was nearly certain to be drawn adds little freedom."""
    return stdtrit(np.maximum(freedom, 2), _LEVEL)
