"""What a few tiles say of a whole scene: how large its houses are, and how long a run takes."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.core.threads import on_threads
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.watershed import above
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.tiling import Index, Strip, Tiling
from bldgx.networks.model_file import Model
from bldgx.networks.opening import AnyModel
from bldgx.networks.registry import find_architecture

# The fractions of these numbers' multiples spread evenly, however many are taken.
_STEPS = np.array([0.6710436067, 0.5497004779])
# Tiles are taken so many at a time, so that the sample does not depend on the threads.
ROUND = 4
# Imagery is fine if its pixels are under this share of the model's usual size.
_FINE = 0.85
_ENOUGH_HOUSES, _FEWEST_HOUSES = 80, 8
_FEWEST_TILES, _MOST_TILES, _SHARE_OF_TILES = 8, 48, 0.05
# Houses are small if their median and their upper quartile are under these limits, in m2.
_SMALL = {0.5: 100, 0.75: 170}
_ROOF_PIXELS, _DECIDING_TILES = 50, 7


class SampleTile(NamedTuple):
    """``strip`` is None where there is no imagery. ``seconds`` is for reading and the network."""

    place: Index
    strip: Strip | None
    seconds: float

    @property
    def roof_pixels(self) -> int:
        return 0 if self.strip is None else int(above(self.strip.probabilities[0], 0.5).sum())

    @property
    def is_built(self) -> bool:
        return self.roof_pixels > _ROOF_PIXELS

    def buildings(self, vectorizer: Vectorizer) -> list[Building]:
        if self.strip is None or not self.is_built:
            return []
        box, (building, edge) = self.strip
        seen = ProbabilityMap(box, building, edge, np.zeros(box.shape, bool))
        return vectorizer.find([seen.cut(box & vectorizer.grid.box)])


def spread(tiling: Tiling, covered: Sequence[Box]) -> Iterator[Index]:
    """Yield tiles of the boxes, in an order of which any first part is an even sample.

    The order does not depend on how the ground is cut into boxes.
    """
    rows, given = list(tiling.by_row(covered).items()), set[Index]()
    totals = np.cumsum([sum(map(len, runs)) for _, runs in rows])
    for number in range(4 * _MOST_TILES):
        down, across = (0.5 + number * _STEPS) % 1
        row, runs = rows[np.searchsorted(totals, down * totals[-1], "right")]
        columns = list(chain(*runs))
        if (index := (row, columns[int(across * len(columns))])) not in given:
            given.add(index)
            yield index


def rounds(
    indices: Iterable[Index],
    run_tile: Callable[[Index], Strip | None],
    threads: int,
    taken: dict[Index, SampleTile],
) -> Iterator[list[SampleTile]]:
    """Yield the sample a few tiles at a time. ``taken`` keeps them, so that none is run twice."""

    def timed(index: Index) -> SampleTile:
        began = time.perf_counter()
        return SampleTile(index, run_tile(index), time.perf_counter() - began)

    remaining = iter(indices)
    while some := list(islice(remaining, ROUND)):
        tasks = [partial(timed, index) for index in some if index not in taken]
        taken |= {tile.place: tile for tile in on_threads(tasks, threads)}
        yield [taken[index] for index in some]


def lets_houses_choose(model: AnyModel, pixel_size: float) -> bool:
    """Return whether imagery of this pixel size might do as well at the model's usual one."""
    if not (isinstance(model, Model) and model.card.pixel_range):
        return False
    is_fine = pixel_size < _FINE * model.card.pixel_size
    return is_fine and find_architecture(model.card.architecture).judges_houses


def has_small_houses(
    sample: Iterable[list[SampleTile]], vectorizer: Vectorizer, tiles: int
) -> bool:
    """With too few houses to tell, the answer is yes for a small scene, where that costs little."""
    most, areas, taken = np.clip(_SHARE_OF_TILES * tiles, _FEWEST_TILES, _MOST_TILES), [], 0
    for some in sample:
        areas += [building.area_m2 for tile in some for building in tile.buildings(vectorizer)]
        taken += sum(tile.strip is not None for tile in some)
        if len(areas) >= _ENOUGH_HOUSES or taken >= most:
            break
    if len(areas) < _FEWEST_HOUSES:
        return tiles <= _FEWEST_TILES
    return all(np.quantile(areas, share) < limit for share, limit in _SMALL.items())


def is_mostly_open(sample: Iterable[list[SampleTile]]) -> bool:
    built = empty = 0
    for some in sample:
        built += sum(tile.is_built for tile in some)
        empty += sum(tile.strip is not None and not tile.is_built for tile in some)
        if max(built, empty) >= _DECIDING_TILES:
            break
    return empty > built


def seconds_for_a_tile(
    sample: Sequence[SampleTile],
    vectorizer: Vectorizer,
    passes: float,
    threads: int,
    reading: float,
    on_gpu: float | None,
) -> float:
    """Return the wall time that a run needs for each tile.

    The network makes ``passes`` for each tile. ``reading`` is one thread's time to read a tile,
    and ``on_gpu`` the network's in a full batch, during which the threads go on.
    """
    if not (seen := [tile for tile in sample if tile.strip is not None]):
        return 0.0
    # A tile that a guide's sample has run already took no time, and the first ones take longer.
    usual = float(np.quantile([tile.seconds for tile in seen], 0.6))
    reading, built = (
        min(reading, usual),
        sorted((t for t in seen if t.is_built), key=lambda t: t.roof_pixels),
    )
    began, share = time.perf_counter(), len(built) / len(seen)
    if built:
        built[len(built) // 2].buildings(vectorizer)
    outlining = (time.perf_counter() - began) * share
    network = 0 if on_gpu else (usual - reading) * passes
    seconds = max((reading + network + outlining) / threads, (on_gpu or 0) * passes)
    return seconds * len(seen) / len(sample)
