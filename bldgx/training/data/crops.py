"""Batches of augmented crops. A batch depends only on the seed and its step."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import cv2
import numpy as np
from numpy.random import Generator
from skimage.measure import label

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.training.data import augment, clutter
from bldgx.training.data.example import CHUNK, COVER, KNOWN, ChunkReader, Example, Sample, Source
from bldgx.training.data.labels import PolygonLabels
from bldgx.training.data.negatives import find_paving, find_pools
from bldgx.training.data.sites import Site
from bldgx.training.data.targets import make_targets
from bldgx.training.data.terraces import add_terraces
from bldgx.training.data.weight_map import weight_map
from bldgx.training.recipe import Recipe

_TRIES = 40
# A chunk with this many thinned building pixels (a tenth of it) is always accepted.
_BUILT_UP = 400
# Pools are too few and too small to count otherwise.
_POOL_WEIGHT = 3
# Shrinking an image by more than this aliases unless it is blurred first.
_ALIASING = 1.4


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

    def batch(self, step: int, size: int, side: int) -> tuple[Array, Array]:
        """uint8 bands ``(size, side, side, C)`` and targets ``(size, 4, side, side)``."""
        random = np.random.default_rng([self._recipe.seed, step])
        sites = random.choice(len(self._places), size, p=self._site_shares)
        bands, targets = zip(*(self._crop(site, side, random) for site in sites), strict=True)
        return np.stack(bands), np.stack(targets)

    def _find_negatives(self, find: Callable[[Sample], Array], source: Source, cell: Box) -> Array:
        return np.argwhere(find(self._reader.chunk(source, cell))[4::8, 4::8]) * 8 + 4 + cell[:2]

    def _centre(self, site: int, side: int, random: Generator) -> tuple[Example, Array]:
        """Near a building, near a hard negative, or anywhere."""
        recipe, areas = self._recipe, self._areas[site]
        wants_building, negative = random.random() < recipe.near_buildings, None
        if recipe.hard_negatives and random.random() < recipe.hard_negatives:
            negative = find_pools if random.random() < 0.5 else find_paving
        for _ in range(_TRIES):
            example, box = self._places[site][np.searchsorted(areas, random.random() * areas[-1])]
            centre = random.uniform(box[:2], box[2:])
            cell = Box.cell(int(centre[0] // CHUNK), int(centre[1] // CHUNK), CHUNK)
            if negative:
                points = self._negatives(negative, example.source, cell)
            elif wants_building:
                points = self._reader.buildings(example.source, cell)
            else:
                break
            points = points[((points >= example.region[:2]) & (points < example.region[2:])).all(1)]
            if random.random() ** 2 < len(points) / (4 if negative is find_pools else _BUILT_UP):
                return example, random.choice(points) + random.uniform(-side / 3, side / 3, 2)
        return example, centre

    def _zooms(self, example: Example, side: int) -> tuple[float, float]:
        """The least and the most that the image may be enlarged."""
        if self._recipe.pixel_range is None:
            return self._recipe.augment.scale
        most, least = (example.source.scene.pixel_size / size for size in self._recipe.pixel_range)
        # Shrinking a small image further would fill the crop with padding.
        fitting = min(0.9 * side / max(example.region.shape), 1)
        return min(max(least, fitting), most), most

    def _cut(self, site: int, side: int, random: Generator) -> tuple[Source, Sample, float]:
        """A turned and scaled crop, and its pixel size in metres."""
        example, centre = self._centre(site, side, random)
        view = augment.random_view(random, self._zooms(example, side), self._recipe.augment)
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
            label(warp(numbers, cv2.INTER_NEAREST), connectivity=2).astype(np.uint16),
        )
        return example.source, crop, shrinking * example.source.scene.pixel_size

    def _crop(self, site: int, side: int, random: Generator) -> tuple[Array, Array]:
        recipe, settings = self._recipe, self._recipe.augment
        source, crop, pixel_size = self._cut(site, side, random)
        if not source.tolerance and random.random() < settings.terraces:
            add_terraces(crop, random)
        targets = make_targets(
            crop.planes,
            crop.numbers,
            has_walls=isinstance(source.labels, PolygonLabels),
            taught=recipe.teacher_share if recipe.teacher else 0.0,
            tolerance=round(source.tolerance / pixel_size),
        )
        if recipe.weight_map != "none":
            targets[2] *= weight_map(crop.numbers, recipe.weight_map)
        if recipe.hard_negatives:
            targets[2, find_pools(crop)] *= _POOL_WEIGHT

        bands, names = crop.bands, source.scene.band_names
        fill = [FILL[name] for name in names[:3]]
        padding = (crop.planes[..., KNOWN] == 0) & (bands[..., :3] == fill).all(axis=2)
        if crop.numbers.any():
            rgb = augment.vary_roofs(bands[..., :3], crop.planes[..., COVER], random, settings)
        else:
            rgb = augment.vary_land(bands[..., :3], random, settings)
        bands[..., :3] = rgb
        if random.random() < settings.roads:
            clutter.add_road(crop, pixel_size, random, has_height="height" in names)
        if random.random() < settings.trees:
            clutter.add_trees(crop, random)
        if random.random() < settings.shadows:
            clutter.add_shadows(crop, random)
        bands[..., :3] = augment.vary_picture(bands[..., :3], random, settings)
        bands[padding, :3] = fill
        if "height" in names:
            bands[..., -1] = augment.vary_height(bands[..., -1], random, settings)
        return bands, targets
