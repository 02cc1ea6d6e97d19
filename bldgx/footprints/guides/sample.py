"""The cells of a scene against which a guide is held.

They are fixed, so what follows from them does not depend on blocks, threads or resuming.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array, by_cell
from bldgx.core.box import Box
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.vectorizer import Vectorizer

_SIDE = 512  # pixels
# Fewer cases than this tell nothing.
FEWEST_CASES = 8
# The ground beside a roof lies between these metres from it.
YARD = (0.7, 2.5)


class Cell(NamedTuple):
    """The probabilities of one cell, and the buildings that the model alone finds there."""

    probabilities: ProbabilityMap
    labels: Array


def built_up(guide: Guide, extent: Box) -> list[Box]:
    """Return the cells with features in a random order, which favours those that have many."""
    centres = (guide.bounds[:, 1::-1] + guide.bounds[:, :1:-1]) / 2 - extent[:2]
    cells = by_cell(centres.clip(0, np.subtract(extent.shape, 1)), _SIDE)
    waits = np.random.default_rng(0).exponential(size=len(cells)) / list(map(len, cells.values()))
    boxes = [Box.cell(*cell, _SIDE).moved(*extent[:2]) & extent for cell in cells]
    return [boxes[index] for index in waits.argsort()]


def cells_seen(
    boxes: Sequence[Box], vectorizer: Vectorizer, probabilities: Callable[[Box], ProbabilityMap]
) -> Iterator[Cell]:
    for seen in map(probabilities, boxes):
        if not seen.missing.all():
            labels = replace(vectorizer, kind="raw").labels(seen)
            areas = np.bincount(labels.ravel()) * vectorizer.scale(*seen.box[:2]).area
            yield Cell(seen, labels * (areas >= vectorizer.thresholds.min_area).take(labels))
