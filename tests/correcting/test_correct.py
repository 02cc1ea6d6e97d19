"""Marks on the demo's drawn suburb, whose buildings the model `fast` has found."""

from contextlib import suppress
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import bldgx
from tests.support import (
    CRS,
    assert_tidy,
    on_map,
    read_buildings,
    run_json,
    snapshot,
    write_polygons,
    write_raster,
)


def iou(first, second):
    return first.intersection(second).area / first.union(second).area


def corrected(buildings, suburb, *marks, output="out.gpkg", crs=CRS, **options):
    actions, shapes = zip(*marks, strict=True)
    frame = geopandas.GeoDataFrame({"action": actions}, geometry=list(shapes), crs=CRS).to_crs(crs)
    return bldgx.correct(
        buildings, output, image=suburb, marks=frame, model="fast", overwrite=True, **options
    )


def across(shape, share=0.5, length=0.9):
    """A line over a rectangle, parallel to its short sides, that stops short of its walls."""
    corners = np.array(shape.exterior.coords[:4])
    corners = (
        corners
        if np.hypot(*(corners[1] - corners[0])) > np.hypot(*(corners[2] - corners[1]))
        else np.roll(corners, 1, 0)
    )
    line = shapely.LineString(
        [corners[a] + share * (corners[b] - corners[a]) for a, b in ((0, 1), (3, 2))]
    )
    return shapely.affinity.scale(line, length, length)


@pytest.mark.parametrize("mark", ["centroid", "envelope"])
def test_add_draws_a_missing_building_and_leaves_all_others_alone(found, house, suburb, mark):
    rest = found[found["id"] != house["id"]].reset_index(drop=True)
    after = corrected(
        rest, suburb, ("add", getattr(house.geometry, mark)), crs=4326
    ).to_geodataframe()
    new = after.iloc[-1]
    assert iou(new.geometry, house.geometry) > 0.8
    assert len(new.geometry.exterior.coords) == 5
    assert new.area_m2 == pytest.approx(new.geometry.area, rel=0.01)
    assert new.confidence > 0.8 and np.isnan(new.quality)
    assert after.corrected.tolist() == [False] * len(rest) + [True]
    assert after[:-1].drop(columns="corrected").to_wkb().equals(rest.to_wkb())
    assert_tidy(after)


def test_add_takes_one_house_out_of_an_outline_of_several(found, house, suburb):
    others = found[(found["id"] != house["id"]) & ~found.truncated]
    neighbour = others.geometry[others.distance(house.geometry).idxmin()]
    block = house.geometry.union(neighbour).convex_hull
    layer = geopandas.GeoDataFrame({"ref": [7], "street": ["Elm"]}, geometry=[block], crs=CRS)
    after = corrected(layer, suburb, ("add", house.geometry.centroid)).to_geodataframe()
    assert max(iou(shape, house.geometry) for shape in after.geometry) > 0.75
    assert after.intersection(neighbour).area.max() > 0.95 * neighbour.area
    assert set(after.street) == {"Elm"} and after.ref.is_unique and 7 in set(after.ref)
    assert after.area.sum() == pytest.approx(after.union_all().area)


def test_the_ground_that_is_left_of_an_outline_goes_unless_it_could_be_a_house(house, suburb):
    def outlines_after_a_click(outline):
        layer = geopandas.GeoDataFrame(geometry=[outline], crs=CRS)
        return corrected(layer, suburb, ("add", house.geometry.centroid)).to_geodataframe()

    corners = np.array(house.geometry.exterior.coords[:2])
    along = (corners[1] - corners[0]) / np.hypot(*(corners[1] - corners[0]))
    with_yard = outlines_after_a_click(house.geometry.buffer(2.9, join_style="mitre"))
    assert with_yard.count_coordinates().tolist() == [5]
    assert iou(with_yard.geometry[0], house.geometry) > 0.75
    moved = shapely.affinity.translate(house.geometry, *(3.5 * along))
    assert len(outlines_after_a_click(house.geometry.union(moved).convex_hull)) == 2


def test_a_new_building_shares_the_wall_of_a_neighbour_that_does_not_move(house, suburb):
    line = across(house.geometry, 0.3, 2)
    wing, main = sorted(shapely.ops.split(house.geometry, line).geoms, key=lambda part: part.area)
    layer = geopandas.GeoDataFrame({"corrected": [True]}, geometry=[wing], crs=CRS)
    after = corrected(layer, suburb, ("add", shapely.oriented_envelope(main))).to_geodataframe()
    assert after.geometry[0].equals_exact(wing, 0)
    assert after.geometry[1].intersection(wing).area < 1e-6
    assert after.geometry[1].buffer(1e-6).intersection(wing.boundary).length > 0.7 * line.length / 2


def test_split_then_merge_gives_the_building_back(found, house, suburb, suburb_result):
    with bldgx.Corrector(suburb_result.output, image=suburb, model="fast") as corrector:
        crooked = shapely.affinity.rotate(across(house.geometry, 0.4), 5)
        large, small = corrector.mark("split", crooked).after
        assert small.area / house.geometry.area == pytest.approx(0.4, abs=0.02)
        assert small.area == pytest.approx(small.oriented_envelope.area, rel=1e-4)
        halves = read_buildings(corrector.save("halves.gpkg"))
        edit = corrector.mark("merge", shapely.LineString([large.centroid, small.centroid]))
        whole = read_buildings(corrector.save("whole.gpkg")).set_index("id")
    assert_tidy(halves)
    assert len(halves) == len(found) + 1 == len(whole) + 1
    assert len(edit.before) == 2
    assert iou(whole.geometry[house["id"]], house.geometry) > 0.999
    assert whole.area_m2[house["id"]] == pytest.approx(house.area_m2, rel=1e-3)


