import itertools
import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import affinity

import bldgx
from tests.support import (
    CRS,
    ORIGIN,
    TRANSFORM,
    blurred,
    on_map,
    read_buildings,
    run_json,
    write_polygons,
    write_raster,
)


def houses(seed=0, across=12):
    """Houses of many sizes and directions, on plots of 40 m."""
    random = np.random.default_rng(seed)
    shapes = []
    for column, row in itertools.product(range(across), repeat=2):
        x, y = (
            np.array(ORIGIN) + np.array([column, -row]) * 40 + (20, -20) + random.uniform(-5, 5, 2)
        )
        width, depth = random.uniform(4, 8, 2)
        shapes.append(
            affinity.rotate(
                shapely.box(x - width, y - depth, x + width, y + depth), random.uniform(0, 90)
            )
        )
    return geopandas.GeoSeries(shapes, crs=CRS)


def plot(x, y, width=10, depth=10):
    return shapely.box(ORIGIN[0] + x, ORIGIN[1] - y - depth, ORIGIN[0] + x + width, ORIGIN[1] - y)


def register(shapes, path="before.gpkg", crs=CRS):
    shapes = geopandas.GeoSeries(list(shapes), crs=CRS).to_crs(crs)
    return write_polygons(path, shapes, crs, id=[f"r{n}" for n in range(len(shapes))])


def probabilities(shapes, doubtful=(), gap=None):
    """A raster of ours, 120 m a side."""
    in_pixels = [on_map(shape, ~TRANSFORM) for shape in (*shapes, *doubtful)]
    plane = blurred(in_pixels[: len(shapes)], (400, 400))
    if doubtful:
        plane += 0.4 * blurred(in_pixels[len(shapes) :], (400, 400))
    if gap:
        plane[gap] = np.nan
    return write_raster("now.tif", plane)


def by_id(result):
    frame = result.to_geodataframe()[["register_id", "status", "detail"]].fillna("")
    return {row.register_id: f"{row.status} {row.detail}".strip() for row in frame.itertuples()}


def test_each_kind_of_change_gets_its_status():
    terrace = [plot(x, 60, 6) for x in range(0, 30, 6)]
    before = [
        plot(0, 0),
        plot(20, 0),
        plot(40, 0),
        plot(60, 0, 20),
        plot(0, 30, 16, 6),
        plot(0, 60, 30),
        plot(400, 0),
    ]
    now = [plot(0.4, 0.4), plot(40, 0, 16), plot(60, 0), plot(0, 30, 6, 16), *terrace, plot(60, 60)]
    result = bldgx.compare(write_polygons("now.gpkg", now), register(before), align="none")
    assert by_id(result) == {
        "r0": "same",
        "r1": "gone",
        "r2": "changed grown",
        "r3": "changed shrunk",
        "r4": "changed rebuilt",
        "r5": "same",
        "r6": "unseen outside",
        "": "new",
    }
    assert (result.new, result.gone, result.changed, result.same, result.unseen) == (1, 1, 3, 2, 1)
    grown = result.to_geodataframe().set_index("register_id").loc["r2"]
    assert (grown.area_now_m2, grown.area_before_m2) == pytest.approx((160, 100))
    with closing(sqlite3.connect("now_changes.gpkg")) as database:
        assert (
            'attr="status"' in database.execute("SELECT styleQML FROM layer_styles").fetchone()[0]
        )


def test_a_terrace_keeps_all_its_ids():
    before = register(plot(x, 0, 6) for x in range(0, 18, 6))
    assert by_id(bldgx.compare(plot(0, 0, 18), before, align="none")) == {"r0;r1;r2": "same"}


def test_gone_needs_open_ground_in_full_view():
    standing = [plot(10, 10), plot(114, 10), plot(114, 40), plot(70, 70)]
    before = [
        plot(10, 10),
        plot(30, 10),
        plot(50, 10),
        plot(114, 10),
        plot(10, 100),
        plot(140, 10),
        plot(40, 85),
    ]
    now = probabilities(standing, doubtful=[plot(50, 10)], gap=np.s_[300:, :200])
    result = bldgx.compare(now, register(before), align="none")
    found = by_id(result)
    assert [found[f"r{n}"] for n in range(7)] == [
        "same",
        "gone",
        "unseen uncertain",
        "unseen cut",
        "unseen outside",
        "unseen outside",
        "unseen cut",
    ]
    assert (result.new, result.unseen) == (1, 6)


def test_new_needs_open_ground_before():
    before = Path(probabilities([plot(10, 10)], doubtful=[plot(40, 10)])).rename("before.tif")
    result = bldgx.compare(probabilities([plot(10, 10), plot(40, 10), plot(70, 10)]), before)
    assert (result.same, result.unseen, result.new) == (1, 1, 1)
    assert result.offset_m == (0, 0)
    assert "Too few buildings" in result.warnings[-1]


def test_two_flights_can_tell_that_a_cut_building_is_new():
    before = Path(probabilities([plot(10, 10)])).rename("before.tif")
    now = probabilities([plot(10, 10), plot(112, 10), plot(118.5, 40)])
    rows = bldgx.compare(now, before).to_geodataframe().query("detail == 'cut'")
    assert rows.sort_values("area_now_m2").status.tolist() == ["unseen", "new"]


