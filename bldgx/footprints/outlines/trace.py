"""Traces the borders of labelled pixels as arcs, which neighbouring buildings can share.

Points are complex numbers, ``column + row * 1j``, on the scene's grid. A junction is a point at
which the label on the outer side of a border changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.outlines.spans import Spans, as_xy
from bldgx.footprints.probability_map import ProbabilityMap

# These labels stand for the ground, and for everything beyond the edge of the probability map.
BACKGROUND, BEYOND = 0, -1
# This is the perimeter of an ordinary house, in pixels.
HOUSE_RING = 120
# A ring that never borders open ground has no measurable blur, and is given this one.
_BLUR_OF_SHARED_WALLS = 8.0
# The relief is the building probability less the edge probability. Its gradient is sampled this
# many half pixels inside the border, with a Gaussian's derivative. Whole numbers keep sums exact.
_DEPTHS = np.array([1, 3, 5])
_SMOOTHING = np.array([1, 7, 20, 29, 20, 7, 1], np.float32)
_DERIVATIVE = np.array([-4, -14, -20, 0, 20, 14, 4], np.float32)


@dataclass(eq=False)
class Arc:
    """A stretch of border that has the same label on each of its sides all the way along.

    ``corners`` are the pixel corners along it, including both ends. Between each two corners,
    ``points`` holds the position at which the probability crosses the threshold. A closed arc is a
    whole ring. ``blur`` is the distance in pixels over which the probability would fall from one to
    zero at the slope that it has on the border.
    """

    corners: Array
    points: Array
    inside: int
    outside: int
    closed: bool
    blur: float

    @cached_property
    def ends(self) -> tuple[complex, complex]:
        """The first and the last corner."""
        return complex(self.corners[0]), complex(self.corners[-1])


class Ring(NamedTuple):
    """One closed border of a building.

    ``arcs`` lists its arcs in order, each with whether the ring follows it forwards. ``area`` is
    negative for a hole. ``sample`` is a line through a subset of its points, and ``touched`` holds
    the labels of the buildings that it touches. ``tangents`` are the directions of the relief's
    contours just inside it, as long as the relief is steep, or None without an edge probability.
    """

    arcs: list[tuple[Arc, bool]]
    area: float
    sample: shapely.LineString
    touched: frozenset[int]
    tangents: Array | None


class LabelMap(NamedTuple):
    """A probability map, a label for each of its pixels, and the boxes of the labels to outline."""

    probabilities: ProbabilityMap
    labels: Array
    boxes: dict[int, Box]


def trace(
    label_maps: Sequence[LabelMap], threshold: float, *, apart: bool
) -> dict[int, list[Ring]]:
    """Return the rings of each label, the outer one first, with labels renumbered from 1.

    Each map must have a label to outline. With ``apart``, neighbours share no arcs, and a ring is
    divided into arcs only where it meets the edge of the probability map.
    """
    owners, corners, spans = _pixel_rings(label_maps)
    of_map = Spans([len(label_map.boxes) for label_map in label_maps])
    maps = Spans(np.bincount(of_map.owner[np.array(owners) - 1], spans.lengths))
    steps = corners[spans.around(1)] - corners
    middles, inwards = corners + steps / 2, steps * -0.5j
    frames = np.array([label_map.probabilities.box for label_map in label_maps])
    shapes = maps.spread(frames[:, 2:] - frames[:, :2]).T
    (inner, _), (outer, beyond) = (_pixels(middles + way, shapes) for way in (inwards, -inwards))
    seen = map(
        _across_border,
        label_maps,
        (of_map.starts + 1).tolist(),
        zip(*map(maps.cut, inner), strict=True),
        zip(*map(maps.cut, outer), strict=True),
    )
    others, high, low, missing, edge = map(np.concatenate, zip(*seen, strict=True))
    others[beyond], high = BEYOND, high.astype(float)
    fades = (others == BACKGROUND) & (low < threshold) & ~missing
    crossing = np.where(fades, (high - threshold) / np.maximum(high - low, 1), 0.5)
    fall = spans.sum((high - low) * fades)
    blurs = np.where(
        fall > 0, 255 * spans.sum(fades * 1) / np.maximum(fall, 1), _BLUR_OF_SHARED_WALLS
    )
    origin = maps.spread(frames[:, 1] + 1j * frames[:, 0])
    points = (middles + origin) + inwards * (1 - 2 * crossing)

    tangents: list[Array | None] = [None] * len(owners)
    if apart and (has_edge := spans.sum(edge.astype(int)) > 0).any():
        within = maps.cut(middles[:, None] + inwards[:, None] * _DEPTHS)
        slopes = spans.cut(np.concatenate(list(map(_tangents, within, label_maps))))
        tangents = [
            slope.ravel() if known else None for slope, known in zip(slopes, has_edge, strict=True)
        ]

    touched = [frozenset[int]()] * len(owners)
    for ring in np.flatnonzero(spans.sum((others > BACKGROUND) * 1)).tolist():
        across = others[spans.starts[ring] : spans.stops[ring]]
        touched[ring] = frozenset(across[across > BACKGROUND].tolist())
    others = np.minimum(others, BACKGROUND) if apart else others
    junctions = others != others[spans.around(-1)]
    lap = Spans(spans.lengths + 1)
    turned = lap.place + lap.spread(_starts(points, junctions, spans))
    order = lap.spread(spans.starts) + turned % lap.spread(spans.lengths)
    points, others = points[order], others[order]
    cuts: list[list[int]] = [[] for _ in owners]
    at = np.flatnonzero(junctions[order])
    for ring, place in zip(lap.owner[at].tolist(), lap.place[at].tolist(), strict=True):
        cuts[ring].append(place)
    borders = map(
        _TracedRing,
        lap.cut((corners + origin)[order]),
        lap.cut(points),
        lap.cut(others),
        cuts,
        blurs.tolist(),
    )
    shared: dict[tuple[complex, complex, int], Arc] = {}
    rings: dict[int, list[Ring]] = {}
    for label, border, area, sample, neighbours, ring_tangents in zip(
        owners,
        borders,
        _areas(points, lap),
        _samples(points, lap),
        touched,
        tangents,
        strict=True,
    ):
        rings.setdefault(label, []).append(
            Ring(border.arcs(label, shared), area, sample, neighbours, ring_tangents)
        )
    return rings


class _TracedRing(NamedTuple):
    """A ring whose first point is repeated at its end.

    ``others`` holds the label outside each point, and ``cuts`` the indices at which that changes.
    """

    corners: Array
    points: Array
    others: Array
    cuts: list[int]
    blur: float

    def arcs(
        self, label: int, shared: dict[tuple[complex, complex, int], Arc]
    ) -> list[tuple[Arc, bool]]:
        """Divide the ring into arcs, reusing those in ``shared`` that a neighbour has traced."""
        arcs = []
        for start, stop in pairwise(self.cuts or (0, len(self.points) - 1)):
            points, other = self.points[start:stop], self.others.item(start)
            arc = Arc(
                self.corners[start : stop + 1], points, label, other, not self.cuts, self.blur
            )
            if other > BACKGROUND:
                known = shared.setdefault((points.min(), points.sum(), len(points)), arc)
                arcs.append((known, known is arc))
            else:
                arcs.append((arc, True))
        return arcs


def _pixel_rings(label_maps: Sequence[LabelMap]) -> tuple[list[int], Array, Spans]:
    """Return each ring's new label, the pixel corners along all the rings, and their spans."""
    owners, contours = [], []
    regions = ((each.labels, *region) for each in label_maps for region in each.boxes.items())
    for number, (labels, label, (top, left, bottom, right)) in enumerate(regions, 1):
        mask = (labels[top:bottom, left:right] == label).view(np.uint8)
        # OpenCV traces pixel centres. In a mask of twice the size, each pixel that it visits lies
        # in one corner of an original pixel, and so identifies that corner.
        doubled = cv2.resize(mask, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
        found, family = cv2.findContours(
            doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE, offset=(2 * left + 1, 2 * top + 1)
        )
        owners += [number] * len(found)
        contours += [found[i] for i in sorted(range(len(found)), key=family[0, :, 3].item)]
    visited = (np.concatenate(contours) >> 1).astype(float).view(complex).ravel()
    lengths = np.array(list(map(len, contours)))
    stops = lengths.cumsum()
    following = np.roll(visited, -1)
    following[stops - 1] = visited[stops - lengths]
    moves = visited != following
    return owners, visited[moves], Spans(np.add.reduceat(moves, stops - lengths, dtype=int))


def _across_border(
    label_map: LabelMap, first: int, inner: tuple[Array, ...], outer: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Return what the pixels on both sides hold. The map's labels are renumbered from ``first``."""
    numbers = np.zeros(label_map.labels.max() + 1, int)
    numbers[list(label_map.boxes)] = range(first, first + len(label_map.boxes))
    _, building, edge, missing, *_ = label_map.probabilities
    others = numbers[label_map.labels[outer]]
    return others, building[inner], building[outer], missing[outer], edge[inner]


def _pixels(points: Array, shape: Array | tuple[int, ...]) -> tuple[tuple[Array, Array], Array]:
    """Return the nearest pixel to each point, and whether it is outside a map of that shape."""
    height, width = shape
    y, x = points.imag.clip(0, height - 0.5), points.real.clip(0, width - 0.5)
    return (y.astype(int), x.astype(int)), (y != points.imag) | (x != points.real)


def _tangents(points: Array, label_map: LabelMap) -> Array:
    """Return the gradient of the relief at each point, turned by a right angle."""
    probabilities, (where, _) = label_map.probabilities, _pixels(points, label_map.labels.shape)
    relief = cv2.subtract(probabilities.building, probabilities.edge, dtype=cv2.CV_32F)
    across, down = (
        cv2.sepFilter2D(relief, -1, *kernels)[where]
        for kernels in ((_DERIVATIVE, _SMOOTHING), (_SMOOTHING, _DERIVATIVE))
    )
    tangents = (down - 1j * across).astype(complex)
    if probabilities.missing.any():
        # The border of a gap in the imagery is no wall.
        tangents *= cv2.dilate(probabilities.missing.view(np.uint8), np.ones((7, 7)))[where] == 0
    return tangents


def _starts(points: Array, junctions: Array, spans: Spans) -> Array:
    """Choose each ring's start: a junction or else its sharpest corner, so no wall is split."""
    sharpness = np.abs(points[spans.around(-4)] + points[spans.around(4)] - 2 * points).round(6)
    return spans.argmax(np.where(junctions, np.inf, sharpness))


def _areas(points: Array, laps: Spans) -> list[float]:
    local = points - laps.spread(points[laps.starts])
    following = np.roll(local, -1)
    return (laps.sum(local.imag * following.real - local.real * following.imag) / 2).tolist()


def _samples(points: Array, laps: Spans) -> Array:
    kept = laps.place % laps.spread(3 + laps.lengths // 2000) == 0
    kept[laps.stops - 1] = True
    return shapely.linestrings(as_xy(points[kept]), indices=laps.owner[kept])
