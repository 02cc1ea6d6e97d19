"""The points where the borders of several buildings meet."""

import cmath
from collections import defaultdict
from collections.abc import Iterable, Sequence

from bldgx.core.box import Box
from bldgx.footprints.outlines.trace import Arc
from bldgx.footprints.outlines.walls import Wall

_STAY_PUT = 0.05
_FARTHEST_SHIFT = 3.0

Meeting = list[tuple[Arc, int]]
"""Arcs, each with which of its two ends is meant."""


def group_ends(arcs: Iterable[Arc], collapsed: Iterable[Arc]) -> list[Meeting]:
    """Both ends of a collapsed arc are one junction."""
    meetings: dict[complex, Meeting] = defaultdict(list)
    for arc in arcs:
        for side, end in enumerate(arc.ends):
            meetings[end].append((arc, side))
    for arc in collapsed:
        first, second = (meetings[end] for end in arc.ends)
        if first is not second:
            first += second
            meetings.update({other.ends[side]: first for other, side in second})
    return list({id(meeting): meeting for meeting in meetings.values()}.values())


def crossing_of(walls: Iterable[Wall], ends: Sequence[complex], frame: Box) -> complex:
    """Where the walls come nearest to crossing, close to the ends of their arcs."""
    start = sum(ends) / len(ends)
    total, elongation, pull = _STAY_PUT * 2, 0j, 0j
    for wall in walls:
        weight, normal = min(wall.stop - wall.start, 20) / 10, wall.direction * 1j
        total += weight
        elongation += weight * normal**2
        pull += 2 * weight * normal * ((wall.centre - start) / normal).real
    shift = (total * pull - elongation * pull.conjugate()) / (total**2 - abs(elongation) ** 2)
    place = start + cmath.rect(min(abs(shift), _FARTHEST_SHIFT), cmath.phase(shift))
    # A junction on the scene's edge may only slide along it.
    x = next((end.real for end in ends if end.real in (frame.left, frame.right)), place.real)
    y = next((end.imag for end in ends if end.imag in (frame.top, frame.bottom)), place.imag)
    return complex(x, y)
