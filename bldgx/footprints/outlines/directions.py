"""Finds a building's main direction, to which most of its walls are parallel or perpendicular."""

import cmath
import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from bldgx.footprints.outlines.polylines import Polyline

# A wall within this angle of being parallel or perpendicular to a direction counts as square to it.
NEARLY_SQUARE = math.radians(11)
_ALMOST_SQUARE = math.radians(3)
_LARGE_RING = 300  # points
# Only this many of the longest straight stretches vote on the main direction.
_MOST_VOTERS = 24


def off_square(direction: complex, main: complex) -> float:
    """Return the signed angle of ``direction`` from the nearest quarter turn of ``main``."""
    return cmath.phase((direction / main) ** 4) / 4


def main_direction(lines: Sequence[Polyline]) -> complex:
    """Return the unit vector that most of the lines' length is parallel or perpendicular to."""
    stretches = _stretches(lines)
    # If long straight stretches make up most of the border, they vote on a first estimate.
    # Otherwise short chords are averaged, with their angles taken modulo 90 degrees.
    if sum(length for length, _, _ in stretches) > 0.6 * sum(len(line.points) for line in lines):
        longest = sorted(stretches, key=lambda stretch: stretch[0])[-_MOST_VOTERS:]
        support = [float(length) for length, _, _ in longest]
        for (i, (first, _, a)), (j, (second, _, b)) in combinations(enumerate(longest), 2):
            if (agreement := math.cos(2 * (a - b))) > 0:
                support[i] += second * agreement * agreement
                support[j] += first * agreement * agreement
        main = longest[support.index(max(support))][2] / 2
    else:
        chords = np.concatenate([line.points[4:] - line.points[:-4] for line in lines])
        main = cmath.phase(np.square(chords).dot(np.square(chords))) / 4
    return _pooled(main, stretches, NEARLY_SQUARE)


def refined(angle: float, lines: Sequence[Polyline]) -> complex:
    """Return the unit vector at a well-founded angle, made exact by a large building's walls."""
    if sum(len(line.points) for line in lines) < _LARGE_RING:
        return cmath.rect(1, angle)
    return _pooled(angle, _stretches(lines), _ALMOST_SQUARE)


def _stretches(lines: Sequence[Polyline]) -> list[tuple[int, complex, float]]:
    return [
        (*stretch, cmath.phase(stretch[1])) for line in lines for stretch in line.long_stretches()
    ]


def _pooled(main: float, stretches: list[tuple[int, complex, float]], within: float) -> complex:
    """Return the direction of all the stretches that are nearly square to an estimate."""
    pooled = sum(
        elongation if math.cos(twice - 2 * main) > 0 else -elongation
        for _, elongation, twice in stretches
        if abs(math.remainder(twice / 2 - main, math.pi / 2)) < within
    )
    return cmath.rect(1, cmath.phase(pooled) / 2 if pooled else main)
