"""A dot on each house gives the count, in all and in each zone."""

import geopandas
import numpy as np
import pandas
import pytest
import shapely

import bldgx
from benchmarks.counting import Town
from benchmarks.sites import Site
from bldgx.counting import survey
from tests.counting.town import AREA, DOTS, FOUND, TRUE_IN_WARDS, WARDS, placed
from tests.support import write_polygons


@pytest.fixture
def cells():
    return bldgx.sample(FOUND, "cells.gpkg", aoi=AREA).to_geodataframe().assign(checked=True)


def test_dots_in_the_cells_give_the_count_and_zones_that_add_up(cells):
    DOTS[DOTS.intersects(cells.union_all())].to_crs(4326).to_file("dots.geojson")
    result = bldgx.count(
        FOUND, "w.gpkg", zones=WARDS.to_crs(3857), sample=cells, truth="dots.geojson"
    )
    assert len(FOUND) < result.low < len(DOTS) < result.high
    assert (result.precision, result.warnings, result.inputs[-1].kind) == (1, [], "dots")
    assert result.recall_low < len(FOUND) / len(DOTS) < result.recall_high
    wards = result.to_geodataframe()
    assert (wards.estimate.sum(), result.outside_estimate) == (result.estimate, 0)
    assert (wards.low <= TRUE_IN_WARDS).all() and (wards.high >= TRUE_IN_WARDS).all()
    assert wards.estimate[0] > 2 * wards.buildings[0]


def test_checking_every_cell_gives_exact_figures():
    cells = bldgx.sample(FOUND, aoi=AREA, size=100).output
    dots = DOTS[:-10]
    result = bldgx.count(FOUND, "w.gpkg", zones=WARDS, sample=cells, truth=dots)
    right = len(FOUND) - 10
    assert (result.precision, result.recall) == pytest.approx(
        (right / len(FOUND), right / len(dots)), abs=1e-4
    )
    wards = result.to_geodataframe()
    true = [dots.intersects(ward).sum() for ward in WARDS.geometry]
    assert wards.low.tolist() == wards.estimate.tolist() == wards.high.tolist() == true


def test_what_lies_in_no_zone_makes_up_the_rest(cells):
    result = bldgx.count(FOUND, "w.gpkg", zones=WARDS[1:], sample=cells, truth=DOTS)
    assert result.to_geodataframe().estimate.sum() + result.outside_estimate == result.estimate
    assert result.outside_estimate == pytest.approx(TRUE_IN_WARDS[0], rel=0.25)


def test_a_grid_gains_the_squares_where_only_dots_lie(cells):
    dots = pandas.concat([DOTS, cells.representative_point().translate(0.4, 0.4)])
    result = bldgx.count(FOUND, "g.gpkg", grid=10, sample=cells, truth=dots)
    grid = result.to_geodataframe()
    assert (grid.buildings.sum(), grid.estimate.sum()) == (len(FOUND), result.estimate)
    assert ((grid.low <= grid.estimate) & (grid.estimate <= grid.high)).all()


@pytest.mark.parametrize("is_recorded", [True, False])
def test_zones_beyond_the_sampled_area_get_no_estimate(is_recorded):
    cells = bldgx.sample(FOUND, aoi=WARDS[:2]).to_geodataframe()
    cells = cells if is_recorded else cells[[*cells.columns[:6], "geometry"]]
    zones = WARDS if is_recorded else WARDS[:2]
    result = bldgx.count(FOUND, "w.gpkg", zones=zones, sample=cells, truth=DOTS)
    estimates = result.to_geodataframe().estimate
    assert estimates[:2].sum() == result.estimate and estimates[2:].isna().all()


@pytest.mark.parametrize("fault", ["merged", "missed"])
def test_intervals_hold_where_the_errors_gather_in_one_zone(here, fault):
    west, south = AREA.total_bounds[:2]
    found, dots, area = (layer.translate(-west, -south).to_numpy() for layer in (FOUND, DOTS, AREA))
    x, y = shapely.get_coordinates(shapely.centroid(found)).T
    if fault == "missed":
        found, dots = found[(x > 200) | (y > 200)], shapely.centroid(found)
    town = Town(found, dots, area[0], Site("town", here, here))
    random, chances = np.random.default_rng(0), survey.inclusion_chances(town.loads, 30)
    held, is_halved = [], []
    for drawn in (survey.draw(town.places, chances, random) for _ in range(300)):
        first = town.total(drawn, chances)
        zones = (town.zones_hold(laid, drawn, chances)[0] for laid in town.overlays)
        held.append(np.concatenate([[first.low <= len(dots) <= first.high], *zones]))
        if len(is_halved) < 60:
            _, _, low, high = town.enlarged(drawn, chances, random)
            is_halved.append(high - low <= (first.high - first.low) / 2)
    assert np.mean(held, axis=0).min() >= 0.92
    assert np.mean(is_halved) >= 0.8


