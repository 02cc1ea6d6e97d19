"""Gives each zone its true number of buildings, from the checked cells that lie in it."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely
from scipy import sparse

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.counting.census import Census, converted, members
from bldgx.counting.checked_sample import Tally
from bldgx.counting.loads import UNSEEN, Loads
from bldgx.counting.survey import Interval
from bldgx.counting.zone_survey import Ground, Overlaps, zone_totals
from bldgx.counting.zones import ESTIMATES, Zones, ground_areas
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import repair, shares_within

# Converting the sampled area can move a few buildings over its border.
_ON_THE_BORDER = 0.002


class Overlay(NamedTuple):
    """The zones laid over the checked cells. The last zone is the ground outside all others."""

    zones: Ground
    overlaps: Overlaps
    is_divided: bool


def with_estimates(
    zones: Zones, census: Census, checked: Tally, whole: Interval, feedback: Feedback
) -> Zones:
    """Return the zones with their estimates, which are null beyond the sampled area."""
    if not len(zones.shapes):
        return zones
    if (laid := overlay(zones, census, checked)) is None:
        feedback.warn(
            "The zones get no estimates, since the cells were drawn in a part of the layer and do "
            "not record which; draw them into a .gpkg."
        )
        return zones
    figures = zone_totals(*laid[:2], checked.chances, whole, is_divided=laid.is_divided)
    table, is_sampled = zones.table, laid.zones.loads[:-1] > 0
    for place, name in enumerate(ESTIMATES, table.column_names.index("buildings") + 1):
        values = figures[ESTIMATES.index(name), :-1]
        table = table.add_column(place, name, pyarrow.array(values, mask=~is_sampled))
    found = table["buildings"].fill_null(0).to_numpy()
    if cut := int((found - laid.zones.found[:-1] > _ON_THE_BORDER * found).sum()):
        feedback.warn(
            f"{cut:,} of the {len(table):,} zones reach beyond the sampled area, and are estimated "
            "only as far as it goes."
        )
    outside = Interval(*figures[:, -1].tolist()) if laid.zones.loads[-1] else None
    return zones._replace(table=table, beyond_sample=cut, outside_estimate=outside)


def overlay(zones: Zones, census: Census, checked: Tally) -> Overlay | None:
    """Return None if it is not known which of the buildings were sampled."""
    crs, loads = zones.crs, Loads.of(census)
    places, roofs, dots = (
        converted(points, source, crs)
        for points, source in (
            (census.points, census.layer.crs),
            (loads.points, census.layer.crs),
            (checked.true_points, checked.crs),
        )
    )
    if (area := _sampled_area(zones, places, checked)) is None:
        return None
    cells = repair(crs_tools.reproject(checked.cells, checked.crs, crs))

    def in_zones(points: Array, weights: Array | float) -> sparse.csr_array:
        zone, point = members(points, zones.shapes)
        homeless = np.setdiff1d(np.arange(len(points)), point)
        zone, point = (
            np.append(zone, [len(zones.shapes)] * len(homeless)),
            np.append(point, homeless),
        )
        values = np.broadcast_to(weights, len(points))[point].astype(float)
        shape = len(zones.shapes) + 1, len(points)
        return sparse.csr_array((values, (zone.astype(int), point)), shape)

    def in_cells(cell_of: Array) -> sparse.csr_array:
        (point,) = np.nonzero(cell_of >= 0)
        shape = len(cell_of), len(cells)
        return sparse.csr_array((np.ones(len(point)), (point, cell_of[point])), shape)

    found = in_zones(places, shapely.intersects_xy(area, places) | (checked.cell_of_found >= 0))
    houses = in_zones(roofs, loads.houses * shapely.intersects_xy(area, roofs))
    true, cell_of_roof = in_zones(dots, 1), np.full(len(roofs), -1)
    cell, roof = members(roofs, cells)
    cell_of_roof[roof] = cell
    land, land_in_cells = _land(zones, cells, area, checked.size)
    if not (found[[-1]].sum() or true[[-1]].sum()):
        # Nothing suggests a building outside the zones, so all of the estimate is theirs.
        is_zone = sparse.diags_array(np.append(np.ones(len(zones.shapes)), 0))
        houses, land, land_in_cells = is_zone @ houses, is_zone @ land, is_zone @ land_in_cells
    pieces = [
        true @ in_cells(checked.cell_of_true),
        found @ in_cells(checked.cell_of_found),
        houses @ in_cells(cell_of_roof),
        land_in_cells,
    ]
    zone, cell = sum(pieces[1:], pieces[0]).nonzero()
    true_in, found_in, roofs_in, land_in = (sparse.csr_array(part)[zone, cell] for part in pieces)
    return Overlay(
        Ground(found.sum(axis=1), houses.sum(axis=1), houses.sum(axis=1) + land),
        Overlaps(zone, cell, true_in, Ground(found_in, roofs_in, roofs_in + land_in)),
        is_divided=not zones.twice and true.sum() == len(dots),
    )


def _sampled_area(zones: Zones, places: Array, checked: Tally) -> shapely.Geometry | None:
    """Return, in the zones' CRS, an area that holds the buildings for which cells were drawn."""

    def fits(area: shapely.Geometry) -> bool:
        shapely.prepare(area)
        miss = abs(shapely.intersects_xy(area, places).sum() - checked.found_total)
        return bool(miss <= _ON_THE_BORDER * checked.found_total + 1)

    if (known := checked.area) is not None:
        parts = repair(crs_tools.reproject(known.geometries, known.crs, zones.crs))
        if fits(area := shapely.union_all(parts)):
            return area
    cells = repair(crs_tools.reproject(checked.cells, checked.crs, zones.crs))
    if len(places) == checked.found_total:
        around = shapely.GeometryCollection([shapely.multipoints(places), *cells, *zones.shapes])
        return area if fits(area := around.convex_hull) else None
    return area if fits(area := shapely.union_all([*zones.shapes, *cells])) else None


def _land(
    zones: Zones, cells: Array, area: shapely.Geometry, size: float
) -> tuple[Array, sparse.csr_array]:
    """Return the load of the bare land in each zone, and in its piece of each cell."""
    sampled = shares_within(zones.shapes, area).round(4) * ground_areas(zones.shapes, zones.crs)
    rest = ground_areas(np.array([area]), zones.crs)[0] - sampled.sum()
    cell, zone = shapely.STRtree(zones.shapes).query(cells, "intersects")
    pieces = repair(shapely.intersection(cells[cell], zones.shapes[zone]))
    is_piece = shapely.area(pieces) > 0
    cell, zone, areas = cell[is_piece], zone[is_piece], ground_areas(pieces[is_piece], zones.crs)
    outside = ground_areas(cells, zones.crs) - np.bincount(cell, areas, len(cells))
    in_cells = sparse.csr_array((areas, (zone, cell)), (len(zones.shapes), len(cells)))
    in_cells = sparse.vstack([in_cells, sparse.csr_array(np.maximum(outside, 0)[None])], "csr")
    return np.append(sampled, max(rest, 0)) * UNSEEN / size**2, in_cells * UNSEEN / size**2
