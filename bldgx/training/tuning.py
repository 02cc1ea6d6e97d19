"""Chooses the pixel size and the thresholds that suit a model to the user's own labels."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import shapely

from bldgx.core.box import Box
from bldgx.networks.card import Card, Thresholds
from bldgx.reading.grid import box_around
from bldgx.training.data.example import ChunkReader, Example
from bldgx.training.validation import (
    FEWEST_BUILDINGS,
    See,
    Tile,
    merit,
    score,
    score_buildings,
    score_pixels,
)

_STEP = 1.45
_SIDE = 320  # pixels at the usual size
_CONTEXT = 16
_FEWEST_PLACES, _MOST_PLACES = 4, 24
_MOST_CELLS = 200
# A smaller gain is noise. A finer size must gain more, since it doubles the work of every run.
_LEAST_GAIN, _LEAST_GAIN_IF_FINER = 0.01, 0.02
_LOWS = (0.3, 0.4, 0.5, 0.6, 0.7)
_SPLITTING = {
    "edge": (0.1, 0.2, 0.35, 0.5, 0.8),
    "high": (0.6, 0.75, 0.9),
    "marker_area": (2.0, 5.0, 10.0),
}
# Gains smaller than these are noise, and are ignored.
_LEAST_IOU_GAIN, _LEAST_F1_GAIN = 0.003, 0.01


def choose_pixel_size(
    card: Card, open_examples: Callable[[Card], Sequence[Example]], see: See, seconds: float
) -> float | None:
    """Return a finer or a coarser pixel size if that is clearly better than the usual one.

    ``open_examples`` gives the same few images on the grid of any card. The same ground is scored
    at each size, for about ``seconds`` in all. It takes longer if another size leads by then on so
    few places that this may be chance.
    """
    deadline, examples = time.monotonic() + seconds, open_examples(card)
    sizes = [example.source.scene.pixel_size for example in examples]
    if card.pixel_range is None or max(sizes) > 1.15 * min(sizes):
        return None
    usual, (finest, coarsest) = float(np.median(sizes)), card.pixel_range
    others = {round(float(np.clip(usual * f, finest, coarsest)), 3) for f in (_STEP, 1 / _STEP)}
    options = {usual: examples} | {
        size: open_examples(fixed_at(card, size))
        for size in sorted(others)
        if abs(np.log(size / usual)) > np.log(_STEP) / 2
    }
    reader = ChunkReader(cache_mb=256)
    tiles: dict[float, list[Tile]] = {size: [] for size in options}
    for index, box in _built_up(examples, reader):
        if time.monotonic() > deadline and (
            len(tiles[usual]) >= _FEWEST_PLACES or _better_size(card, tiles, usual) is None
        ):
            break
        for size, resized in options.items():
            tiles[size].append(_same_ground(examples[index], box, resized[index], reader, see))
    return _better_size(card, tiles, usual)


def _better_size(card: Card, tiles: dict[float, list[Tile]], usual: float) -> float | None:
    if not tiles[usual]:
        return None
    scores = {size: score(seen, card.thresholds) for size, seen in tiles.items()}
    if scores[usual]["labelled"] < FEWEST_BUILDINGS:
        return None
    hurdles = {size: _LEAST_GAIN_IF_FINER if size < usual else _LEAST_GAIN for size in scores}
    hurdles[usual] = 0
    best = max(scores, key=lambda size: merit({"": scores[size]}) - hurdles[size])
    return None if best == usual else best


def fixed_at(card: Card, size: float) -> Card:
    return replace(card, pixel_size=size, pixel_range=None)


def _built_up(examples: Sequence[Example], reader: ChunkReader) -> list[tuple[int, Box]]:
    """Return squares that hold buildings, each with its image's index, in a random order."""
    cells = [
        (index, Box.cell(*cell, _SIDE) & example.region)
        for index, example in enumerate(examples)
        for cell in sorted({cell for box in example.boxes for cell in box.cells(_SIDE)})
    ]
    random = np.random.default_rng(0)
    cells = [cells[index] for index in random.permutation(len(cells))[:_MOST_CELLS]]
    built = np.array([len(reader.buildings(examples[i].source, box)) for i, box in cells])
    chosen = np.flatnonzero(built > built.mean() / 2)[:_MOST_PLACES]
    return [cells[index] for index in chosen]


def _same_ground(usual: Example, box: Box, other: Example, reader: ChunkReader, see: See) -> Tile:
    first, second = usual.source.scene.grid, other.source.scene.grid
    square = np.array([shapely.box(box.left, box.top, box.right, box.bottom)])
    scored = box_around(*second.to_pixels(first.to_map(square), first.crs)[0].bounds)
    top, left = scored.top - _CONTEXT, scored.left - _CONTEXT
    rows, columns = (-(-(side + 2 * _CONTEXT) // 32) * 32 for side in scored.shape)
    return Tile.seen((other, Box(top, left, top + rows, left + columns)), reader, see, scored)


def choose_thresholds(usual: Thresholds, tiles: Sequence[Tile]) -> Thresholds:
    """Choose ``low`` by IoU, and the others by instance F1.

    Only polygon labels count for the others, because a mask shows no walls between buildings.
    """
    if score_buildings(tiles, usual)["labelled"] < FEWEST_BUILDINGS:
        return usual
    lows = [replace(usual, low=low, high=max(low, usual.high)) for low in _LOWS]
    best = _better(
        usual, lows, cache(lambda tried: score_pixels(tiles, tried)["iou"]), _LEAST_IOU_GAIN
    )
    walled = [tile for tile in tiles if tile.shows_walls]
    scores = cache(lambda tried: score_buildings(walled, tried))
    if scores(best)["labelled"] < FEWEST_BUILDINGS:
        return best
    for name, values in _SPLITTING.items():
        options = [replace(best, **{name: v}) for v in values if name != "high" or v >= best.low]
        best = _better(best, options, lambda tried: scores(tried)["instance_f1"], _LEAST_F1_GAIN)
    return best


def _better(
    present: Thresholds,
    options: list[Thresholds],
    score: Callable[[Thresholds], float],
    gain: float,
) -> Thresholds:
    best = max(options, key=score)
    return best if score(best) > score(present) + gain else present
