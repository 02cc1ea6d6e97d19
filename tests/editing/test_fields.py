"""Ids, the fields that bldgx wrote, and the Z and M values of edited outlines."""

import re
import uuid

import geopandas
import numpy as np
import pyarrow
import pyogrio
import pytest
import shapely

import bldgx
from tests.editing.town import HOUSES, NEW, NOW, across, corrected, heights, house, placed, updated
from tests.support import CRS, ORIGIN, write_polygons

SUFFIXES = [".gpkg", ".geojson", ".shp", ".parquet"]


@pytest.mark.parametrize(
    ("ids", "wanted"),
    [
        ([f"MN-{n:05}" for n in range(511, 519)], "MN-00519"),
        ([f"{'AB'[n // 4]}/{n + 92 * (n < 4)}/x" for n in range(8)], "B/8/x"),
        ([f"0363{n:012}" for n in range(8)], "0363000000000008"),
        ([f"G{n}" for n in range(92, 100)], "G100"),
        (np.arange(8) * 3.0, "22.0"),
        ([f"{{{uuid.UUID(int=2**127 + 10 + n)}}}".upper() for n in range(8)], r"\{[0-9A-F-]{36}\}"),
        ([f"way/{n}" for n in range(8)], "[0-9a-f]{16}"),
    ],
)
def test_a_new_id_follows_the_register_s_pattern(ids, wanted):
    after = updated(write_polygons("register.gpkg", HOUSES, bldg_id=ids)).to_geodataframe()
    assert re.fullmatch(wanted, str(after.bldg_id.iloc[-1])) and after.bldg_id.is_unique


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".fgb"])
@pytest.mark.parametrize("pattern", [int, "B{:02}".format])
def test_the_id_of_a_removed_building_is_never_given_again(suffix, pattern):
    register = write_polygons(f"register{suffix}", HOUSES, bldg_id=list(map(pattern, range(8))))
    first = updated(register, HOUSES[:-1], f"first{suffix}").output
    second = updated(first, HOUSES[1:-1], "second.gpkg").output
    assert updated(second, [*HOUSES[1:-1], NEW]).to_geodataframe().bldg_id.iloc[-1] == pattern(8)


def test_a_field_that_may_be_another_table_s_key_gets_a_value_only_if_it_is_named():
    register = write_polygons("register.gpkg", HOUSES, parcel_id=range(50, 58), id=[1] * 8)
    result = updated(register)
    assert result.to_geodataframe()[["parcel_id", "id"]].iloc[-1].isna().all()
    assert "name it with --id-field" in result.warnings[-1]
    named = updated(register, output="named.gpkg", id_field="parcel_id").to_geodataframe()
    assert named.parcel_id.iloc[-1] == 58


@pytest.mark.parametrize(("name", "options"), [("a.gpkg", {"FID": "OBJECTID"}), ("a.shp", {})])
def test_the_building_s_id_is_given_beside_the_counter_of_a_database(name, options):
    columns = {"OBJECTID": range(1, 9), "bldg_id": [f"B{n}" for n in range(8)]}
    geopandas.GeoDataFrame(columns, geometry=HOUSES, crs=CRS).to_file(name, **options)
    assert updated(name).to_geodataframe().bldg_id.iloc[-1] == "B8"


