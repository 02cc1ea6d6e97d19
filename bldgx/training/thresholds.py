"""Chooses thresholds on the user's own labels, since the best ones differ from place to place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

from bldgx.networks.card import Thresholds
from bldgx.training.validation import FEWEST_BUILDINGS, Tile, score_buildings, score_pixels

_LOWS = (0.3, 0.4, 0.5, 0.6, 0.7)
_SPLITTING = {
    "edge": (0.1, 0.2, 0.35, 0.5, 0.8),
    "high": (0.6, 0.75, 0.9),
    "marker_area": (2.0, 5.0, 10.0),
}
# Gains smaller than these are noise, and are ignored.
_LEAST_IOU_GAIN, _LEAST_F1_GAIN = 0.003, 0.01


def choose_thresholds(usual: Thresholds, tiles: Sequence[Tile]) -> Thresholds:
    """Choose ``low`` by IoU, and the others by instance F1.

    Only polygon labels count for the others, because a mask shows no walls between buildings.
    """
    if score_buildings(tiles, usual)["labelled"] < FEWEST_BUILDINGS:
        return usual
    lows = [replace(usual, low=low, high=max(low, usual.high)) for low in _LOWS]
    best = _better(usual, lows, cache(lambda own: score_pixels(tiles, own)["iou"]), _LEAST_IOU_GAIN)
    walled = [tile for tile in tiles if tile.shows_walls]
    scores = cache(lambda own: score_buildings(walled, own))
    if scores(best)["labelled"] < FEWEST_BUILDINGS:
        return best
    for name, values in _SPLITTING.items():
        options = [replace(best, **{name: v}) for v in values if name != "high" or v >= best.low]
        best = _better(best, options, lambda own: scores(own)["instance_f1"], _LEAST_F1_GAIN)
    return best


def _better(
    present: Thresholds,
    options: list[Thresholds],
    score: Callable[[Thresholds], float],
    gain: float,
) -> Thresholds:
    best = max(options, key=score)
    return best if score(best) > score(present) + gain else present
