"""An update edits only the part that has changed, and the list of changes says what that is."""

from pathlib import Path

import geopandas
import numpy as np
import pandas
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity, box

import bldgx
from tests.footprints.test_guides import placed, village, wall_at, write_seen
from tests.support import CRS, ORIGIN, run_json, write_polygons

# It has a bay window, and a vertex in the middle of a straight wall.
HOUSE = shapely.Polygon(
    [(0, 0), (4, 0), (4.4, -0.6), (6, -0.6), (6.4, 0), (12, 0), (12, 9), (5, 9), (0, 9)]
)


def on_site(shape, turn=0):
    return affinity.translate(affinity.rotate(shape, turn, (0, 0)), *ORIGIN)


def register_of(*shapes, crs=CRS):
    columns = {"bldg_id": [f"B{n}" for n in range(len(shapes))], "owner": "Ada"}
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=CRS).to_crs(crs)


def decided(now, register, decision="accept"):
    now = geopandas.GeoSeries(now, crs=CRS)
    rows = bldgx.compare(now, register, "c.gpkg", align="none", overwrite=True).to_geodataframe()
    rows["decision"] = np.where(rows.status == "same", None, decision)
    result = bldgx.update(register, rows, "new.gpkg", overwrite=True)
    return rows, result, result.to_geodataframe()


def vertices(shape):
    return set(map(tuple, shapely.get_coordinates(shape)))


def roughly(shape, seed):
    """Return the shape as a model would draw it: a little turned, and a little off."""
    random = np.random.default_rng(seed)
    return affinity.translate(
        affinity.rotate(shape, random.uniform(-3, 3)), *random.uniform(-0.3, 0.3, 2)
    )


@given(
    seed=st.integers(0, 10**6),
    turn=st.floats(0, 90),
    length=st.floats(6, 12),
    width=st.sampled_from([6, 9]),
    crs=st.sampled_from([CRS, 4326, 3857]),
)
def test_an_extension_is_squared_and_every_other_vertex_stays(seed, turn, length, width, crs):
    wing = box(12, 0, 12 + length, width)
    register = register_of(on_site(HOUSE, turn), crs=crs)
    rows, result, after = decided([roughly(on_site(box(0, 0, 12, 9) | wing, turn), seed)], register)
    assert (list(rows.detail), result.changed, result.added) == (["grown"], 1, 0)
    kept = vertices(register.geometry[0]) & vertices(after.geometry[0])
    assert len(kept) >= len(vertices(HOUSE)) - 2
    new = affinity.rotate(
        affinity.translate(after.to_crs(CRS).geometry[0], *-np.array(ORIGIN)), -turn, (0, 0)
    )
    added = new - HOUSE.buffer(0.01, join_style="mitre")
    assert not new.interiors
    assert added.area == pytest.approx(added.envelope.area, rel=0.08)
    assert (added & wing).area / (added | wing).area > 0.75
    assert rows.added_m2[0] == pytest.approx(new.area - HOUSE.area, rel=0.01)
    sides = np.diff(shapely.get_coordinates(new.exterior), axis=0)
    assert np.hypot(*sides.T).min() > 0.3


@given(seed=st.integers(0, 10**6), turn=st.floats(0, 90), width=st.sampled_from([6, 9]))
def test_a_lost_wing_takes_nothing_else_away(seed, turn, width):
    register = register_of(on_site(HOUSE | box(12, 0, 20, width), turn))
    rows, _, after = decided([roughly(on_site(box(0, 0, 12, 9), turn), seed)], register)
    assert list(rows.detail) == ["shrunk"]
    assert len(vertices(on_site(HOUSE, turn)) & vertices(after.geometry[0])) >= 7
    assert after.geometry[0].hausdorff_distance(on_site(HOUSE, turn)) < 0.7
    assert rows.removed_m2[0] == pytest.approx(register.area[0] - after.area[0], rel=0.01)


def test_a_spike_in_the_register_does_not_stop_an_extension():
    spiky = shapely.Polygon([(0, 0), (12, 0), (19, 0), (12, 1e-9), (12, 9), (0, 9)])
    _, result, after = decided([on_site(box(0, -0.2, 20, 9), 20)], register_of(on_site(spiky, 20)))
    assert (result.changed, after.area[0]) == (1, pytest.approx(180, abs=3))


def test_a_round_part_keeps_its_shape_and_a_smaller_one_is_added_too():
    apse, porch = shapely.Point(12, 4.5).buffer(4.5), box(-4.2, 2, 0, 6)
    whole = on_site(box(0, 0, 12, 9) | apse | porch | box(2, 9, 12, 17), 30)
    _, _, after = decided([whole], register_of(on_site(box(0, 0, 12, 9), 30)))
    assert after.geometry[0].hausdorff_distance(whole) < 0.4


def test_a_part_that_cannot_be_placed_does_not_hold_up_the_others():
    terrace = [on_site(box(x, 0, x + 8, 9)) for x in (0, 8, 16)]
    shared, own = on_site(box(3, 9, 13, 16)), on_site(box(17, -8, 24, 0))
    _, result, after = decided([shapely.union_all([*terrace, shared, own])], register_of(*terrace))
    assert list(after.area.round()) == [72, 72, 128]
    assert ["more than one" in left.reason for left in result.unsettled] == [True]