def test_an_untouched_copy_is_refused_in_any_form():
    corner = placed([shapely.box(0, 0, 12, 10) - shapely.box(2, 2, 12, 10)])[0]
    offsets = FOUND.bounds.to_numpy()[:, :2] - corner.bounds[:2]
    found = FOUND.copy()
    found[::3] = [shapely.affinity.translate(corner, *offset) for offset in offsets[::3]]
    cells = bldgx.sample(found, aoi=AREA).output
    rounded = found.to_crs(4326).set_precision(1e-7)
    for copy in (rounded, found.centroid, found.representative_point()):
        with pytest.raises(bldgx.InputError, match="seem unchecked"):
            bldgx.count(found, sample=cells, truth=copy)
    marked = geopandas.GeoDataFrame(geometry=found).assign(corrected=True)
    with pytest.raises(bldgx.InputError, match="seem unchecked"):
        bldgx.count(marked, sample=cells, truth=marked)
    middles = found.representative_point()
    added = middles[middles.intersects(geopandas.read_file(cells, layer="cells").union_all())][:1]
    assert bldgx.count(
        found, sample=cells, truth=pandas.concat([middles, added.translate(1.5)])
    ).checked


def test_cells_without_dots_are_refused_until_they_are_ticked(cells):
    dots = DOTS[DOTS.intersects(cells[cells.cell <= 20].union_all())]
    with pytest.raises(bldgx.InputError, match="seem unchecked"):
        bldgx.count(FOUND, sample=cells.assign(checked=False), truth=dots)
    assert bldgx.count(FOUND, sample=cells.assign(checked=cells.cell <= 20), truth=dots).cells == 20


def test_dots_count_the_same_however_they_are_stored(cells):
    usual = bldgx.count(FOUND, sample=cells, truth=DOTS).estimate
    with pytest.raises(bldgx.InputError, match="holds the cells"):
        bldgx.count(FOUND, sample=cells, truth="cells.gpkg")
    DOTS.to_file("cells.gpkg", layer="dots")
    clicked_twice = pandas.concat([DOTS, DOTS[::5].translate(0.05)])
    together = geopandas.GeoSeries([DOTS.union_all()], crs=DOTS.crs)
    unplaced = (dots.set_crs(None, allow_override=True) for dots in (DOTS, DOTS.to_crs(4326)))
    for truth in ("cells.gpkg", clicked_twice, together, *unplaced):
        assert bldgx.count(FOUND, sample=cells, truth=truth).estimate == usual


def test_a_condition_on_the_outlines_leaves_the_dots_alone():
    write_polygons("found.gpkg", FOUND, area_m2=FOUND.area.tolist())
    cells = bldgx.sample("found.gpkg", aoi=AREA, size=100).output
    result = bldgx.count("found.gpkg", sample=cells, truth=DOTS, where="area_m2 > 20")
    assert result.estimate == len(DOTS) and "every dot is counted" in result.warnings[0]


@pytest.mark.parametrize("name", ["changes.gpkg", "changes.shp"])
def test_changes_are_not_counted_as_buildings(name):
    changes = bldgx.compare(FOUND[:30], FOUND[5:35], name, align="none").output
    for call in (bldgx.count, bldgx.sample):
        with pytest.raises(bldgx.InputError, match=r"holds changes.*compare NOW BEFORE"):
            call(changes)


def test_a_dot_that_is_doubled_half_a_metre_away_counts_once():
    cells = bldgx.sample(FOUND, aoi=AREA).output
    doubled = pandas.concat([DOTS, DOTS[::5].translate(0.5)])
    once, twice = (bldgx.count(FOUND, sample=cells, truth=dots) for dots in (DOTS, doubled))
    assert twice.estimate == once.estimate
