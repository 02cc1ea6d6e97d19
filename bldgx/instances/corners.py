"""From fitted walls to the corners between them, keeping curves curved."""

import cmath
import math
from itertools import groupby, pairwise

import numpy as np

from bldgx.arrays import Array
from bldgx.instances.walls import Run, Wall, simplified_indices

_FARTHEST_CORNER = 8.0  # pixels from where the trace passes from one wall to the next
_PARALLEL = math.sin(math.radians(12))
_GENTLE_TURN = (math.radians(8), math.radians(62))
_CURVE_TOLERANCE = 0.25
_SMALLEST_RADIUS = 5.0
_SMALLEST_RING = 44  # points; anything smaller shows no shape but its length and width


def ring_corners(run: Run, main: complex, price: float) -> list[complex]:
    """The corners of a ring that touches no other building."""
    if circle := _circle(run.points):
        return circle
    walls = _merge_steps(run, run.walls(main, price), price)
    if len(walls) > 2 and _is_one_wall(walls[-1], walls[0], price):
        last = walls.pop()
        lengths = last.stop - last.start, walls[0].stop - walls[0].start
        centre = (last.centre * lengths[0] + walls[0].centre * lengths[1]) / sum(lengths)
        walls[0] = walls[0]._replace(start=last.start - len(run.points), centre=centre)
    corners = _between(run, walls[-1], walls[0]) + _inner_corners(run, walls)
    if len(corners) < 3 or (len(corners) != 4 and len(run.points) < _SMALLEST_RING):
        return _rectangle(run.points, main)
    return corners


def arc_corners(run: Run, main: complex, price: float) -> tuple[list[complex], Wall, Wall]:
    """The corners between an open arc's ends, and its first and last wall."""
    walls = _merge_steps(run, run.walls(main, price), price)
    return _inner_corners(run, walls), walls[0], walls[-1]


def _inner_corners(run: Run, walls: list[Wall]) -> list[complex]:
    corners: list[complex] = []
    for bend, group in groupby(pairwise(walls), key=_bend):
        pairs = list(group)
        if (
            bend
            and len(pairs) >= 2
            and (curve := _curve(run, [*(a for a, _ in pairs), pairs[-1][1]]))
        ):
            corners += curve
        else:
            corners += [corner for pair in pairs for corner in _between(run, *pair)]
    return corners


def _bend(pair: tuple[Wall, Wall]) -> int:
    turn = cmath.phase(pair[1].direction / pair[0].direction)
    return int(math.copysign(1, turn)) if _GENTLE_TURN[0] < abs(turn) < _GENTLE_TURN[1] else 0


def _across(wall: Wall, point: complex) -> float:
    return ((point - wall.centre) / wall.direction).imag


def _onto(wall: Wall, point: complex) -> complex:
    return point - _across(wall, point) * wall.direction * 1j


def _between(run: Run, before: Wall, after: Wall) -> list[complex]:
    handover = complex(run.points[after.start - 1] + run.points[after.start]) / 2
    sine = (before.direction / after.direction).imag
    if abs(sine) > 1e-6:
        crossing = before.centre - before.direction * _across(after, before.centre) / sine
        if abs(crossing - handover) < _FARTHEST_CORNER / (1 if abs(sine) > _PARALLEL else 0.5):
            return [crossing]
    leaving, arriving = _onto(before, handover), _onto(after, handover)
    return [leaving, arriving] if abs(leaving - arriving) > 1 else [(leaving + arriving) / 2]


def _is_one_wall(before: Wall, after: Wall, price: float) -> bool:
    """A step between parallel walls makes two corners, so it must be worth two walls."""
    if abs(before.direction - after.direction) > 1e-6:
        return False
    first, second = before.stop - before.start, after.stop - after.start
    step = _across(before, after.centre)
    return abs(step) < 0.8 or step**2 * first * second / (first + second) < 2 * price


def _merge_steps(run: Run, walls: list[Wall], price: float) -> list[Wall]:
    merged = walls[:1]
    for wall in walls[1:]:
        if _is_one_wall(merged[-1], wall, price):
            centre, _ = run.moments(merged[-1].start, wall.stop)
            merged[-1] = merged[-1]._replace(stop=wall.stop, centre=centre)
        else:
            merged.append(wall)
    return merged


def _fit_circle(points: Array) -> tuple[complex, float, float]:
    """Centre, radius, and the root mean square distance of the points from the circle."""
    mean = points.mean()
    local = points - mean
    squares = (local * local.conj()).real
    spread, elongation, skew = squares.sum(), (local * local).sum(), (squares * local).sum()
    shift = (spread * skew - elongation * skew.conjugate()) / max(
        spread**2 - abs(elongation) ** 2, 1e-9
    )
    radii = np.abs(local - shift)
    return complex(mean + shift), float(radii.mean()), float(radii.std())


def _circle(points: Array) -> list[complex]:
    radii = np.abs(points - points.sum() / len(points))
    if radii.min() < max(0.8 * radii.max(), _SMALLEST_RADIUS):
        return []
    centre, radius, error = _fit_circle(points)
    if error > min(0.045 * radius, 0.3 + 0.012 * radius):
        return []
    count = 4 * math.ceil(math.pi / math.sqrt(radius**-1 * _CURVE_TOLERANCE) / 4)
    turning = math.copysign(2 * math.pi / count, _signed_area(points))
    # A little larger, so that the polygon has the circle's area.
    radius *= math.sqrt(turning / math.sin(turning))
    return [centre + cmath.rect(radius, turning * index) for index in range(count)]


def _curve(run: Run, walls: list[Wall]) -> list[complex]:
    """The trace from the first wall to the last, if an arc of a circle suits it better."""
    start = max(walls[0].start, walls[0].stop - (walls[1].stop - walls[1].start) // 2, 0)
    stop = min(walls[-1].stop, walls[-1].start + (walls[-2].stop - walls[-2].start) // 2)
    points = run.points[start:stop]
    if len(points) < 8:
        return []
    inner = [((run.points[w.start : w.stop] - w.centre) / w.direction).imag for w in walls[1:-1]]
    centre, radius, error = _fit_circle(points)
    if radius < _SMALLEST_RADIUS or error > min(
        0.6 * np.concatenate(inner).std(), 0.3 + radius / 100
    ):
        return []
    smooth = centre + (points - centre) * radius / np.abs(points - centre)
    return smooth[simplified_indices(smooth, _CURVE_TOLERANCE)].tolist()


def _signed_area(points: Array) -> float:
    local = points - points[0]
    return float((local[:-1].conj() * local[1:]).imag.sum() / 2)


def _rectangle(points: Array, main: complex) -> list[complex]:
    """With the ring's area and proportions."""
    local, area = points / main, _signed_area(points)
    low, high = (
        complex(local.real.min(), local.imag.min()),
        complex(local.real.max(), local.imag.max()),
    )
    half = (high - low) / 2
    half *= math.sqrt(abs(area) / max(4 * half.real * half.imag, 1e-9))
    offsets = [half, -half.conjugate(), -half, half.conjugate()]
    return [((low + high) / 2 + offset) * main for offset in offsets[:: 1 if area > 0 else -1]]