@settings(max_examples=8)
@given(
    seed=st.integers(0, 99),
    east=st.floats(-8, 8),
    north=st.floats(-8, 8),
    drift=st.floats(0, 6),
    crs=st.sampled_from([CRS, "EPSG:4326", "EPSG:3857"]),
)
def test_a_drifting_shift_is_undone(seed, east, north, drift, crs):
    town = houses(seed)
    moved = town.transform(
        lambda xy: xy - (east, north) - (xy[:, :1] - ORIGIN[0] - 240) / 480 * (drift, 0)
    )
    Path("before.gpkg").unlink(missing_ok=True)
    before = register(moved.drop([20, 70]), crs=crs)
    untouched = Path(before).read_bytes()
    result = bldgx.compare(town.drop([33, 50, 99]), before, overwrite=True)
    assert result.offset_m == pytest.approx((east, north), abs=0.3)
    assert (result.new, result.gone, result.changed, result.same) == (2, 3, 0, 139)
    gone = result.to_geodataframe().query("status == 'gone'").union_all()
    assert gone.hausdorff_distance(town[[33, 50, 99]].union_all()) < 0.6
    assert Path(before).read_bytes() == untouched


def test_sides_in_degrees_are_measured_in_metres():
    result = bldgx.compare(houses().to_crs(4326), houses().translate(3, -4).to_crs(4326))
    frame = result.to_geodataframe()
    assert result.offset_m == pytest.approx((-3, 4), abs=0.1)
    assert frame.crs.to_epsg() == 4326
    assert frame.area_now_m2.sum() == pytest.approx(houses().area.sum(), rel=0.002)


def test_unrelated_buildings_are_not_aligned():
    random = np.random.default_rng(1)
    scattered = [plot(x, y, 9, 7) for x, y in random.uniform(0, 480, (140, 2))]
    result = bldgx.compare(houses(), register(scattered))
    assert result.offset_m == (0, 0)


def test_imagery_is_predicted_once_and_compared(suburb, suburb_result, monkeypatch):
    known = read_buildings(suburb_result).query("area_m2 > 90 and not truncated").geometry
    before = register(read_buildings(suburb_result).geometry.drop(known.index[:3]).translate(2, 3))
    with monkeypatch.context() as patch:
        patch.setattr("bldgx.changes.rows.link", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bldgx.compare(suburb, before, "c.gpkg", model="fast")
    assert not Path("c.gpkg").exists()
    monkeypatch.setattr("bldgx.inference.block.BlockJob.run", None)
    result = bldgx.compare(suburb, before, "c.gpkg", model="fast")
    assert (result.new, result.gone, result.changed) == (3, 0, 0)
    assert result.offset_m == pytest.approx((-2, -3), abs=0.15)
    assert sorted(path.name for path in Path().iterdir()) == ["before.gpkg", "c.gpkg"]


def test_osm_holds_the_new_buildings_where_the_register_would_have_them():
    added = [plot(500, 0), plot(510, 0), plot(500, 40, 30, 30) - plot(510, 50)]
    now = geopandas.GeoSeries([*houses(), *added], crs=CRS)
    bldgx.compare(now, register(houses().translate(4, 0)), "new.osm")
    root = ElementTree.parse("new.osm").getroot()
    assert root.get("upload") == "never"
    assert [len(root.findall(kind)) for kind in ("node", "way", "relation")] == [14, 4, 1]
    assert all(int(element.get("id")) < 0 for element in root)
    moved = geopandas.GeoSeries(added, crs=CRS).translate(4, 0)
    back = bldgx.compare(moved, "new.osm", "back.gpkg", align="none").to_geodataframe()
    assert set(back.register_id) == {"way/-1", "way/-2", "relation/-1"}
    assert back.confidence.min() > 0.95


def test_only_the_scene_s_part_of_a_register_is_read():
    far = houses().translate(50_000, 0)
    before = register([*houses(), *far], "before.parquet", "EPSG:4326")
    result = bldgx.compare(houses(), before)
    assert (result.same, result.unseen, result.gone) == (144, 0, 0)


def test_area_size_and_id_options():
    before = write_polygons(
        "b.gpkg", [plot(0, 0), plot(20, 0, 4, 4), plot(60, 0)], plate=[7.0, None, 9.0]
    )
    result = bldgx.compare(
        geopandas.GeoSeries([plot(0, 20)], crs=CRS),
        before,
        aoi=plot(-5, -5, 40, 40),
        min_area=20,
        id_field="plate",
    )
    assert by_id(result) == {"7": "gone", "": "new"}


def test_an_unmapped_place_is_all_new():
    around = register([plot(-3000, -3000), plot(3000, 3000)])
    assert bldgx.compare(houses(across=2), around).new == 4


@pytest.mark.parametrize(
    ("shapes", "crs", "message"),
    [
        (houses().translate(9000, 0), CRS, "do not overlap"),
        (houses().to_crs(3035), None, "no usable CRS"),
    ],
)
def test_sides_that_do_not_go_together_are_refused_before_predicting(
    suburb, red_roofs, shapes, crs, message
):
    before = write_polygons("b.shp", shapes.set_crs(None, allow_override=True), crs)
    for now in (suburb, houses()):
        with pytest.raises(bldgx.InputError, match=message):
            bldgx.compare(now, before, "c.gpkg")
    assert not red_roofs.tiles
    assert not list(Path().glob("*c.gpkg*"))


def test_the_command_prints_counts_and_keeps_what_exists():
    now, before = write_polygons("now.gpkg", houses()), register(houses()[1:].translate(0, 5))
    printed = run_json("compare", now, before, "-o", "c.gpkg")
    assert (printed["new"], printed["same"]) == (1, 143)
    assert printed["offset_m"] == pytest.approx([0, -5], abs=0.1)
    with pytest.raises(bldgx.InputError, match="`overwrite=True`"):
        bldgx.compare(now, before, "c.gpkg")
    with pytest.raises(bldgx.InputError, match="also an input"):
        bldgx.compare(now, before, before, overwrite=True)