def test_marks_that_cannot_be_followed_are_numbered_and_the_rest_are_done(
    found, house, suburb_pixels, here
):
    pixels = suburb_pixels.copy()
    pixels[:, -120:, -120:] = 0
    write_raster("scene.tif", pixels, nodata=0)
    write_polygons("found.gpkg", found.geometry)
    point = house.geometry.centroid
    marks = [
        ("add", on_map(shapely.Point(-9000, 0)), "outside"),
        ("add", on_map(shapely.Point(900, 900)), "gap"),
        ("paint", point, "not an action"),
        ("split", point, "takes a line"),
        ("add", None, "not nothing"),
        ("merge", across(house.geometry), "fewer than two"),
        (" Remove", point, None),
        ("remove", point, "no building"),
    ]
    actions, shapes, reasons = zip(*marks, strict=True)
    write_polygons("marks.geojson", shapes, ACTION=actions)
    before = snapshot(here)
    result = run_json(
        "correct",
        "found.gpkg",
        "--image",
        "scene.tif",
        "--marks",
        "marks.geojson",
        "--model",
        "fast",
    )
    assert [mark["number"] for mark in result["failed"]] == [1, 2, 3, 4, 5, 6, 8]
    assert all(reasons[mark["number"] - 1] in mark["reason"] for mark in result["failed"])
    assert (result["output"], result["buildings"]) == ("found_corrected.gpkg", len(found) - 1)
    assert before.items() <= snapshot(here).items()


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.fgb"])
def test_anyone_s_polygons_keep_their_vertices_types_and_order(found, house, suburb, name):
    layer = geopandas.GeoDataFrame(geometry=found.geometry.reverse().to_crs(4326))
    layer["storeys"] = layer.index.astype("Int64").where(layer.index % 2 == 0)
    layer["confidence"] = "high"
    layer.to_parquet(name) if name.endswith("parquet") else layer.to_file(name)
    result = corrected(
        name, suburb, ("split", across(house.geometry)), output=f"out{Path(name).suffix}"
    )
    read = geopandas.read_parquet if name.endswith("parquet") else geopandas.read_file
    before, after = read(name), result.to_geodataframe()
    same = ~after.corrected[: len(before)].astype(bool)
    assert same.sum() == len(before) - 1 == len(after) - 2
    assert after[: len(before)][same][before.columns].to_wkb().equals(before[same].to_wkb())
    if not name.endswith("parquet"):
        assert (
            pyogrio.read_info(result.output, 0)["dtypes"][0] == pyogrio.read_info(name)["dtypes"][0]
        )


def test_marks_may_come_in_a_layer_for_each_geometry_type(found, house, suburb, suburb_result):
    other = found.geometry[found["id"] != house["id"]].iloc[0]
    write_polygons("marks.gpkg", [other.point_on_surface()], layer="points", action=["remove"])
    write_polygons("marks.gpkg", [across(house.geometry)], layer="lines", action=["split"])
    result = bldgx.correct(
        suburb_result.output, "out.gpkg", image=suburb, marks="marks.gpkg", model="fast"
    )
    assert (result.followed, result.buildings) == (2, len(found))
    with pytest.raises(bldgx.InputError, match="also an input"):
        bldgx.correct("out.gpkg", "out.gpkg", image=suburb, marks="marks.gpkg", overwrite=True)
    with pytest.raises(bldgx.InputError, match="no field action"):
        bldgx.correct("out.gpkg", image=suburb, marks="out.gpkg")


places = st.tuples(st.floats(0, 330), st.floats(0, 330))
sizes = st.tuples(st.floats(-60, 60), st.floats(-60, 60))


@settings(max_examples=5)
@given(
    st.lists(
        st.tuples(st.sampled_from(["add", "box", "remove", "split", "merge"]), places, sizes),
        min_size=12,
        max_size=12,
    )
)
def test_no_marks_leave_an_overlap_or_an_invalid_outline(found, suburb, marks):
    with bldgx.Corrector(found, image=suburb, model="fast") as corrector:
        for action, (x, y), (right, down) in marks:
            line = on_map(shapely.LineString([(x, y), (x + right, y + down)]))
            shape = {"box": line.envelope, "split": line, "merge": line}.get(action, line.centroid)
            with suppress(bldgx.InputError):
                corrector.mark(action.replace("box", "add"), shape)
        after = read_buildings(corrector.save("out.gpkg", overwrite=True))
    assert_tidy(after)
    # An outline that is not corrected is as it was, or is what an add has left of one.
    left = after[~after.corrected & ~after.geometry.to_wkb().isin(found.geometry.to_wkb())]
    assert left.quality.isna().all() and left.within(found.union_all().buffer(0.01)).all()


def test_a_mark_leaves_the_other_parts_of_a_multipolygon_and_cuts_through_a_hole(house, suburb):
    shed = shapely.affinity.translate(house.geometry, 60)
    holed = house.geometry - house.geometry.centroid.buffer(0.5)
    layer = geopandas.GeoSeries([shapely.MultiPolygon([holed, shed])], crs=CRS)
    (left,) = corrected(layer, suburb, ("remove", shed.centroid)).to_geodataframe().geometry
    assert left.equals(holed)
    short = shapely.ops.substring(across(house.geometry), 0, 0.4, normalized=True)
    first, second = corrected(layer, suburb, ("split", short)).to_geodataframe().geometry
    assert first.covers(shed) and second.area == pytest.approx(holed.area / 2, rel=0.05)
