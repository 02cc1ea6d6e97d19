"""The borders of labelled pixels, as arcs that neighbours share.

Points are complex numbers, column + row * 1j, on the scene's grid.
"""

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

BACKGROUND, BEYOND = 0, -1
HOUSE_RING = 120  # pixels around an ordinary house
_BLUR_OF_SHARED_WALLS = 8.0


@dataclass(eq=False)
class Arc:
    """A stretch of border with one label, or none, on each side.

    ``corners`` are the pixel corners along it, both ends included. ``points`` has one entry
    between each two: where the probability crosses the threshold. A closed arc is a whole ring.
    ``blur`` is the distance in pixels over which the probability falls from one to zero.
    """

    corners: Array
    points: Array
    inside: int
    outside: int
    closed: bool
    blur: float

    @cached_property
    def ends(self) -> tuple[complex, complex]:
        return complex(self.corners[0]), complex(self.corners[-1])


class Ring(NamedTuple):
    """Arcs in order, each with whether it runs forwards. A hole's ``area`` is negative."""

    arcs: list[tuple[Arc, bool]]
    area: float
    sample: shapely.LineString
    touched: frozenset[int]


class LabelMap(NamedTuple):
    """A label for each pixel of ``probabilities``, and the boxes of the labels to outline."""

    probabilities: ProbabilityMap
    labels: Array
    boxes: dict[int, Box]


def trace(
    label_map: LabelMap, threshold: float, first: int, *, apart: bool
) -> dict[int, list[Ring]]:
    """The rings of each label, the outer one first. The labels are numbered anew from ``first``.

    With ``apart``, neighbours share no arc, and a ring is cut only by the map's edge.
    """
    numbers = np.zeros(label_map.labels.max() + 1, int)
    numbers[list(label_map.boxes)] = np.arange(len(label_map.boxes)) + first
    owners, corners, spans = _pixel_rings(label_map)
    steps = corners[spans.around(1)] - corners
    middles, inwards = corners + steps / 2, steps * -0.5j
    (inner, _), (outer, beyond) = (_pixels(middles + way, label_map) for way in (inwards, -inwards))
    others = np.where(beyond, BEYOND, numbers[label_map.labels[outer]])
    high, low = (
        label_map.probabilities.building[inner].astype(float),
        label_map.probabilities.building[outer],
    )
    fades = (others == BACKGROUND) & (low < threshold) & ~label_map.probabilities.missing[outer]
    crossing = np.where(fades, (high - threshold) / np.maximum(high - low, 1), 0.5)
    fall = spans.sum((high - low) * fades)
    blurs = np.where(
        fall > 0, 255 * spans.sum(fades * 1) / np.maximum(fall, 1), _BLUR_OF_SHARED_WALLS
    )
    origin = complex(label_map.probabilities.box.left, label_map.probabilities.box.top)
    points = (middles + origin) + inwards * (1 - 2 * crossing)

    touched = [frozenset[int]()] * len(owners)
    for ring in np.flatnonzero(spans.sum((others > BACKGROUND) * 1)).tolist():
        own = others[spans.starts[ring] : spans.stops[ring]]
        touched[ring] = frozenset(own[own > BACKGROUND].tolist())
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
        lap.cut(corners[order] + origin),
        lap.cut(points),
        lap.cut(others),
        cuts,
        blurs.tolist(),
    )
    shared: dict[tuple[complex, complex, int], Arc] = {}
    rings: dict[int, list[Ring]] = {}
    for label, border, area, sample, neighbours in zip(
        numbers[owners].tolist(),
        borders,
        _areas(points, lap),
        _samples(points, lap),
        touched,
        strict=True,
    ):
        rings.setdefault(label, []).append(
            Ring(border.arcs(label, shared), area, sample, neighbours)
        )
    return rings


class _TracedRing(NamedTuple):
    """One ring, with its start repeated at its end. ``cuts`` are where ``others`` changes."""

    corners: Array
    points: Array
    others: Array
    cuts: list[int]
    blur: float

    def arcs(
        self, label: int, shared: dict[tuple[complex, complex, int], Arc]
    ) -> list[tuple[Arc, bool]]:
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


def _pixel_rings(label_map: LabelMap) -> tuple[list[int], Array, Spans]:
    """Each ring's label, and the pixel corners along all the rings."""
    owners, contours = [], []
    for label, (top, left, bottom, right) in label_map.boxes.items():
        mask = (label_map.labels[top:bottom, left:right] == label).view(np.uint8)
        # At twice the size, each border pixel that OpenCV visits lies in one corner of a real one.
        doubled = cv2.resize(mask, None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
        found, family = cv2.findContours(
            doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE, offset=(2 * left + 1, 2 * top + 1)
        )
        owners += [label] * len(found)
        contours += [found[i] for i in sorted(range(len(found)), key=family[0, :, 3].item)]
    visited = (np.concatenate(contours) >> 1).astype(float).view(complex).ravel()
    lengths = np.array(list(map(len, contours)))
    stops = lengths.cumsum()
    following = np.roll(visited, -1)
    following[stops - 1] = visited[stops - lengths]
    moves = visited != following
    return owners, visited[moves], Spans(np.add.reduceat(moves, stops - lengths, dtype=int))


def _pixels(points: Array, label_map: LabelMap) -> tuple[tuple[Array, Array], Array]:
    """The nearest pixels of the label map, and which of the points lie beyond it."""
    height, width = label_map.labels.shape
    y, x = points.imag.clip(0, height - 0.5), points.real.clip(0, width - 0.5)
    return (y.astype(int), x.astype(int)), (y != points.imag) | (x != points.real)


def _starts(points: Array, junctions: Array, spans: Spans) -> Array:
    """Where each ring starts: at a junction or its sharpest corner, never within a wall."""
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