def test_between_two_editions_of_a_register_a_small_part_counts():
    houses = [on_site(box(x, 0, x + 20, 15)) for x in range(0, 300, 30)]
    edition = register_of(houses[0] | on_site(box(0, 15, 4, 18)), *houses[1:])
    rows = bldgx.compare(edition, register_of(*houses), "c.gpkg").to_geodataframe()
    assert list(rows[rows.status != "same"].added_m2) == pytest.approx([12], abs=0.2)


def test_a_record_does_not_live_on_as_a_stub():
    register = register_of(on_site(box(0, 0, 30, 10)))
    rows, result, after = decided([on_site(box(0, 0, 4, 4))], register)
    assert ["set status to gone" in left.reason for left in result.unsettled] == [True]
    assert after.geometry[0].equals(register.geometry[0])
    assert bldgx.update(register, rows.assign(status="gone"), "without.gpkg").removed == 1


def test_separate_makes_the_part_a_building_without_the_owner():
    now = [on_site(box(0, 0, 21, 9))]
    _, result, after = decided(now, register := register_of(on_site(HOUSE)), "separate")
    assert (result.added, result.changed) == (1, 0)
    assert after.geometry[0].equals(register.geometry[0])
    assert after.geometry[1].hausdorff_distance(on_site(box(12, 0, 21, 9))) < 0.05
    assert (list(after.bldg_id), list(after.owner.isna())) == (["B0", "B1"], [False, True])


def test_separate_needs_an_added_part():
    register = register_of(on_site(box(0, 0, 21, 9)))
    _, result, after = decided([on_site(box(0, 0, 12, 9))], register, "separate")
    assert [left.reason for left in result.unsettled] == ["it has no added part to separate"]
    assert after.geometry[0].equals(register.geometry[0])


def test_a_house_that_became_two_stays_one_record():
    now = [on_site(box(0, -8, 6, 9)), on_site(box(14, -8, 20, 9))]
    rows, _, after = decided(now, register_of(on_site(box(0, 0, 20, 9))))
    assert list(rows.detail) == ["rebuilt"]
    assert list(after.owner.isna()) == [False, True]


def test_an_extension_gives_way_to_a_neighbour_that_keeps_its_walls():
    neighbour = on_site(box(19, -12, 30, 4))
    now = [on_site(box(0, 0, 20, 9)), neighbour - on_site(box(0, 0, 20, 9))]
    _, _, after = decided(now, register_of(on_site(HOUSE), neighbour))
    assert after.geometry[1].equals(neighbour)
    assert after.geometry[0].intersection(neighbour).area < 1e-6
    assert after.geometry[0].area > HOUSE.area + 60


def test_a_new_house_behind_a_wall_is_new_and_one_without_is_an_extension():
    houses = village(1)[:30]
    old, new = (
        [box(x, 110, x + 10, 118) for x in (10, 60)],
        [box(x, 110, x + 9, 118) for x in (20, 70)],
    )
    write_seen([*houses, *old, *new], [wall_at(20, 110, 118)])
    rows = bldgx.compare("seen.tif", register_of(*placed([*houses, *old]))).to_geodataframe()
    flags = rows[rows.status != "same"].sort_values("status")
    assert flags[["status", "register_id"]].fillna("").values.tolist() == [
        ["changed", "B31"],
        ["new", ""],
    ]
    assert list(flags.added_m2) == pytest.approx([72, 72], rel=0.15)
    assert flags.confidence.min() > 0.8
    assert (rows.status == "same").sum() == 31


def test_the_list_has_each_change_with_its_areas_its_record_and_its_parcel():
    kept, gone, new = (on_site(box(x, 30, x + 10, 40)) for x in (0, 30, 60))
    write_polygons("now.gpkg", [on_site(box(0, 0, 20, 9)), kept, new])
    register_of(on_site(box(0, 0, 12, 9)), kept, gone).assign(owner="=1+1").to_file("r.gpkg")
    plots = [on_site(box(left, -9, right, 50)) for left, right in ((-5, 12), (12, 50))]
    write_polygons("plots.shp", geopandas.GeoSeries(plots, crs=CRS).to_crs(4326), 4326, nr=[7, 8])
    options = ["--align", "none", "--zones", "plots.shp", "-o", "changes.csv"]
    assert run_json("compare", "now.gpkg", "r.gpkg", *options)["same"] == 1
    listed = pandas.read_csv("changes.csv").sort_values("status").astype(object).fillna(-1)
    columns = ["status", "added_m2", "removed_m2", "bldg_id", "owner", "zone_nr"]
    assert listed[columns].values.tolist() == [
        ["changed", 72, 0, "B0", "'=1+1", 8],
        ["gone", 0, 100, "B2", "'=1+1", 8],
        ["new", 100, 0, -1, -1, -1],
    ]
    assert new.contains(shapely.Point(listed.x.iloc[2], listed.y.iloc[2]))


def test_the_list_of_no_changes_has_its_header():
    bldgx.compare(register_of(on_site(HOUSE)), register_of(on_site(HOUSE)), "none.csv")
    assert Path("none.csv").read_text("utf-8-sig").startswith('"status","detail"')
    assert pandas.read_csv("none.csv").empty
