"""Finds the corners between fitted walls."""

import math
from itertools import pairwise

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.circles import round_corners, signed_area
from bldgx.footprints.outlines.polylines import Polyline
from bldgx.footprints.outlines.walls import FitProblem, Wall

_PARALLEL = math.sin(math.radians(12))
# A ring with fewer points is too small to show its shape, so it is drawn with four corners.
_SMALLEST_RING = 44


def ring_corners(fit: FitProblem, walls: list[Wall]) -> list[complex]:
    """Return the corners of a closed arc, which is a whole ring with no junction on it."""
    line, main, penalty, _ = fit
    if circle := round_corners(line.points):
        return circle
    walls = _merge_steps(line, walls, penalty)
    if len(walls) > 2 and _is_one_wall(walls[-1], walls[0], penalty):
        last = walls.pop()
        lengths = last.stop - last.start, walls[0].stop - walls[0].start
        centre = (last.centre * lengths[0] + walls[0].centre * lengths[1]) / sum(lengths)
        walls[0] = walls[0]._replace(start=last.start - len(line.points), centre=centre)
    corners = _between(fit, walls[-1], walls[0]) + _inner_corners(fit, walls)
    if len(corners) < 3 or (len(corners) != 4 and len(line.points) < _SMALLEST_RING):
        return _rectangle(line.points, main)
    return corners


def arc_corners(fit: FitProblem, walls: list[Wall]) -> tuple[list[complex], Wall, Wall]:
    """Return the corners between the two ends of an open arc, and its first and last wall."""
    walls = _merge_steps(fit.line, walls, fit.penalty)
    return _inner_corners(fit, walls), walls[0], walls[-1]


def _inner_corners(fit: FitProblem, walls: list[Wall]) -> list[complex]:
    return [corner for pair in pairwise(walls) for corner in _between(fit, *pair)]


def _across(wall: Wall, point: complex) -> float:
    return ((point - wall.centre) / wall.direction).imag


def _onto(wall: Wall, point: complex) -> complex:
    return point - _across(wall, point) * wall.direction * 1j


def _between(fit: FitProblem, before: Wall, after: Wall) -> list[complex]:
    """Return the intersection of two consecutive walls.

    If that is too far from the border, return the ends of a short segment that connects the walls,
    or its midpoint if it is at most a pixel long.
    """
    transition = (fit.line.points.item(after.start - 1) + fit.line.points.item(after.start)) / 2
    sine = (before.direction / after.direction).imag
    if abs(sine) > 1e-6:
        crossing = before.centre - before.direction * _across(after, before.centre) / sine
        if abs(crossing - transition) < fit.farthest / (1 if abs(sine) > _PARALLEL else 0.5):
            return [crossing]
    leaving, arriving = _onto(before, transition), _onto(after, transition)
    return [leaving, arriving] if abs(leaving - arriving) > 1 else [(leaving + arriving) / 2]


def _is_one_wall(before: Wall, after: Wall, penalty: float) -> bool:
    """Return whether two walls are parallel and the step between them is too small to keep.

    A step adds two corners, so it must reduce the squared error by twice the penalty for a wall.
    """
    if abs(before.direction - after.direction) > 1e-6:
        return False
    first, second = before.stop - before.start, after.stop - after.start
    step = _across(before, after.centre)
    return abs(step) < 0.8 or step**2 * first * second / (first + second) < 2 * penalty


def _merge_steps(line: Polyline, walls: list[Wall], penalty: float) -> list[Wall]:
    merged = walls[:1]
    for wall in walls[1:]:
        if _is_one_wall(merged[-1], wall, penalty):
            centre, _ = line.moments(merged[-1].start, wall.stop)
            merged[-1] = merged[-1]._replace(stop=wall.stop, centre=centre)
        else:
            merged.append(wall)
    return merged


def _rectangle(points: Array, main: complex) -> list[complex]:
    """Return a rectangle that is aligned with ``main`` and has the ring's area and proportions."""
    local, area = points / main, signed_area(points)
    low, high = (
        complex(local.real.min(), local.imag.min()),
        complex(local.real.max(), local.imag.max()),
    )
    half = (high - low) / 2
    half *= math.sqrt(abs(area) / max(4 * half.real * half.imag, 1e-9))
    offsets = [half, -half.conjugate(), -half, half.conjugate()]
    return [((low + high) / 2 + offset) * main for offset in offsets[:: 1 if area > 0 else -1]]
