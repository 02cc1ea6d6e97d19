"""Estimates the chance that an outline matches a true building at an IoU over 0.5.

A small neural network does this, from histograms of the probabilities in and around the building
and from the outline's shape. ``recipes/fit_quality.py`` fits its weights.
"""

import json
from functools import cache
from importlib.resources import files

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions
from bldgx.networks.card import Calibration

# The zones of a building: its core, a band inside its border, the border where it faces the
# ground and where it faces another building, and the ground just outside.
_CORE, _BAND, _FACADE, _WALL, _OUTSIDE = _ZONES = range(5)
_BINS = 8
_LEVELS = (np.arange(_BINS) + 0.5) / _BINS
# Separate patches below these edge levels suggest that several houses were merged.
_CALM_LEVELS = (24, 64)
_SMALLEST_PATCH = 12  # pixels
_HISTOGRAMS = 2 * len(_ZONES) * _BINS


def count_cues(labels: Array, regions: Regions, probabilities: ProbabilityMap) -> Array:
    """Return a row of counts for each region. The rows of a building's pieces can be added."""
    count = len(regions.numbers)
    # Ranks by first pixel are the same in any cut of the scene, and label numbers are not.
    ranks = np.zeros(int(regions.numbers.max(initial=0)) + 1, np.uint16 if count < 65535 else "f4")
    ranks[regions.numbers] = np.arange(1, count + 1)
    ranked, near, wide = ranks.take(labels), np.ones((3, 3), np.uint8), np.ones((5, 5), np.uint8)
    highest = cv2.dilate(ranked, wide)
    where = np.flatnonzero(highest)
    rank, highest = ranked.take(where), highest.take(where)
    lowest = cv2.erode(ranked, wide).take(where)
    above, below = cv2.dilate(ranked, near), cv2.erode(ranked, near)
    zone = np.where(highest == lowest, np.uint8(_CORE), np.uint8(_BAND))
    zone[(above != below).take(where)] = _WALL
    zone[(below == 0).take(where)] = _FACADE
    zone[rank == 0] = _OUTSIDE
    first = (np.where(rank > 0, rank, highest).astype(np.intp) - 1) * len(_ZONES) + zone
    width = len(_ZONES) * _BINS
    bins = (
        first * _BINS + plane.take(where) // (256 // _BINS) for plane in probabilities.planes[:2]
    )
    histograms = [np.bincount(slots, None, count * width).reshape(count, width) for slots in bins]
    # Patches are wide, so it is enough to look at the scene's even rows and columns.
    even = np.s_[probabilities.box.top % 2 :: 2, probabilities.box.left % 2 :: 2]
    inner, edge = above[even] == below[even], np.ascontiguousarray(probabilities.edge[even])
    inner &= ranked[even] > 0
    patches = (_patches(inner & (edge < level), ranked[even], count) for level in _CALM_LEVELS)
    return np.hstack([*histograms, *patches])


def _patches(mask: Array, ranks: Array, count: int) -> Array:
    """Return each building's number of patches, their pixels, and the pixels of the largest.

    Each element of ``mask`` stands for four pixels.
    """
    result = np.zeros((count, 3), int)
    if not mask.any():
        return result
    patches = Regions(cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1])
    large = 4 * patches.pixels >= _SMALLEST_PATCH
    owners, pixels = ranks[*patches.anchors[large].T].astype(int) - 1, 4 * patches.pixels[large]
    np.add.at(result[:, 0], owners, 1)
    np.add.at(result[:, 1], owners, pixels)
    np.maximum.at(result[:, 2], owners, pixels)
    return result


def features(cues: Array, outlines: Array, truncated: Array) -> Array:
    """Return the estimator's input. ``outlines`` are in metres."""
    building, edge = np.moveaxis(cues[:, :_HISTOGRAMS].reshape(-1, 2, len(_ZONES), _BINS), 1, 0)
    sizes = building.sum(axis=2)
    pixels, border = sizes[:, :_OUTSIDE].sum(axis=1), sizes[:, _FACADE] + sizes[:, _WALL]

    def mean(histograms: Array, values: Array) -> Array:
        return (histograms * values).sum(axis=-1) / (histograms.sum(axis=-1) + 1)

    inside, area = building[:, :_OUTSIDE].sum(axis=1), shapely.area(outlines)
    rims = edge[:, _FACADE] + edge[:, _WALL]
    patches, calm, largest = cues[:, _HISTOGRAMS:].reshape(len(cues), -1, 3).transpose(2, 0, 1)
    return np.column_stack(
        [
            mean(building, _LEVELS),
            mean(edge, _LEVELS),
            mean(inside, _LEVELS < 0.75),
            mean(inside, _LEVELS < 0.875),
            *(mean(edge[:, _CORE], level < _LEVELS) for level in (0.125, 0.25, 0.5)),
            *(mean(rims, level > _LEVELS) for level in (0.375, 0.625)),
            sizes[:, _WALL] / (border + 1),
            sizes[:, _CORE] / pixels,
            np.minimum(patches, 3),
            calm / pixels[:, None],
            (calm - largest) / (calm + 1),
            np.log(area + 1),
            np.log(pixels),
            area / (shapely.area(shapely.oriented_envelope(outlines)) + 1e-6),
            np.sqrt(area) / (shapely.length(outlines) + 1e-6),
            np.log(shapely.get_num_coordinates(outlines)),
            truncated,
        ]
    )


def estimate(inputs: Array, weights: dict[str, Array]) -> Array:
    scaled = np.clip((inputs - weights["mean"]) / weights["std"], -4, 4)
    hidden = np.tanh(scaled @ weights["hidden"] + weights["hidden_bias"])
    return 1 / (1 + np.exp(-(hidden @ weights["output"] + weights["output_bias"])))


@cache
def shipped_weights(calibration: Calibration) -> dict[str, Array]:
    stored = json.loads(files(__package__).joinpath("quality.json").read_bytes())[calibration]
    return {name: np.array(values) for name, values in stored.items()}
