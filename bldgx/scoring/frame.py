"""A prediction and its truth, each polygons or a mask, brought into one frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.kinds import Side
from bldgx.reading.placement import native_grid
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.masks import Mask, place_like
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.vectors.polygons import Polygons, place_near, place_together, repair
from bldgx.reading.vectors.shapes import Shapes, box_polygon, extent_of
from bldgx.scoring.overlaps import find_overlaps, groups_of, reach_warning, share_beyond, unite
from bldgx.scoring.pixels import confusion

_BLOCK = 2048


@dataclass(frozen=True)
class Cropped:
    """A side's polygons within the scored region; ``rows`` are their places in the side."""

    polygons: Array
    rows: Array


class ScoringFrame:
    """The truth's CRS and, where a side is a mask, its grid. ``region`` is what gets scored."""

    def __init__(
        self, predicted: Side, truth: Side, areas: Sequence[Polygons], gsd: float | None
    ) -> None:
        predicted, truth = self._sides = _placed(predicted, truth)
        self._areas = areas = [place_near(area, _outline(truth)) for area in areas]
        self.warnings: list[str] = []
        self.grid: Grid | None = None
        self._scale = gsd or 1.0
        masks = [side for side in (truth, predicted) if isinstance(side, Mask)]
        if masks:
            for mask in masks[1:]:
                place_like(mask.raster, masks[0].raster.grid, masks[0].raster.name)
            self.grid, assumed = native_grid([Mosaic([masks[0].raster])], gsd, USUAL_PIXEL_SIZE)
            self.crs, self._scale = self.grid.crs, self.grid.ground_scale
            if assumed and gsd is None:
                self.warnings.append(
                    f"Masks with no CRS are taken to have pixels of "
                    f"{self.grid.pixel_size[0]:.3g} m (--gsd)."
                )
        else:
            self.crs = next(
                (s.crs for s in (truth, predicted) if isinstance(s, Polygons) and s.crs), None
            )
            self._scale = 1.0 if self.crs else self._scale
            self._avoid_antimeridian()
        self.region: shapely.Geometry | None = None
        if areas:
            self.region = shapely.intersection_all(
                [shapely.union_all(self._convert(a)) for a in areas]
            )
        whole = [self._polygons(side) for side in self._sides]
        self.predicted, self.truth = map(self._crop, whole)
        self.missed = [
            len(all_) > 0 and not len(kept.rows)
            for all_, kept in zip(whole, (self.predicted, self.truth), strict=True)
        ]
        for source in (*self._sides, *areas):
            self.warnings += source.warnings

    def reach_warnings(self) -> list[str]:
        """Warns if one side reaches far beyond the other, as beside labels for a sample only."""
        (found, true), names = self._centres(), [side.name for side in self._sides]
        return [
            *reach_warning(found, true, names[0], names[1], "count as false"),
            *reach_warning(true, found, names[1], names[0], "count as missed"),
        ]

    def check_reach(self) -> None:
        """Refuses sides that plainly cover different areas, whose scores would mean nothing."""
        centres, names = self._centres(), [side.name for side in self._sides]
        for wide, narrow in ((0, 1), (1, 0)):
            if share := share_beyond(centres[wide], centres[narrow]):
                raise InputError(
                    f"{share:.0%} of the buildings of {names[wide]} lie far outside the area of "
                    f"{names[narrow]}; check the CRS of both, and give the area to score as --aoi."
                )

    def _centres(self) -> list[Array]:
        sides = (shapely.centroid(side.polygons) for side in (self.predicted, self.truth))
        return list(map(shapely.get_coordinates, self.in_metres(*sides)))

    def merge_splits(self) -> None:
        """Unite the predicted buildings that lie mostly within one true building."""
        polygons, rows = self.predicted.polygons, self.predicted.rows
        found, patch, shared = find_overlaps(polygons, self.truth.polygons)
        within = shared > shapely.area(polygons[found]) / 2
        groups = groups_of(
            len(polygons) + len(self.truth.rows), found[within], len(polygons) + patch[within]
        )[: len(polygons)]
        self.predicted = Cropped(
            unite(polygons, groups), rows[np.unique(groups, return_index=True)[1]]
        )

    def in_metres(self, *sets: Array) -> list[Array]:
        """The sets of polygons in metres, by one linear map that keeps ratios of areas."""
        points = shapely.get_coordinates(np.concatenate([polygons[:1] for polygons in sets]))
        if not len(points):
            return list(sets)
        matrix = self._metres(points[:1])[..., 0]
        return [
            shapely.transform(polygons, lambda xy: (xy - points[0]) @ matrix.T) for polygons in sets
        ]

    def ground_areas(self, polygons: Array) -> Array:
        (a, b), (c, d) = self._metres(shapely.bounds(polygons).reshape(-1, 4)[:, :2])
        return shapely.area(polygons) * np.abs(a * d - b * c)

    def count_pixels(self) -> Array:
        """The confusion counts on the grid, by pixel centres, a block at a time."""
        grid = self.grid
        assert grid is not None
        areas = [Shapes.on_grid(area, grid) for area in self._areas]
        readers = [
            Shapes.on_grid(side, grid)
            if isinstance(side, Polygons)
            else GridReader([Mosaic([side.raster])], grid, side, nearest=True)
            for side in self._sides
        ]
        counts = np.zeros(4, int)
        for box in grid.box.pieces(_BLOCK):
            known, built = np.ones(box.shape, bool), []
            for area in areas:
                known &= area.burn(box) > 0
            for reader in readers:
                if isinstance(reader, Shapes):
                    built.append(reader.burn(box) > 0)
                elif pixels := reader.read(box):
                    built.append(pixels.values[..., 0] > 0)
                    known &= pixels.valid
            if len(built) == 2:
                counts += confusion(built[0], built[1], known)
        return counts

    def _metres(self, points: Array) -> Array:
        """``(2, 2, count)``: the matrix from map units to metres at each point."""
        step = 1e-5 if self.crs and crs_tools.parse(self.crs).is_geographic else 1.0
        x, y = (points[:, axis] + step * np.eye(3)[1 + axis, :, None] for axis in (0, 1))
        matrices = crs_tools.ground_steps(x, y, self.crs) * self._scale / step
        if not np.isfinite(matrices).all():
            raise InputError(f"{self.names} lie outside their CRS; save them with the right one.")
        return matrices

    @property
    def names(self) -> str:
        return " and ".join(side.name for side in self._sides)

    def _avoid_antimeridian(self) -> None:
        if self.crs is not None and crs_tools.parse(self.crs).is_geographic:
            for side in self._sides:
                if isinstance(side, Polygons) and side.crs == self.crs and len(side.geometries):
                    west, south, east, _ = shapely.total_bounds(side.geometries)
                    if max(-west, east) > 179:
                        self.crs = crs_tools.centred_on(180, south, self.crs)

    def _convert(self, polygons: Polygons) -> Array:
        if crs_tools.same(polygons.crs, self.crs):
            return polygons.geometries
        return repair(crs_tools.reproject(polygons.geometries, polygons.crs, self.crs))

    def _polygons(self, side: Side) -> Array:
        if isinstance(side, Polygons):
            converted = self._convert(side)
            lost = shapely.is_missing(converted)
            if lost.any() and (lost.all() or not (self.grid or self._areas)):
                raise InputError(
                    f"{side.name} does not fit its own CRS or the other side's; check the CRS of "
                    "both, and that longitude comes before latitude."
                )
            return converted
        grid, (buildings, gaps) = side.raster.grid, side.regions()
        known = box_polygon(grid.box).difference(shapely.union_all(gaps))
        placed = Polygons(side.raster.name, grid.to_map(repair(buildings)), grid.crs)
        known = (
            self._convert(replace(placed, geometries=grid.to_map(np.array([known]))))[0]
            or shapely.Polygon()
        )
        self.region = known if self.region is None else self.region.intersection(known)
        return self._convert(placed)

    def _crop(self, polygons: Array) -> Cropped:
        if self.region is not None:
            shapely.prepare(self.region)
            polygons = polygons.copy()
            polygons[~shapely.intersects(self.region, polygons)] = None
            crossing = ~shapely.covers(self.region, polygons)
            polygons[crossing] = repair(shapely.intersection(polygons[crossing], self.region))
        rows = np.flatnonzero(shapely.area(polygons) > 0)
        return Cropped(polygons[rows], rows)


def _outline(side: Side) -> Polygons:
    return side if isinstance(side, Polygons) else extent_of(side.raster.grid)


def _placed(predicted: Side, truth: Side) -> tuple[Side, Side]:
    if isinstance(predicted, Polygons) and isinstance(truth, Polygons):
        return place_together(predicted, truth)
    if isinstance(predicted, Polygons):
        return place_near(predicted, _outline(truth)), truth
    if isinstance(truth, Polygons):
        return predicted, place_near(truth, _outline(predicted))
    return predicted, truth
