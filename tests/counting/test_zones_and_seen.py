"""Nothing is gone, sampled or counted as empty where nobody looked."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import bldgx
from tests.editing.town import HOUSES, house, placed
from tests.support import TRANSFORM, on_map, run_json, write_polygons, write_raster

TOWN = [shapely.affinity.translate(house(0), 24 * x, -22 * y) for y in range(8) for x in range(8)]
# Nobody looked at the north-eastern quarter, and one house of the south-west is gone.
BAY, GONE = on_map(shapely.box(340, 0, 700, 350)), TOWN[41]
HALVES = [on_map(shapely.box(x, 0, x + 340, 700)) for x in (0, 340, 900)]


@pytest.fixture
def mask():
    roofs = [(shape, 1) for shape in TOWN if shape is not GONE]
    pixels = rasterize([*roofs, (BAY, 9)], (700, 680), transform=TRANSFORM, dtype="uint8")
    return write_raster("mask.tif", pixels, nodata=9)


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.shp", "a.parquet", "a.fgb"])
def test_houses_in_the_bay_of_a_scene_are_unseen(mask, name):
    found = bldgx.vectorize(mask, name)
    result = bldgx.compare(found.output, placed(TOWN), align="none")
    assert (result.gone, result.unseen, result.warnings) == (1, 16, [])
    backwards = bldgx.compare(placed(TOWN), found.output, "b.gpkg", align="none")
    assert (backwards.new, backwards.unseen) == (1, 16)


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_frame_is_as_safe_with_or_without_the_record(mask, is_recorded):
    frame = bldgx.vectorize(mask).to_geodataframe()
    if not is_recorded:
        frame.attrs, frame["truncated"] = {}, frame.distance(BAY) < 15
    result = bldgx.compare(frame, placed(TOWN), align="none").to_geodataframe()
    assert [shape.equals(GONE) for shape in result.geometry[result.status == "gone"]] == [True]


def test_a_whole_quarter_that_anyone_s_polygons_lack_is_unseen_unless_an_area_says_otherwise():
    town = placed(
        shapely.affinity.translate(house(0), 24 * x, -22 * y) for y in range(14) for x in range(14)
    )
    now = town[((town.index // 14 > 6) | (town.index % 14 < 7)) & (town.index != 170)]
    result = bldgx.compare(now, town, align="none")
    assert (result.gone, result.unseen) == (1, 49) and "--aoi" in result.warnings[0]
    whole = bldgx.compare(now, town, align="none", aoi=town.buffer(30), overwrite=True)
    assert (whole.gone, whole.unseen) == (50, 0)


def test_a_sample_needs_no_area_and_keeps_to_what_was_seen(mask):
    found = bldgx.vectorize(mask).output
    for options in ({}, {"aoi": placed([shapely.union_all(HALVES)])}):
        cells = bldgx.sample(found, cells=999, size=20, overwrite=True, **options).to_geodataframe()
        assert cells.area.sum() == pytest.approx((700 * 680 - 350 * 340) * 0.09, rel=0.02)
    with pytest.raises(bldgx.InputError, match="does not record where"):
        bldgx.sample(placed(TOWN))


def test_a_zone_s_density_is_that_of_its_seen_part_and_an_unseen_one_has_no_count(mask):
    found = bldgx.vectorize(mask).output
    zones = bldgx.count(found, "zones.gpkg", zones=placed(HALVES)).to_geodataframe()
    assert zones.seen_share.tolist() == pytest.approx([1, 0.5, 0], abs=0.01)
    assert zones.buildings[:2].tolist() == [31, 16] and np.isnan(zones.buildings[2])
    assert zones.per_km2[1] == pytest.approx(16 / (350 * 340 * 0.09e-6), rel=0.02)
    page = bldgx.count(found, "a.html", zones=placed(HALVES)).output.read_text(encoding="utf-8")
    assert "not seen" in page


def test_the_zones_may_lie_in_the_buildings_own_file():
    write_polygons("town.gpkg", HOUSES, layer="buildings")
    with pytest.raises(bldgx.InputError, match="`zones_layer`"):
        bldgx.count("town.gpkg", zones="town.gpkg")
    write_polygons("town.gpkg", HALVES, layer="districts")
    assert bldgx.count("town.gpkg", zones="town.gpkg").zones == 3
    write_polygons("town.gpkg", HALVES[:1], layer="wards")
    with pytest.raises(bldgx.InputError, match="districts, wards; choose one with `zones_layer`"):
        bldgx.count("town.gpkg", zones="town.gpkg", layer="buildings")
    assert (
        run_json("count", "town.gpkg", "--zones", "town.gpkg", "--zones-layer", "wards")["zones"]
        == 1
    )
    with pytest.raises(bldgx.InputError, match="has the layers"):
        bldgx.count("town.gpkg", zones="town.gpkg", zones_layer="blocks")


def test_zones_may_be_a_spreadsheet_with_geojson_in_a_column():
    shapes = (
        json.dumps(json.dumps(s.__geo_interface__)).replace('\\"', '""')
        for s in placed(HALVES).to_crs(4326)
    )
    Path("zones.csv").write_text(
        "code;geo_shape\n" + "".join(f"0{n};{s}\n" for n, s in enumerate(shapes))
    )
    zones = bldgx.count(placed(TOWN), "a.gpkg", zones="zones.csv").to_geodataframe()
    assert zones[["code", "buildings"]].values.tolist() == [["00", 32], ["01", 32], ["02", 0]]
