"""Scores by pixel and by building on tiles of the labelled images, to watch a network learn.

The tiles cut buildings, so these scores rank checkpoints but are never given as a model's own.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.houses import split
from bldgx.footprints.splitting.regions import relabel
from bldgx.footprints.splitting.watershed import above
from bldgx.networks.card import Thresholds
from bldgx.results import Scores
from bldgx.scoring.pixels import confusion, pixel_scores, ratio
from bldgx.training.data.example import (
    CHUNK,
    KNOWN,
    ChunkReader,
    Example,
    PolygonLabels,
    Site,
    chunks_of,
)

# A site with this many buildings gives its instance F1 half of the full weight.
_HALF_TRUSTED = 90
_PREPARED = 24
_CONTEXT = 32  # pixels around a held-out cell that the network sees

See = Callable[[Array], Array]
"""Maps bands ``(rows, columns, C)`` to building and edge probabilities ``(2, rows, columns)``."""
Place = tuple[Example, Box]


class Tile(NamedTuple):
    """What a network saw in one place, and the number of the labelled building at each pixel."""

    probabilities: ProbabilityMap
    numbers: Array
    scale: GroundScale
    shows_walls: bool

    @classmethod
    def seen(cls, place: Place, reader: ChunkReader, see: See) -> "Tile":
        """Run the network on a place. Only its labelled pixels will count."""
        example, box = place
        bands, planes, numbers = reader.read(example, box)
        known = planes[..., KNOWN] > 0
        building, edge = np.rint(see(bands) * 255 * known).astype(np.uint8)
        return cls(
            ProbabilityMap(box, building, edge, ~known),
            relabel(numbers * known, connectivity=4),
            GroundScale(example.source.scene.grid),
            isinstance(example.source.labels, PolygonLabels),
        )

    def pixel_counts(self, thresholds: Thresholds) -> Array:
        found = above(self.probabilities.building, thresholds.low)
        return confusion(found, self.numbers > 0, ~self.probabilities.missing)

    def building_counts(self, thresholds: Thresholds) -> tuple[int, int, int]:
        """Count the matched, found and labelled buildings. A match has an IoU over 0.5."""
        probabilities, numbers = self.probabilities, self.numbers
        if self.shows_walls:
            labels = split(probabilities, thresholds, self.scale)
        else:
            # A mask joins buildings that touch, so the prediction's are joined too.
            mask = above(probabilities.building, thresholds.low)
            labels = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1]
        corner = np.maximum(probabilities.box[:2], 0).tolist()
        least = max(thresholds.min_area / self.scale(*corner).area, 1)
        found, true = np.bincount(labels.ravel()), np.bincount(numbers.ravel())
        sure = np.bincount(labels[above(probabilities.building, thresholds.high)], None, len(found))
        is_found, is_true = (found >= least) & (sure > 0), true >= least
        both = (labels > 0) & (numbers > 0)
        pairs, shared = np.unique(
            labels[both] * np.int64(len(true)) + numbers[both], return_counts=True
        )
        first, second = np.divmod(pairs, len(true))
        is_match = (3 * shared > found[first] + true[second]) & is_found[first] & is_true[second]
        return int(is_match.sum()), int(is_found[1:].sum()), int(is_true[1:].sum())


def score_pixels(tiles: Sequence[Tile], thresholds: Thresholds) -> dict[str, float]:
    scores = pixel_scores(np.sum([tile.pixel_counts(thresholds) for tile in tiles], axis=0))
    return {key: getattr(scores, key) for key in ("iou", "precision", "recall", "f1")}


def score_buildings(tiles: Sequence[Tile], thresholds: Thresholds) -> dict[str, float]:
    counts = np.array([tile.building_counts(thresholds) for tile in tiles], int).reshape(-1, 3)
    matched, found, labelled = counts.sum(axis=0).tolist()
    return {
        "instance_f1": ratio(2 * matched, found + labelled),
        "found": found,
        "labelled": labelled,
    }


def score(tiles: Sequence[Tile], thresholds: Thresholds) -> dict[str, float]:
    return score_pixels(tiles, thresholds) | score_buildings(tiles, thresholds)


def mean_iou(scores: Scores) -> float:
    return float(np.mean([site["iou"] for site in scores.values()]))


def merit(scores: Scores) -> float:
    """The one figure that ranks models: the mean of IoU and instance F1 over the sites.

    A site with few buildings gives its instance F1 less weight, since one building moves it far.
    """
    merits = []
    for site in scores.values():
        labelled = site["labelled"]
        weight = labelled / (labelled + _HALF_TRUSTED) / 2
        merits.append(site["iou"] + weight * (site["instance_f1"] - site["iou"]))
    return float(np.mean(merits))


class Validation:
    """For each site, places that are spread evenly over it and add up to ``most_tiles`` tiles."""

    def __init__(self, sites: Sequence[Site], most_tiles: float) -> None:
        self._reader, self._is_prepared = ChunkReader(cache_mb=256), False
        self._places = {site.name: spread_places(site, most_tiles) for site in sites}

    @property
    def pixels(self) -> int:
        return sum(box.area for places in self._places.values() for _, box in places)

    def prepare(self, see: See) -> None:
        """Read the first places and warm the network up, so that a validation can be timed."""
        if not self._is_prepared:
            places = [place for of_site in self._places.values() for place in of_site][:_PREPARED]
            samples = [self._reader.read(*place) for place in places]
            see(samples[0].bands)
            self._is_prepared = True

    def tiles(self, see: See) -> dict[str, list[Tile]]:
        tiles = {
            name: [Tile.seen(place, self._reader, see) for place in places]
            for name, places in self._places.items()
        }
        for name, seen in tiles.items():
            if all(tile.probabilities.missing.all() for tile in seen):
                raise InputError(
                    f"{name} has no labelled pixel to validate on; give another --val."
                )
        return tiles

    def score(self, see: See, thresholds: Thresholds) -> Scores:
        return {name: score(tiles, thresholds) for name, tiles in self.tiles(see).items()}


def spread_places(site: Site, most_tiles: float) -> list[Place]:
    places = [(example, box) for example in site.examples for box in _boxes_of(example)]
    count = max(int(most_tiles * CHUNK**2 / np.mean([box.area for _, box in places])), 1)
    return [
        places[i] for i in np.unique(np.linspace(0, len(places) - 1, count).round().astype(int))
    ]


def _boxes_of(example: Example) -> list[Box]:
    """Cover an example with boxes whose sides every network takes without padding."""
    if example.part is not None and example.is_scattered:
        cells = (box.grown(_CONTEXT) for box in example.part.boxes)
        return [
            Box(top, left, bottom + (top - bottom) % 32, right + (left - right) % 32)
            for top, left, bottom, right in cells
        ]
    extent = reduce(or_, example.boxes)
    boxes = []
    for chunk in chunks_of(example):
        part = chunk & extent
        rows, columns = (min(max(-(-side // 64) * 64, 128), CHUNK) for side in part.shape)
        top, left = min(part.top, chunk.bottom - rows), min(part.left, chunk.right - columns)
        boxes.append(Box(top, left, top + rows, left + columns))
    return boxes
