"""Pixel scores on a fixed set of validation tiles."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.results import Scores
from bldgx.scoring.pixels import confusion, pixel_scores
from bldgx.training.data.example import CHUNK, COVER, KNOWN, ChunkReader, Example
from bldgx.training.data.sites import Site, chunks_of


class Validation:
    """At most ``most_tiles`` for each site, spread evenly over it."""

    def __init__(self, sites: Sequence[Site], most_tiles: int) -> None:
        self._reader = ChunkReader(cache_mb=256)
        self._tiles: dict[str, list[tuple[Example, Box]]] = {}
        for site in sites:
            tiles = [(example, box) for example in site.examples for box in tiles_of(example)]
            chosen = np.unique(np.linspace(0, len(tiles) - 1, most_tiles).round().astype(int))
            name = site.name if site.name not in self._tiles else f"{site.name} {len(self._tiles)}"
            self._tiles[name] = [tiles[index] for index in chosen]

    def score(self, find_buildings: Callable[[Array], Array]) -> Scores:
        """``find_buildings`` maps bands ``(rows, columns, C)`` to a boolean mask."""
        scores = {}
        for name, tiles in self._tiles.items():
            counts = np.zeros(4, int)
            for example, box in tiles:
                bands, planes, _ = self._reader.read(example, box)
                truth, known = planes[..., COVER] > 127, planes[..., KNOWN] > 0
                counts += confusion(find_buildings(bands), truth, known)
            if not counts.any():
                raise InputError(
                    f"{name} has no labelled pixel to validate on; give another --val."
                )
            result = pixel_scores(counts)
            scores[name] = {
                key: getattr(result, key) for key in ("iou", "precision", "recall", "f1")
            }
        return scores


def mean_iou(scores: Scores) -> float:
    return float(np.mean([site["iou"] for site in scores.values()]))


def tiles_of(example: Example) -> list[Box]:
    """Chunks, less their unlabelled sides, in sizes that every network takes without padding."""
    extent = reduce(or_, example.boxes)
    tiles = []
    for chunk in chunks_of(example):
        part = chunk & extent
        rows, columns = (min(max(-(-side // 64) * 64, 128), CHUNK) for side in part.shape)
        top, left = min(part.top, chunk.bottom - rows), min(part.left, chunk.right - columns)
        tiles.append(Box(top, left, top + rows, left + columns))
    return tiles
