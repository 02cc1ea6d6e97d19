"""Cells are true squares with true areas, however far the buildings lie apart."""

import base64
import re

import cv2
import geopandas
import numpy as np
import pyproj
import pytest
import shapely

import bldgx

GEOD = pyproj.Geod(ellps="WGS84")
PLACES = {
    "australia": [(115.9, -31.9), (151.2, -33.9)],
    "across the antimeridian": [(160.5, 55.1), (179.9, 65.0), (-179.9, 65.0), (-150.1, 61.2)],
    "three continents": [(2.3, 48.9), (-58.4, -34.6), (139.7, 35.7)],
    "fiji": [(179.99, -16.8), (-179.99, -16.8)],
}


def around(places, degrees):
    boxes = [shapely.box(x - degrees, y - degrees, x + degrees, y + degrees) for x, y in places]
    return geopandas.GeoSeries(boxes, crs=4326)


def true_areas(frame):
    return np.abs([GEOD.geometry_area_perimeter(cell)[0] for cell in frame.to_crs(4326).geometry])


@pytest.mark.parametrize("crs", [4326, 3857])
@pytest.mark.parametrize("places", PLACES.values(), ids=PLACES)
def test_a_grid_has_true_squares_everywhere(places, crs):
    houses = around(places, 5e-5).to_crs(crs)
    cells = bldgx.count(houses, "grid.gpkg", grid=500).to_geodataframe()
    assert cells.buildings.tolist() == [1] * len(places)
    assert cells.zone_km2.tolist() == pytest.approx(true_areas(cells) / 1e6, rel=1e-4)
    assert cells.zone_km2.tolist() == pytest.approx([0.25] * len(places), rel=3e-3)
    lengths = [GEOD.geometry_length(cell) for cell in cells.to_crs(4326).geometry]
    assert lengths == pytest.approx([2000] * len(places), rel=2e-3)
    assert houses.representative_point().to_crs(cells.crs).within(cells.union_all()).all()


def test_cells_end_where_the_next_zone_s_grid_begins():
    places = [(x + step, 60.0) for x in (90, 180) for step in (-2e-4, 2e-4)]
    houses = around([((x + 180) % 360 - 180, y) for x, y in places], 5e-5)
    cells = bldgx.count(houses, "grid.gpkg", grid=10_000).to_geodataframe()
    assert cells.grid_crs.tolist() == [f"EPSG:326{zone:02}" for zone in (1, 45, 46, 60)]
    assert cells.zone_km2.tolist() == pytest.approx(true_areas(cells) / 1e6, rel=1e-4)
    assert cells.zone_km2.max() < 100
    assert shapely.union_all(cells.geometry).area == pytest.approx(
        shapely.area(cells.geometry).sum()
    )


@pytest.mark.parametrize("places", PLACES.values(), ids=PLACES)
def test_a_sample_has_true_cells_everywhere_and_gives_the_count(places):
    houses, area = around(places, 5e-5), around(places, 0.004)
    result = bldgx.sample(houses, "cells.gpkg", aoi=area, size=100, cells=1000)
    cells = result.to_geodataframe()
    assert true_areas(cells).sum() == pytest.approx(true_areas(area).sum(), rel=1e-4)
    assert true_areas(cells[cells.found > 0]) == pytest.approx([1e4] * len(places), rel=3e-3)
    counted = bldgx.count(houses, sample=cells.assign(checked=True), truth=houses[1:])
    assert counted.estimate == len(places) - 1


def test_a_wide_box_across_the_antimeridian_is_sampled_whole():
    houses = around([(160.5, 55.1), (-160, 55.05)], 5e-5)
    result = bldgx.sample(houses, "cells.gpkg", aoi=(160, 55, -150, 55.2), size=10_000, cells=5000)
    box = geopandas.GeoSeries([shapely.box(0, 55, 50, 55.2).segmentize(0.01)], crs=4326)
    assert result.buildings == 2
    assert true_areas(result.to_geodataframe()).sum() == pytest.approx(true_areas(box)[0], rel=1e-3)


def test_the_statement_s_map_of_a_wide_country_is_true():
    places = [(160, 60), (160, 65), (-150, 60), (-150, 65)]
    page = bldgx.count(around(places, 5e-5), "s.html").output.read_text(encoding="utf-8")
    data = base64.b64decode(re.search('base64,(.*?)"', page)[1])
    picture = cv2.imdecode(np.frombuffer(data, "uint8"), cv2.IMREAD_GRAYSCALE)
    _, _, stats, middles = cv2.connectedComponentsWithStats((picture < 240).astype("uint8"))
    dots = middles[stats[:, cv2.CC_STAT_AREA] < 5]
    south_west, north_west, north_east, south_east = dots[dots[:, 0].argsort()]
    sides = [np.hypot(*(a - b)) for a, b in ((south_west, north_west), (south_east, north_east))]
    expected = GEOD.inv(160, 60, 160, 65)[2] / GEOD.inv(160, 60, -150, 60)[2]
    assert sides / np.hypot(*(south_west - south_east)) == pytest.approx([expected] * 2, rel=0.02)


def test_too_many_cells_are_refused_before_anything_is_read():
    with pytest.raises(bldgx.InputError, match="at most 1,000,000"):
        bldgx.sample("missing.gpkg", aoi=(15, 45, 15.1, 45.1), cells=10_000_000, size=5)
