"""A count gives figures that hold, or refuses."""

import geopandas
import numpy as np
import pytest
import shapely

import bldgx
from bldgx.counting import survey
from tests.support import CRS, ORIGIN, write_polygons


def placed(shapes):
    return geopandas.GeoSeries(shapes, crs=CRS).translate(*ORIGIN)


TRUE = placed(
    [shapely.box(x, y, x + 10, y + 10) for x in range(20, 600, 50) for y in range(20, 600, 50)]
)
FOUND = TRUE.translate(0.5)
AREA = placed([shapely.box(0, 0, 600, 600)])


@pytest.fixture
def cells():
    return bldgx.sample(FOUND, aoi=AREA, size=50).to_geodataframe()


def test_a_building_counts_in_every_zone_that_holds_it():
    zones = placed([shapely.box(0, 0, 600, 300), shapely.box(0, 0, 100, 100)])
    result = bldgx.count(FOUND, "zones.gpkg", zones=zones)
    assert result.to_geodataframe().buildings.tolist() == [72, 4]
    assert (result.buildings, result.outside_zones) == (144, 72)


def test_sparse_cells_that_nobody_checked_are_refused(cells):
    is_finished = TRUE.intersects(cells[cells.cell <= 24].union_all())
    half_done = TRUE.where(is_finished, FOUND)
    with pytest.raises(bldgx.InputError, match=r"seem unchecked.*: 25, 26, 27, 28, 29, 30\."):
        bldgx.count(FOUND, sample=cells, truth=half_done)
    for ticks in (cells.cell <= 24, np.where(cells.cell <= 24, "Yes", "no")):
        result = bldgx.count(FOUND, sample=cells.assign(checked=ticks), truth=half_done)
        assert (result.cells, result.estimate) == (24, 144)


def test_cells_picked_by_eye_are_refused(cells):
    for picked in (cells.assign(checked=cells.cell != 7), cells[cells.cell != 7]):
        with pytest.raises(bldgx.InputError, match=r"picked by eye.*check 7 too"):
            bldgx.count(FOUND, sample=picked, truth=TRUE)


def test_another_layer_than_the_sampled_one_is_refused(cells):
    is_sampled = FOUND.intersects(cells.union_all())
    further = placed([*FOUND.translate(-ORIGIN[0], -ORIGIN[1]), shapely.box(700, 0, 710, 10)])
    for other in (FOUND.drop(is_sampled.idxmax()), FOUND.drop(is_sampled.idxmin()), further):
        with pytest.raises(bldgx.InputError, match="is not the layer that"):
            bldgx.count(other, sample=cells, truth=TRUE)


def test_a_condition_may_choose_among_the_sampled_buildings(cells):
    for name, shapes in (("found.gpkg", FOUND), ("true.gpkg", TRUE)):
        write_polygons(name, shapes, floors=[1, 2, 2] * 48)
    cells["checked"] = True
    result = bldgx.count("found.gpkg", sample=cells, truth="true.gpkg", where="floors = 2")
    assert (result.buildings, result.estimate) == (96, 96)


@pytest.mark.parametrize("count", [4, 8, 14])
def test_the_intervals_of_few_cells_hold_even_where_errors_come_in_clumps(count):
    cells, random = np.indices((30, 30)).reshape(2, -1).T, np.random.default_rng(0)
    found = random.poisson(random.gamma(1, 6, len(cells)))
    is_bad = random.random(len(cells)) < 0.15
    true, right = found + random.poisson(found * is_bad), found * ~is_bad
    chances, held = survey.inclusion_chances(found + 1.0, count), []
    for drawn in (survey.draw(cells, chances, random) for _ in range(300)):
        total = survey.total(found.sum(), found[drawn], true[drawn], chances[drawn])
        precision = survey.share(right[drawn], found[drawn], chances[drawn])
        held.append(
            [
                total.low <= true.sum() <= total.high,
                precision.low <= right.sum() / found.sum() <= precision.high,
            ]
        )
    assert np.mean(held, axis=0).min() >= 0.95
