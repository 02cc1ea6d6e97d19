"""Batches of augmented crops. A batch depends only on the seed and its step."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.random import Generator

from bldgx.arrays import Array
from bldgx.bands import FILL
from bldgx.box import Box
from bldgx.training import augment
from bldgx.training.example import CHUNK, KNOWN, Example, Reader
from bldgx.training.labels import PolygonLabels
from bldgx.training.recipe import Recipe
from bldgx.training.sites import Site
from bldgx.training.targets import make_targets
from bldgx.training.weight_map import weight_map

_TRIES = 40
# A chunk with this many thinned building pixels (a tenth of it) is always accepted.
_BUILT_UP = 400


class Crops:
    def __init__(self, sites: Sequence[Site], recipe: Recipe, reader: Reader) -> None:
        self._recipe = recipe
        self._reader = reader
        self.site_names = [site.name for site in sites]
        self._places = [[(e, box) for e in site.examples for box in e.boxes] for site in sites]
        self._areas = [np.cumsum([box.area for _, box in places]) for places in self._places]
        usual = np.mean([site.pixels for site in sites])
        weights = np.array([site.weight or site.pixels / usual for site in sites])
        self._site_shares = weights / weights.sum()

    def batch(self, step: int, size: int, side: int) -> tuple[Array, Array]:
        """uint8 bands ``(size, side, side, C)`` and targets ``(size, 4, side, side)``."""
        random = np.random.default_rng([self._recipe.seed, step])
        sites = random.choice(len(self._places), size, p=self._site_shares)
        bands, targets = zip(*(self._crop(site, side, random) for site in sites), strict=True)
        return np.stack(bands), np.stack(targets)

    def _centre(self, site: int, side: int, random: Generator) -> tuple[Example, Array]:
        wants_building = random.random() < self._recipe.near_buildings
        areas = self._areas[site]
        for _ in range(_TRIES):
            example, box = self._places[site][np.searchsorted(areas, random.random() * areas[-1])]
            centre = random.uniform(box[:2], box[2:])
            if not wants_building:
                break
            cell = Box.cell(int(centre[0] // CHUNK), int(centre[1] // CHUNK), CHUNK)
            points = self._reader.buildings(example.source, cell)
            points = points[((points >= example.region[:2]) & (points < example.region[2:])).all(1)]
            if random.random() ** 2 < len(points) / _BUILT_UP:
                return example, random.choice(points) + random.uniform(-side / 3, side / 3, 2)
        return example, centre

    def _crop(self, site: int, side: int, random: Generator) -> tuple[Array, Array]:
        settings = self._recipe.augment
        example, centre = self._centre(site, side, random)
        view = augment.random_view(random, settings)
        # Keep the crop mostly on the region, so that little of the work is spent on padding.
        first, last = np.array(example.region[:2]), np.array(example.region[2:])
        inset = np.minimum(np.hypot(*view[0]) * side * 0.52, (last - first) / 2)
        row, column = np.clip(centre, first + inset, last - inset).astype(int)
        reach = int(np.abs(view).sum(axis=1).max() * side / 2) + 3
        sample = self._reader.read(example, Box(row, column, row, column).grown(reach))
        matrix = np.column_stack([view, reach - 0.5 - view @ np.full(2, (side - 1) / 2)])

        def warp(image: Array, kernel: int) -> Array:
            return cv2.warpAffine(image, matrix, (side, side), flags=kernel | cv2.WARP_INVERSE_MAP)

        names = example.source.scene.band_names
        # OpenCV's cubic kernel takes four bands at most.
        cubic = random.random() < 0.6 and len(names) <= 4
        bands = warp(sample.bands, cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR)
        planes = warp(sample.planes, cv2.INTER_LINEAR)
        fill = [FILL[name] for name in names[:3]]
        padding = (planes[..., KNOWN] == 0) & (bands[..., :3] == fill).all(axis=2)
        numbers = warp(sample.numbers, cv2.INTER_NEAREST)
        if not numbers.any():
            bands[..., :3] = augment.vary_land(bands[..., :3], random, settings)
        bands[..., :3] = augment.vary_picture(bands[..., :3], random, settings)
        bands[padding, :3] = fill
        if "height" in names:
            bands[..., -1] = augment.vary_height(bands[..., -1], random, settings)
        targets = make_targets(
            planes,
            numbers,
            has_walls=isinstance(example.source.labels, PolygonLabels),
            taught=self._recipe.teacher_share if self._recipe.teacher else 0.0,
        )
        if self._recipe.weight_map != "none":
            targets[2] *= weight_map(numbers, self._recipe.weight_map)
        return bands, targets
