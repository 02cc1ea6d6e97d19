"""Pieces of labelled ground on which whole buildings are scored, and the noise in such scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.special import stdtrit

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.shapes import Shapes, box_polygon
from bldgx.results import Scores
from bldgx.scoring.overlaps import find_overlaps, groups_of, unite
from bldgx.scoring.pixels import confusion, pixel_scores, ratio
from bldgx.scoring.totals import match
from bldgx.training.data.example import (
    CHUNK,
    COVER,
    KNOWN,
    ChunkReader,
    DotLabels,
    Example,
    MaskLabels,
    Site,
)

_SIDE = 1024  # pixels
_MARGIN = 15.0  # metres that are predicted around the ground and its buildings
# Errors among neighbours go together, so the noise is that between squares of this many metres.
_SQUARE = 20.0
_CONFIDENCE = 0.975
_SMALLEST = 4.0  # m2
_CUT_WALL = 1.0  # metres
_TOUCHING = 0.05  # pixels


class Tally(NamedTuple):
    """The matched, found and labelled buildings of each square, and the confusion of the pixels.

    Dots tell nothing of pixels, so theirs is NaN.
    """

    squares: Array
    pixels: Array

    @classmethod
    def joined(cls, tallies: Sequence["Tally"]) -> "Tally":
        squares = [np.empty((0, 3), int), *(tally.squares for tally in tallies)]
        return cls(np.concatenate(squares), sum((t.pixels for t in tallies), np.zeros(4)))

    @property
    def f1(self) -> float:
        matched, found, labelled = self.squares.sum(axis=0)
        return ratio(2 * matched, found + labelled)

    @property
    def scores(self) -> dict[str, float]:
        _, found, labelled = self.squares.sum(axis=0).tolist()
        keys = () if np.isnan(self.pixels).any() else ("iou", "precision", "recall", "f1")
        by_area = {key: getattr(pixel_scores(self.pixels), key) for key in keys}
        return by_area | {"instance_f1": self.f1, "found": found, "labelled": labelled}

    @property
    def influences(self) -> Array:
        """How far each square moves the F1."""
        matched, both = self.squares[:, 0], self.squares[:, 1:].sum(axis=1)
        return np.asarray((2 * matched - self.f1 * both) / max(both.sum(), 1))


class Gain(NamedTuple):
    """A rise in instance F1, and the rise that the luck of the ground could give."""

    size: float
    noise: float

    @classmethod
    def between(cls, before: Tally, after: Tally) -> "Gain":
        """Both tallies are of the same plots, so only the squares in which they differ count."""
        size = after.f1 - before.f1
        count = int((before.squares + after.squares).any(axis=1).sum())
        if count < 2:
            return cls(size, 1.0)
        variance = np.square(after.influences - before.influences).sum() * count / (count - 1)
        return cls(size, min(float(stdtrit(count - 1, _CONFIDENCE) * np.sqrt(variance)), 1.0))

    @property
    def is_clear(self) -> bool:
        return self.size > self.noise


class Plot:
    """The part of an example that lies in ``core``. All its geometries are in the example's pixels.

    A building belongs to the plot if its middle does, and is scored whole, however far it reaches.
    A found building that matches a label belongs where that label does.
    """

    def __init__(self, site: str, example: Example, core: Box, reader: ChunkReader) -> None:
        self.site, self.source, self._core = site, example.source, core
        planes = reader.read(example, core).planes
        self._known, self._built = planes[..., KNOWN] > 0, planes[..., COVER] > 127
        self._metre = 1 / self.source.scene.pixel_size
        ground = [box_polygon(box & core) for box in example.boxes if (box & core).area]
        owned = example.buildings_in(core)
        self.labelled = len(owned)
        bounds = shapely.bounds([*ground, *owned]) + np.array([-1, -1, 1, 1]) * (
            _MARGIN * self._metre
        )
        self.reach = shapely.union_all(shapely.box(*bounds.T)) & box_polygon(example.region)
        self.box = box_around(*self.reach.bounds)
        truth = self.source.labels.buildings(self.box)
        if not self.has_dots:
            truth = self._large(shapely.intersection(truth, box_polygon(example.region)))
        is_cut = self._are_cut(truth)
        self._truth, self._pieces = truth[~is_cut], truth[is_cut]

    @property
    def has_dots(self) -> bool:
        return isinstance(self.source.labels, DotLabels)

    @property
    def has_mask(self) -> bool:
        return isinstance(self.source.labels, MaskLabels)

    @property
    def is_empty(self) -> bool:
        return not self._known.any()

    def tally(self, found: Array) -> Tally:
        pixels = np.full(4, np.nan)
        if not self.has_dots:
            pixels = confusion(Shapes(found).burn(self._core) > 0, self._built, self._known)
        found = self._large(self._joined_by_patch(found) if self.has_mask else found)
        hits, partners = self._matches(found)
        false = np.delete(found, hits)
        if len(self._pieces):
            false = np.delete(false, self._on_pieces(false))
        matched = self._by_square(self._truth[partners])
        counts = matched, matched + self._by_square(false), self._by_square(self._truth)
        return Tally(np.column_stack(counts), pixels)

    def _large(self, polygons: Array) -> Array:
        return polygons[shapely.area(polygons) >= _SMALLEST * self._metre**2]

    def _are_cut(self, truth: Array) -> Array:
        """Mark the labels that were clipped to the area. Such a piece cannot judge a building."""
        if (area := self.source.area) is None or self.has_dots:
            return np.zeros(len(truth), bool)
        near = area.geometries[shapely.intersects(area.geometries, box_polygon(self.box.grown(1)))]
        border = shapely.union_all(near).boundary & box_polygon(
            self.source.scene.grid.box.grown(-1)
        )
        along = shapely.intersection(shapely.boundary(truth), border.buffer(_TOUCHING))
        return np.asarray(shapely.length(along) > _CUT_WALL * self._metre)

    def _on_pieces(self, found: Array) -> Array:
        """Return the found buildings whose middle is on a piece of a label."""
        middles = shapely.point_on_surface(found)
        return np.asarray(shapely.STRtree(self._pieces).query(middles, "intersects")[0])

    def _joined_by_patch(self, found: Array) -> Array:
        """A mask joins buildings that touch, so those that lie in one of its patches are joined."""
        building, patch, shared = find_overlaps(found, self._truth)
        within = shared > shapely.area(found[building]) / 2
        count = len(found)
        groups = groups_of(count + len(self._truth), building[within], count + patch[within])
        return unite(found, groups[:count])

    def _matches(self, found: Array) -> tuple[Array, Array]:
        """An outline matches a label at an IoU over 0.5, and a dot if it holds no other."""
        if not self.has_dots:
            return match(found, self._truth, find_overlaps(found, self._truth), 0.5)[:2]
        outlines, dots = shapely.STRtree(self._truth).query(found, "contains")
        is_alone = np.bincount(outlines)[outlines] == 1
        return outlines[is_alone], dots[is_alone]

    def _by_square(self, buildings: Array) -> Array:
        """Count those of the buildings that belong to the plot, in each of its squares."""
        middles = shapely.get_coordinates(shapely.point_on_surface(buildings))
        places = np.floor(middles[:, ::-1]).astype(int) - self._core[:2]
        places = places[((places >= 0) & (places < self._core.shape)).all(axis=1)]
        side = max(round(_SQUARE * self._metre), 1)
        rows, columns = (places[self._known[*places.T]] // side).T
        down, across = (length // side + 1 for length in self._core.shape)
        return np.bincount(rows * across + columns, minlength=down * across)


def lay_plots(
    sites: Sequence[Site], reader: ChunkReader, most_tiles: int, enough: float
) -> list[Plot]:
    """Take random plots of each site, until they hold ``enough`` buildings or cost too much."""
    plots = []
    for site in sites:
        cores = [
            (example, Box.cell(*cell, _SIDE) & example.region)
            for example in site.examples
            for cell in sorted({cell for box in example.boxes for cell in box.cells(_SIDE)})
        ]
        tiles, labelled = 0.0, 0
        for index in np.random.default_rng(0).permutation(len(cores)):
            example, core = cores[index]
            if not (plot := Plot(site.name, example, core, reader)).is_empty:
                plots.append(plot)
                tiles += max(plot.reach.area / CHUNK**2, 1)
                labelled += plot.labelled
            if tiles >= most_tiles or labelled >= enough / len(sites):
                break
        if not tiles:
            raise InputError(f"{site.name} has no labelled pixel to score on; check its labels.")
    return plots


def scores_by_site(plots: Sequence[Plot], tallies: Sequence[Tally]) -> Scores:
    pairs = list(zip(plots, tallies, strict=True))
    return {
        site: Tally.joined([tally for plot, tally in pairs if plot.site == site]).scores
        for site in dict.fromkeys(plot.site for plot in plots)
    }
