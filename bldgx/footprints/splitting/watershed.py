"""Separates touching buildings with a marker-controlled watershed, and opens the gaps between."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.networks.card import Thresholds

_SMALLEST_PIECE = 2.0  # m2
_NEIGHBOURS = ((np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]))


def level(probability: float) -> float:
    """Convert a probability to the 0 to 255 scale on which probabilities are stored as uint8."""
    return probability * 255


def above(plane: Array, probability: float) -> Array:
    """Return the mask of the pixels in a uint8 plane that exceed ``probability``."""
    return plane > int(level(probability))


def split(probabilities: ProbabilityMap, thresholds: Thresholds, scale: GroundScale) -> Array:
    """Return an int32 array in which each building is a 4-connected region with its own label.

    Markers are large enough areas of high building probability and low edge probability. A
    connected component with several markers is divided among them, and any other stays whole.
    The parts share a wall, unless the building probability between them is below the ``gap``.
    """
    count, labels = _components(above(probabilities.building, thresholds.low))
    found, markers = _components(
        above(probabilities.building, thresholds.high) & ~above(probabilities.edge, thresholds.edge)
    )
    cores = Regions(markers)
    areas = [scale(*anchor).area for anchor in (cores.anchors + probabilities.box[:2]).tolist()]
    large = cores.pixels * np.array(areas) >= thresholds.marker_area
    crowded = np.flatnonzero(np.bincount(labels[*cores.anchors[large].T]) >= 2).tolist()
    if not crowded:
        return labels
    boxes, seed_numbers = Regions(labels).boxes, np.zeros(found, np.int32)
    seed_numbers[cores.numbers[large]] = cores.numbers[large] + count
    last = count + found
    for label in crowded:
        top, left, bottom, right = boxes[label]
        where = np.s_[top:bottom, left:right]
        region = labels[where] == label
        relief = cv2.addWeighted(
            probabilities.edge[where], 0.5, probabilities.building[where], -0.5, 127
        )
        seeds = seed_numbers.take(markers[where]) * region
        parts = flood(relief, seeds, region)
        if thresholds.gap:
            gaps = gap_pixels(parts, probabilities.building[where], level(thresholds.gap))
            # A gap can cut a thin end off its building. It is dropped if it is small.
            parts = relabel(parts * ~gaps, connectivity=4)
            pixel = scale(probabilities.box.top + top, probabilities.box.left + left).area
            parts *= (np.bincount(parts.ravel()) * pixel >= _SMALLEST_PIECE).take(parts)
            parts[parts > 0] += last
            last = max(last, int(parts.max()))
        np.copyto(labels[where], parts, where=region)
    return labels


def _components(mask: Array) -> tuple[int, Array]:
    count, labels = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    return count, np.asarray(labels, np.int32)


def flood(relief: Array, seeds: Array, mask: Array) -> Array:
    """Grow the seeds over a connected mask, flooding the lowest ``relief`` first.

    All values of ``relief`` must be below 255.
    """
    ground, seeds, mask = (
        cv2.copyMakeBorder(plane, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
        for plane in (relief, seeds, mask.view(np.uint8))
    )
    ground[mask == 0] = 255
    # OpenCV floods in order of the largest difference in any channel between adjacent pixels.
    # Storing the relief in two channels in a chessboard pattern makes that difference equal to the
    # higher of the two pixels' levels.
    colours = np.zeros((*ground.shape, 3), np.uint8)
    for row, column in np.ndindex(2, 2):
        colours[row::2, column::2, row ^ column] = ground[row::2, column::2]
    # OpenCV also floods outside the mask. A part that it reached only from there has no seed, so it
    # stays unlabelled until _fill_lines assigns it.
    count, basins = _components((cv2.watershed(colours, seeds.copy()) > 0) & mask.view(bool))
    numbers = np.zeros(count, np.int32)
    numbers[basins[seeds > 0]] = seeds[seeds > 0]
    labels = numbers.take(basins)
    _fill_lines(labels, mask.view(bool), ground)
    return labels[1:-1, 1:-1]


def _fill_lines(labels: Array, mask: Array, ground: Array) -> None:
    """Give each unlabelled pixel of the mask its lowest labelled neighbour's label, in place."""
    flat, width = labels.ravel(), labels.shape[1]
    left = np.flatnonzero(mask & (labels == 0))
    while len(left):
        around = left[:, None] + (-width, -1, 1, width)
        lowest = np.where(flat[around] > 0, ground.take(around), 255).argmin(axis=1)
        flat[left] = flat[around[np.arange(len(left)), lowest]]
        left = left[flat[left] == 0]


def gap_pixels(labels: Array, building: Array, level: float) -> Array:
    """Return the mask of the pixels on both sides of each border that is a gap.

    The border between two labels is a gap if ``building`` along it is below ``level`` on average.
    """
    places = np.arange(labels.size).reshape(labels.shape)
    sides = []
    for one, other in _NEIGHBOURS:
        meet = (labels[one] != labels[other]) & (labels[one] > 0) & (labels[other] > 0)
        sides.append(np.stack([places[one][meet], places[other][meet]]))
    pairs = np.concatenate(sides, axis=1)
    first, second = np.sort(labels.take(pairs).astype(np.int64), axis=0)
    borders = np.unique(first << 32 | second, return_inverse=True)[1]
    means = np.bincount(borders, building.take(pairs).mean(axis=0)) / np.bincount(borders)
    gaps = np.zeros(labels.shape, bool)
    gaps.put(pairs[:, means[borders] < level], True)
    return gaps