def test_an_id_that_does_not_fit_its_field_is_not_cut():
    field = pyarrow.field("bldg_id", "string", metadata={"GDAL:OGR:width": "3"})
    columns = [[f"G{n}" for n in range(92, 100)], list(shapely.to_wkb(HOUSES))]
    table = pyarrow.table(columns, schema=pyarrow.schema([field, ("shape", "binary")]))
    for name in ("register.shp", "register.gpkg"):
        pyogrio.write_arrow(table, name, geometry_name="shape", geometry_type="Polygon", crs=CRS)
        assert "too narrow for G100" in updated(name).unsettled[0].reason


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_part_shares_its_parcel_but_none_of_its_building_s_ids(suffix):
    columns = {"OBJECTID": range(1, 9), "GlobalID": list("abcdefgh"), "parcel_id": range(50, 58)}
    register = write_polygons(f"register{suffix}", HOUSES, **columns)
    part = corrected(register, ("split", across(HOUSES[2]))).to_geodataframe().iloc[-1:]
    assert (
        part[["OBJECTID", "parcel_id"]].values.tolist() == [[9, 52]] and part.GlobalID.isna().all()
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_user_s_fields_stay_and_ours_stay_true(suffix):
    theirs = {"area_m2": 100.0, "height_m": 11.5}
    register = write_polygons(
        f"register{suffix}", HOUSES, **{n: [v] * 8 for n, v in theirs.items()}
    )
    first = bldgx.measure(register, f"first{suffix}").output
    second = bldgx.measure(first, f"second{suffix}", reading=heights()).output
    third = bldgx.measure(second, f"third{suffix}", reading=heights("west.tif", 8, 150)).output
    after = updated(third, output="out.gpkg").to_geodataframe()
    assert after[list(theirs)][:-1].drop_duplicates().to_dict("records") == [theirs]
    assert after.bldgx_area_m2.tolist() == pytest.approx(after.area / 0.9996**2, rel=1e-4)
    assert after.bldgx_height_m[:-1].tolist() == [8, 8, 6, 6, 8, 8, 6]
    assert after.volume_m3[0] == pytest.approx(8 * NOW[0].area, rel=0.01)
    assert after[["bldgx_height_m", "volume_m3"]].iloc[-1].isna().all()


def test_fields_of_our_names_are_ours_only_if_they_hold_our_figures():
    theirs = {"area_m2": [108.0] * 8, "perimeter_m": [42.0] * 8, "orientation_deg": [0.0] * 8}
    assert updated(write_polygons("a.gpkg", HOUSES, **theirs)).to_geodataframe().area_m2[0] == 108
    bldgx.measure(placed(HOUSES), "b.gpkg").to_geodataframe().to_file("resaved.gpkg")
    after = updated("resaved.gpkg", output="b2.gpkg").to_geodataframe()
    assert after.area_m2[0] == pytest.approx(NOW[0].area, rel=1e-3)


def test_heights_survive_a_split_and_a_merge():
    pair = [house(0), shapely.affinity.translate(house(0), 12)]
    low = bldgx.measure(placed([*pair, house(2)]), "low.gpkg", reading=heights(metres=3)).output
    tall = bldgx.measure(low, "tall.gpkg", reading=heights("west.tif", 9, 73)).output
    line = shapely.LineString([shape.centroid for shape in pair])
    after = corrected(tall, ("split", across(house(2))), ("merge", line)).to_geodataframe()
    assert after.height_m[1:].tolist() == [3, 3]
    assert after.volume_m3.tolist() == pytest.approx([108 * 12, 72 * 3, 36 * 3], rel=0.01)
    assert after.height_max_m[0] == 9


def on_a_slope(shape):
    corners = (
        f"{x} {y} {20 + (x - ORIGIN[0]) / 2} {ORIGIN[1] - y}" for x, y in shape.exterior.coords
    )
    return shapely.from_wkt(f"POLYGON ZM (({', '.join(corners)}))")


@pytest.mark.filterwarnings("ignore:Measured")
@pytest.mark.parametrize(
    ("first", "second"), [(".gpkg", ".gpkg"), (".shp", ".shp"), (".gpkg", ".shp"), (".shp", ".fgb")]
)
def test_z_and_m_survive_a_split(first, second):
    table = pyarrow.table(
        {"shape": list(shapely.to_wkb(list(map(on_a_slope, HOUSES)), flavor="iso"))}
    )
    options = {"geometry_name": "shape", "geometry_type": "Measured 3D Polygon", "crs": CRS}
    pyogrio.write_arrow(table, f"register{first}", **options)
    output = corrected(
        f"register{first}", ("split", across(HOUSES[2])), output=f"out{second}"
    ).output
    shapes = shapely.from_wkb(pyogrio.read_arrow(output)[1].columns[-1].to_pylist())
    x, y, z, m = shapely.get_coordinates(shapes, include_z=True, include_m=True).T
    assert len(shapes) == 9
    assert z == pytest.approx(20 + (x - ORIGIN[0]) / 2, abs=1e-3) and m == pytest.approx(
        ORIGIN[1] - y, abs=1e-3
    )


def test_a_3d_model_is_not_flattened():
    solids = [
        shapely.MultiPolygon(shapely.force_3d([shape, shape], [0, 5]).tolist()) for shape in HOUSES
    ]
    geopandas.GeoSeries(solids, crs=CRS).to_file("register.gpkg")
    result = updated("register.gpkg")
    assert (result.changed, result.removed) == (0, 1) and "3D model" in result.unsettled[0].reason
