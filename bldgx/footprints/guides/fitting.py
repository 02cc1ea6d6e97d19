"""Holds a guide against a sample of the scene: what kind it is, how far off, and if it fits."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice
from typing import Protocol

import numpy as np

from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.footprints.guides.agreement import fits
from bldgx.footprints.guides.kinds import guessed_kind, is_coarse
from bldgx.footprints.guides.moves import moves_of_footprints, one_move
from bldgx.footprints.guides.sample import built_up, cells_seen
from bldgx.footprints.guides.source import ReadGuide
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.reading.grid import Grid

# The sample has this many cells. To align footprints, a large scene gives this share of its
# built-up cells, up to a limit.
_CELLS, _ALIGNING_SHARE, _MOST_CELLS = 16, 0.02, 1000


class Readable(Protocol):
    def read(self, grid: Grid, extent: Box, feedback: Feedback) -> ReadGuide: ...


def guided(
    vectorizer: Vectorizer,
    source: Readable,
    extent: Box,
    probabilities: Callable[[Box], ProbabilityMap],
    feedback: Feedback,
) -> Vectorizer:
    """Return the vectorizer with the guide, which is left empty if it does not fit the scene."""
    guide, is_known, account, may_move = source.read(vectorizer.grid, extent, feedback)
    boxes = built_up(guide, extent)
    seen = cells_seen(boxes, vectorizer, probabilities)
    if not (cells := list(islice(seen, _CELLS))):
        feedback.warn(f"{account.name} has nothing on the imagery, so it guides nothing.")
        feedback.account(replace(account, kind=guide.kind))
        return replace(vectorizer, guide=guide)

    remarks, metres = [], 0.0
    if not is_known:
        guide = replace(guide, kind=guessed_kind(guide, cells))
        remarks.append("the kind is a guess (--guide-is)")
    if may_move and guide.kind != "addresses":
        if guide.kind == "footprints":
            more = min(max(round(_ALIGNING_SHARE * len(boxes)) - _CELLS, 0), _MOST_CELLS)
            moves = moves_of_footprints(guide, chain(cells, islice(seen, more)), vectorizer, extent)
        else:
            moves = one_move(guide, cells)[None]
        guide = replace(guide, bounds=guide.bounds + np.tile(moves, 2))
        if metres := round(float(np.median(np.hypot(*moves.T))) * guide.pixel_size, 1):
            remarks.append(f"moved by {metres} m")
    if guide.wkb is not None and is_coarse(guide, cells):
        guide = replace(guide, is_coarse=True)
        remarks.append("many hold several houses, so none are merged")
    if guide.kind == "addresses" and not any(cell.probabilities.edge.any() for cell in cells):
        feedback.warn(
            "Addresses split only along a wall that is seen, and this raster shows none; if each "
            "house has one point, give --guide-is dots."
        )
    if not fits(guide, cells, is_moved=guide.kind != "footprints" and metres > 0):
        feedback.warn(
            f"As {guide.kind}, {account.name} agrees with the imagery no better than chance, so it "
            "was not followed; check that it is of this place, and its CRS."
        )
        guide, remarks = guide.take(np.empty(0, int)), ["not followed"]
    feedback.account(replace(account, kind=guide.kind, values="; ".join(remarks) or None))
    return replace(vectorizer, guide=guide)
