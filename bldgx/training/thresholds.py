"""Thresholds chosen on the user's own labels: the best ones differ from place to place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.watershed import above, split
from bldgx.networks.card import Thresholds
from bldgx.training.data.example import KNOWN, ChunkReader, Example
from bldgx.training.data.labels import PolygonLabels
from bldgx.training.data.sites import Site
from bldgx.training.validation import tiles_of

_MOST_TILES = 12
_LOWS = (0.3, 0.4, 0.5, 0.6, 0.7)
_SPLITTING = {
    "edge": (0.1, 0.2, 0.35, 0.5, 0.8),
    "high": (0.6, 0.75, 0.9),
    "marker_area": (2.0, 5.0, 10.0),
}
# Smaller gains, and fewer buildings, are chance.
_LEAST_IOU_GAIN, _LEAST_F1_GAIN = 0.003, 0.01
_FEWEST_BUILDINGS = 30


class _Tile(NamedTuple):
    probabilities: ProbabilityMap
    numbers: Array
    scale: GroundScale
    shows_walls: bool


def choose_thresholds(
    usual: Thresholds, sites: Sequence[Site], reader: ChunkReader, see: Callable[[Array], Array]
) -> Thresholds:
    """``low`` by IoU; the others by instance F1, and only on polygons, since a mask has no walls.

    ``see`` maps bands to building and edge probabilities. Earlier sites are used first.
    """
    places: list[tuple[Example, Box]] = []
    for site in sites:
        own = [(example, box) for example in site.examples for box in tiles_of(example)]
        share = -(-(_MOST_TILES - len(places)) // (len(sites) - sites.index(site)))
        places += own[:: -(-len(own) // share)] if share > 0 else []
    tiles = [_read(example, box, reader, see) for example, box in places]
    if _buildings(tiles) < _FEWEST_BUILDINGS:
        return usual
    lows = [replace(usual, low=low, high=max(low, usual.high)) for low in _LOWS]
    best = _better(usual, lows, partial(_iou, tiles), _LEAST_IOU_GAIN)
    tiles = [tile for tile in tiles if tile.shows_walls]
    if _buildings(tiles) < _FEWEST_BUILDINGS:
        return best
    score = cache(partial(_instance_f1, tiles))
    for name, values in _SPLITTING.items():
        options = [replace(best, **{name: v}) for v in values if name != "high" or v >= best.low]
        best = _better(best, options, score, _LEAST_F1_GAIN)
    return best


def _read(example: Example, box: Box, reader: ChunkReader, see: Callable[[Array], Array]) -> _Tile:
    bands, planes, numbers = reader.read(example, box)
    known = planes[..., KNOWN] > 0
    building, edge = np.rint(see(bands) * 255 * known).astype(np.uint8)
    source = example.source
    return _Tile(
        ProbabilityMap(box, building, edge, ~known),
        numbers * known,
        GroundScale(source.scene.grid),
        isinstance(source.labels, PolygonLabels),
    )


def _buildings(tiles: list[_Tile]) -> int:
    return sum(
        len(np.unique(tile.numbers)) - 1
        if tile.shows_walls
        else cv2.connectedComponents((tile.numbers > 0).view(np.uint8))[0] - 1
        for tile in tiles
    )


def _better(
    present: Thresholds,
    options: list[Thresholds],
    score: Callable[[Thresholds], float],
    gain: float,
) -> Thresholds:
    best = max(options, key=score)
    return best if score(best) > score(present) + gain else present


def _iou(tiles: list[_Tile], thresholds: Thresholds) -> float:
    pairs = [
        (above(tile.probabilities.building, thresholds.low), tile.numbers > 0) for tile in tiles
    ]
    return sum((a & b).sum() for a, b in pairs) / sum((a | b).sum() for a, b in pairs)


def _instance_f1(tiles: list[_Tile], thresholds: Thresholds) -> float:
    matched = total = 0
    for probabilities, numbers, scale, _ in tiles:
        labels = split(probabilities, thresholds, scale)
        least = thresholds.min_area / scale(*probabilities.box[:2]).area
        found, true = np.bincount(labels.ravel()), np.bincount(numbers.ravel())
        is_sure = (
            np.bincount(
                labels[above(probabilities.building, thresholds.high)], minlength=len(found)
            )
            > 0
        )
        both = (labels > 0) & (numbers > 0)
        pairs, shared = np.unique(
            labels[both].astype(np.int64) << 16 | numbers[both], return_counts=True
        )
        first, second = pairs >> 16, pairs & 0xFFFF
        counted = (found >= max(least, 1)) & is_sure, true >= max(least, 1)
        is_match = 3 * shared > found[first] + true[second]
        matched += (is_match & counted[0][first] & counted[1][second]).sum()
        total += counted[0][1:].sum() + counted[1][1:].sum()
    return 2 * matched / max(total, 1)
