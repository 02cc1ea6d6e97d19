"""Batches of augmented crops. A batch depends only on the seed and its step."""

import pickle
from collections import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.footprints.splitting.regions import relabel
from bldgx.reading.session import reading_session
from bldgx.training.data import augment, scenery
from bldgx.training.data.example import (
    CHUNK,
    COVER,
    KNOWN,
    NEGATIVE,
    ChunkReader,
    Example,
    PolygonLabels,
    Sample,
    Site,
    Source,
)
from bldgx.training.data.targets import HEADS, make_targets, weight_map
from bldgx.training.recipe import Recipe

_TRIES = 40
# A chunk with this many thinned building pixels (a tenth of it) is always accepted.
_BUILT_UP = 400
_FILL = [FILL[name] for name in ("red", "green", "blue")]
# Shrinking an image by more than this aliases unless it is blurred first.
_ALIASING = 1.4
# The two crops of a pair differ in scale by up to this factor.
_PAIR_SCALE = 1.35
_NEAR_NEGATIVES = 0.8

Order = tuple[int, int, int]
"""A batch's step, its number of crops, and their side."""


class Batch(NamedTuple):
    """uint8 ``bands`` ``(N, side, side, C)`` and float32 ``targets`` ``(N, 6, side, side)``.

    If the crops come in pairs, the second of each shows a part of the first at a larger scale.
    ``parts`` then has a row for each pair, with that part's bounds as shares of the side.
    Stored crops bring ``answers``: the teacher's probabilities, and its features at 1/16.
    """

    bands: Array
    targets: Array
    parts: Array
    answers: tuple[Array, ...] = ()

    def split(self, pieces: int) -> Iterator["Batch"]:
        """Smaller batches, with every pair kept together."""
        size = 2 if len(self.parts) else 1
        for group in np.array_split(np.arange(len(self.bands) // size), pieces):
            crops = slice(group[0] * size, (group[-1] + 1) * size)
            answers = tuple(answer[crops] for answer in self.answers)
            parts = self.parts[group[0] : group[-1] + 1]
            yield Batch(self.bands[crops], self.targets[crops], parts, answers)


Batches = abc.Generator[Batch, None, None]


class Crops:
    def __init__(self, sites: Sequence[Site], recipe: Recipe, reader: ChunkReader) -> None:
        self._recipe = recipe
        self._reader = reader
        self.site_names = [site.name for site in sites]
        self._places = [[(e, box) for e in site.examples for box in e.boxes] for site in sites]
        self._areas = [np.cumsum([box.area for _, box in places]) for places in self._places]
        usual = np.mean([site.pixels for site in sites])
        weights = np.array([site.weight or site.pixels / usual for site in sites])
        self._site_shares = weights / weights.sum()
        self._negatives = lru_cache(2**14)(self._find_negatives)

    def batch(self, step: int, size: int, side: int) -> Batch:
        random = np.random.default_rng([self._recipe.seed, step])
        is_paired = self._recipe.consistency > 0
        count = max(size // 2, 1) if is_paired else size
        views, parts = [], []
        for site in random.choice(len(self._places), count, p=self._site_shares):
            if is_paired:
                pair, part = self._pair(site, side, random)
                views += pair
                parts.append(part)
            else:
                source, crop, pixel_size = self._cut(site, side, random)
                self._paint(source, crop, pixel_size, random)
                views.append(self._view(source, crop, pixel_size, random))
        bands, targets = map(np.stack, zip(*views, strict=True))
        return Batch(bands, targets, np.array(parts, np.float32).reshape(-1, 4))

    def _pair(
        self, site: int, side: int, random: Generator
    ) -> tuple[list[tuple[Array, Array]], Array]:
        """A wide crop shrunk to ``side``, a part of it as it is, and the bounds of that part."""
        wide = round(side * random.uniform(1.03, _PAIR_SCALE))
        source, crop, pixel_size = self._cut(site, wide, random, wide / side)
        self._paint(source, crop, pixel_size, random)
        top, left = random.integers(wide - side + 1, size=2)
        part = Sample(*(plane[top : top + side, left : left + side].copy() for plane in crop))
        kernels = cv2.INTER_CUBIC, cv2.INTER_LINEAR, cv2.INTER_NEAREST_EXACT
        whole = Sample(
            *(
                cv2.resize(plane, (side, side), interpolation=kernel)
                for plane, kernel in zip(crop, kernels, strict=True)
            )
        )
        views = [
            self._view(source, whole, pixel_size * wide / side, random),
            self._view(source, part, pixel_size, random),
        ]
        return views, np.array([top, left, top + side, left + side]) / wide

    def _find_negatives(self, find: Callable[[Sample], Array], source: Source, cell: Box) -> Array:
        return np.argwhere(find(self._reader.chunk(source, cell))[4::8, 4::8]) * 8 + 4 + cell[:2]

    def _centre(self, site: int, side: int, random: Generator) -> tuple[Example, Array]:
        """Near a building, near a hard negative, or anywhere."""
        recipe, areas = self._recipe, self._areas[site]
        wants_building, negative = random.random() < recipe.near_buildings, None
        if recipe.hard_negatives and random.random() < recipe.hard_negatives:
            negative = scenery.find_pools if random.random() < 0.5 else scenery.find_paving
        for _ in range(_TRIES):
            example, box = self._places[site][np.searchsorted(areas, random.random() * areas[-1])]
            marked = example.source.negatives
            if marked and len(marked.boxes) and random.random() < _NEAR_NEGATIVES:
                box = marked.boxes[random.integers(len(marked.boxes))].grown(side // 4)
                return example, random.uniform(box[:2], box[2:])
            centre = random.uniform(box[:2], box[2:])
            cell = Box.cell(int(centre[0] // CHUNK), int(centre[1] // CHUNK), CHUNK)
            if negative:
                points = self._negatives(negative, example.source, cell)
            elif wants_building:
                points = self._reader.buildings(example.source, cell)
            else:
                break
            if example.part is not None:
                points = points[example.part.burn(cell)[*(points - cell[:2]).T] > 0]
            if random.random() ** 2 < len(points) / (
                4 if negative is scenery.find_pools else _BUILT_UP
            ):
                return example, random.choice(points) + random.uniform(-side / 3, side / 3, 2)
        return example, centre

    def _zooms(self, example: Example, side: int, headroom: float) -> tuple[float, float]:
        """The least and the most enlargement of a crop that will also be shrunk by ``headroom``."""
        if self._recipe.pixel_range is None:
            return self._recipe.augment.scale
        most, least = (example.source.scene.pixel_size / size for size in self._recipe.pixel_range)
        # Shrinking a small image further would fill the crop with padding.
        fitting = min(0.9 * side / max(example.region.shape), 1)
        return min(max(least * headroom, fitting), most), most

    def _cut(
        self, site: int, side: int, random: Generator, headroom: float = 1
    ) -> tuple[Source, Sample, float]:
        """A turned and scaled crop, and its pixel size in metres."""
        example, centre = self._centre(site, side, random)
        zooms = self._zooms(example, side, headroom)
        view = augment.random_view(random, zooms, self._recipe.augment)
        shrinking = float(np.hypot(*view[0]))
        # Keep the crop mostly on the region, so that little of the work is spent on padding.
        first, last = np.array(example.region[:2]), np.array(example.region[2:])
        inset = np.minimum(shrinking * side * 0.52, (last - first) / 2)
        row, column = np.clip(centre, first + inset, last - inset).astype(int)
        reach = int(np.abs(view).sum(axis=1).max() * side / 2) + 3
        bands, planes, numbers = self._reader.read(
            example, Box(row, column, row, column).grown(reach)
        )
        matrix = np.column_stack([view, reach - 0.5 - view @ np.full(2, (side - 1) / 2)])

        def warp(image: Array, kernel: int) -> Array:
            return cv2.warpAffine(image, matrix, (side, side), flags=kernel | cv2.WARP_INVERSE_MAP)

        if shrinking > _ALIASING:
            bands = cv2.GaussianBlur(bands, (0, 0), 0.35 * shrinking)
        # OpenCV's cubic kernel takes four bands at most.
        cubic = random.random() < 0.6 and bands.shape[2] <= 4
        crop = Sample(
            warp(bands, cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR),
            warp(planes, cv2.INTER_LINEAR),
            # Numbering a mask's patches apart makes a narrow gap between two count as a wall.
            relabel(warp(numbers, cv2.INTER_NEAREST), connectivity=8).astype(np.uint16),
        )
        return example.source, crop, shrinking * example.source.scene.pixel_size

    def _paint(self, source: Source, crop: Sample, pixel_size: float, random: Generator) -> None:
        """Changes, in place, what stands on the ground."""
        settings, bands = self._recipe.augment, crop.bands
        has_height = "height" in source.scene.band_names
        if not source.tolerance and random.random() < settings.terraces:
            scenery.add_terraces(crop, random)
        # Loose labels miss some blue roofs, which must not be stressed as pools.
        if not source.tolerance and (settings.pools or self._recipe.hard_negatives):
            pools = scenery.find_pools(crop)
            crop.planes[pools, NEGATIVE] = 255
            if pools.any() and random.random() < settings.pools:
                bands[..., :3] = augment.vary_pools(bands[..., :3], pools, random)
        padding = _padding(crop)
        if crop.numbers.any():
            rgb = augment.vary_roofs(bands[..., :3], crop.planes[..., COVER], random, settings)
        else:
            rgb = augment.vary_land(bands[..., :3], random, settings)
        bands[..., :3] = rgb
        if random.random() < settings.roads:
            scenery.add_road(crop, pixel_size, random, has_height=has_height)
        if random.random() < settings.trees:
            scenery.add_trees(crop, random)
        if random.random() < settings.shadows:
            scenery.add_shadows(crop, random)
        bands[padding, :3] = _FILL
        if has_height:
            if not bands[..., -1].any() and random.random() < settings.synthetic_heights:
                bands[..., -1] = scenery.synthetic_height(crop, pixel_size, random)
            else:
                bands[..., -1] = augment.vary_height(bands[..., -1], random, settings)

    def _view(
        self, source: Source, crop: Sample, pixel_size: float, random: Generator
    ) -> tuple[Array, Array]:
        """The crop's bands as another camera would see them, and its targets."""
        recipe, padding = self._recipe, _padding(crop)
        targets = make_targets(
            crop.planes,
            crop.numbers,
            has_walls=isinstance(source.labels, PolygonLabels),
            tolerance=round(source.tolerance / pixel_size),
            gap_weight=recipe.gap_weight,
        )
        if recipe.weight_map != "none":
            targets[HEADS] *= weight_map(crop.numbers, recipe.weight_map)
        crop.bands[..., :3] = augment.vary_picture(crop.bands[..., :3], random, recipe.augment)
        crop.bands[padding, :3] = _FILL
        return crop.bands, targets


def _padding(crop: Sample) -> Array:
    return (crop.planes[..., KNOWN] == 0) & (crop.bands[..., :3] == _FILL).all(axis=2)


class Loader:
    """Makes batches ahead of the steps, on one thread or in worker processes.

    A batch is the same wherever it is made. ``folder`` holds a file that workers read.
    """

    def __init__(
        self, sites: Sequence[Site], reader: ChunkReader, workers: int, folder: Path
    ) -> None:
        self._sites, self._reader, self._workers, self._folder = sites, reader, workers, folder
        self.warnings: list[str] = []

    def batches(self, recipe: Recipe, orders: Iterable[Order]) -> Batches:
        if not self._workers:
            crops = Crops(self._sites, recipe, self._reader)
            yield from on_threads((partial(crops.batch, *order) for order in orders), 1)
            return
        path = self._folder / "sites.pickle"
        path.write_bytes(pickle.dumps((self._sites, recipe, self._workers)))
        with closing(Workers(self._workers)) as workers:
            try:
                tasks = (partial(workers.call, _make_batch, path, order) for order in orders)
                yield from on_threads(tasks, self._workers)
            finally:
                self.warnings += workers.warnings
                _open_crops.cache_clear()


def _make_batch(path: Path, order: Order) -> Batch:
    with reading_session():
        return _open_crops(path).batch(*order)


@cache
def _open_crops(path: Path) -> Crops:
    sites, recipe, workers = pickle.loads(path.read_bytes())
    return Crops(sites, recipe, ChunkReader(max(recipe.cache_mb // workers, 64)))
