"""GeoJSON, Shapefiles and Parquet are edited as a copy, and converted without a loss."""

import datetime
import json
import shutil
import struct
from pathlib import Path

import geopandas
import pandas
import pyarrow
import pyogrio
import pytest
import shapely
from pyarrow import parquet

import bldgx
from tests.editing import town
from tests.editing.town import HOUSES, NEW, NOW, collection, features, placed, updated
from tests.support import CRS, write_polygons

FRAME = geopandas.GeoDataFrame(geometry=HOUSES, crs=CRS)


def test_the_text_of_geojson_is_kept_to_the_byte():
    rows = [{"id": 500 + n, "properties": {"id": f"B{n}", "area": 1.5}} for n in range(8)]
    path = Path(collection(rows, members={"licence": "ODbL"}, indent=3))
    path.write_bytes(
        b"\xef\xbb\xbf" + path.read_bytes().replace(b"1.5", b"1.50").replace(b"\n", b"\r\n")
    )
    before, after = path.read_bytes(), updated(path, [*HOUSES, NEW]).output.read_bytes()
    end = before.rindex(b"\r\n   ]")
    assert after.startswith(before[:end]) and after.endswith(before[end:])
    assert (features("out.geojson")[-1]["id"], features("out.geojson")[-1]["properties"]) == (
        508,
        {"id": "B8", "area": None},
    )


def test_the_boxes_and_counts_of_geojson_stay_true():
    rows = [{"bbox": shape.bounds, "properties": None} for shape in HOUSES]
    members = {"bbox": shapely.total_bounds(HOUSES).tolist(), "numberMatched": 8}
    output = updated(collection(rows, members=members), NOW[:-1]).output
    after = json.loads(output.read_bytes())
    assert after["features"][0]["bbox"] == pytest.approx(NOW[0].bounds, abs=0.01)
    assert after["bbox"][3] == pytest.approx(NOW[0].bounds[3], abs=0.01)
    assert after["numberMatched"] == bldgx.count(output).buildings == 7


def in_code_page(encoding, language=0, **columns):
    FRAME.assign(**columns).to_file("register.shp", encoding=encoding)
    Path("register.cpg").unlink()
    table = Path("register.dbf").read_bytes()
    Path("register.dbf").write_bytes(table[:29] + bytes([language]) + table[30:])
    return "register.shp"


def test_text_in_no_declared_encoding_is_copied_as_bytes_or_refused():
    register = in_code_page("cp1251", bldg_id=[f"ЖД-{n:03}" for n in range(8)], тип="Жилой")
    assert bldgx.count(register).buildings == 8
    copied = geopandas.read_file(bldgx.measure(register, "copy.shp").output, encoding="cp1251")
    assert set(copied["тип"]) == {"Жилой"}
    for refused in (lambda: bldgx.measure(register), lambda: updated(register)):
        with pytest.raises(bldgx.InputError, match="`encoding`"):
            refused()
    assert set(bldgx.measure(register, encoding="cp1251").to_geodataframe()["тип"]) == {"Жилой"}
    after = geopandas.read_file(updated(register, encoding="cp1251").output)
    assert after.bldg_id.tolist()[-2:] == ["ЖД-006", "ЖД-008"]
    with pytest.raises(bldgx.InputError, match="is unknown"):
        bldgx.count(register, encoding="cyrillic-ish")


@pytest.mark.parametrize(
    ("encoding", "language", "text"),
    [("cp1252", 0x57, "d\u2019œuvre €"), ("cp1251", 0xC9, "Жилой"), ("utf-8", 0, "Süd")],
)
def test_a_declared_code_page_and_plain_utf8_need_no_option(encoding, language, text):
    result = bldgx.measure(in_code_page(encoding, language, use=text))
    assert set(result.to_geodataframe().use) == {text}


@pytest.mark.parametrize("name", ["a.csv", "a.geojson", "a.gpkg"])
def test_other_formats_take_an_encoding_too(name):
    FRAME.assign(use="Caf__").to_crs(4326).to_file(
        name, **{"GEOMETRY": "AS_WKT"} if "csv" in name else {}
    )
    Path(name).write_bytes(Path(name).read_bytes().replace(b"Caf__", "Café€".encode("cp1252")))
    with pytest.raises(bldgx.InputError, match="`encoding`"):
        bldgx.measure(name, "out.parquet")
    assert set(bldgx.measure(name, "out.parquet", encoding="cp1252").to_geodataframe().use) == {
        "Café€"
    }


def test_a_shapefile_keeps_its_sidecars_and_gets_a_true_index():
    FRAME.assign(OGC_FID=range(700, 708)).to_file("register.shp", SPATIAL_INDEX="YES")
    Path("register.qml").write_text("<qgis/>")
    updated("register.shp")
    assert all(
        Path(f"out{s}").read_bytes() == Path(f"register{s}").read_bytes()
        for s in (".prj", ".cpg", ".qml")
    )
    assert pyogrio.read_info("out.shp")["capabilities"]["fast_spatial_filter"]
    hits = [len(geopandas.read_file("out.shp", bbox=shape.bounds)) for shape in (NEW, HOUSES[-1])]
    assert hits == [1, 0]
    assert bldgx.measure("register.shp").to_geodataframe().OGC_FID.tolist() == list(range(700, 708))


def test_a_record_that_is_marked_as_deleted_does_not_shift_the_others():
    FRAME.assign(ref=list("abcdefgh")).to_file("register.shp")
    table = bytearray(Path("register.dbf").read_bytes())
    _, start, width = struct.unpack_from("<IHH", table, 4)
    table[start + width] = ord("*")
    Path("register.dbf").write_bytes(table)
    after = updated("register.shp", [NOW[0], *NOW[2:-1]]).to_geodataframe()
    assert after.ref.tolist() == list("acdefg") and after.geometry[1].equals(HOUSES[2])


@pytest.mark.parametrize("suffix", [".dbf", ".shp", ".shx"])
def test_a_shapefile_that_is_cut_short_is_refused(suffix):
    FRAME.assign(use="house").to_file("register.shp")
    Path(f"register{suffix}").write_bytes(Path(f"register{suffix}").read_bytes()[:-20])
    with pytest.raises(bldgx.InputError, match=f"register{suffix} is cut short"):
        bldgx.count("register.shp")


def test_a_shapefile_holds_as_text_the_numbers_that_it_would_round():
    values = {"cell": 2**62 + 1, "tiny": 1.25e-20, "half": 0.5, "names": ["a", "b"]}
    after = bldgx.measure(collection([{"properties": values}] * 8), "out.shp").to_geodataframe()
    assert after.loc[0, list(values)].tolist() == [str(2**62 + 1), "1.25e-20", 0.5, '["a", "b"]']


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_parquet_keeps_its_encoding_and_true_boxes(encoding):
    options = {"geometry_encoding": encoding, "write_covering_bbox": True, "compression": "zstd"}
    FRAME.set_axis(list(range(10, 90, 10))).to_parquet("register.parquet", **options)
    output = updated("register.parquet").output
    assert parquet.read_schema(output).equals(parquet.read_schema("register.parquet"))
    assert parquet.read_metadata(output).row_group(0).column(0).compression == "ZSTD"
    assert geopandas.read_parquet(output, bbox=NEW.bounds).index.tolist() == [81]
    geo = json.loads(parquet.read_metadata(output).metadata[b"geo"])
    assert geo["columns"]["geometry"]["bbox"] == pytest.approx(shapely.total_bounds(NOW), abs=0.01)


def test_parquet_keeps_its_own_geometry_type_and_its_required_fields():
    class Wkb(pyarrow.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": CRS}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, *_):
            return cls(pyarrow.binary(), "geoarrow.wkb")

    shapes = Wkb(pyarrow.binary(), "geoarrow.wkb").wrap_array(
        pyarrow.array(list(shapely.to_wkb(HOUSES)))
    )
    schema = pyarrow.schema(
        [("shape", shapes.type), pyarrow.field("use", "string", nullable=False)]
    )
    parquet.write_table(
        pyarrow.table([shapes, ["shop"] * 8], schema=schema), "register.parquet", store_schema=False
    )
    result = updated("register.parquet")
    assert CRS in str(parquet.ParquetFile(result.output).schema.column(0).logical_type)
    assert (result.changed, result.added) == (1, 0) and "use needs a value" in result.unsettled[
        0
    ].reason


def test_polygons_beside_multipolygons_get_one_type():
    write_polygons("a.shp", [shapely.MultiPolygon(HOUSES[:2]), *HOUSES[2:]])
    assert set(bldgx.measure("a.shp").to_geodataframe().geom_type) == {"MultiPolygon"}


def test_files_of_a_folder_or_an_archive_are_one_layer_with_all_their_fields():
    write_polygons("in/north/houses.shp", HOUSES[:5], built=[1990] * 5, door=[7] * 5)
    write_polygons("in/south/houses.shp", placed(HOUSES[5:]).to_crs(4326), 4326, door=["12A"] * 3)
    for source in ("in", shutil.make_archive("delivery", "zip", "in")):
        after = bldgx.measure(source).to_geodataframe()
        assert after.built.count() == 5 and after.door.tolist() == ["7"] * 5 + ["12A"] * 3
        assert shapely.hausdorff_distance(after.geometry, HOUSES).max() < 1e-3


def test_a_file_that_changes_while_it_is_open_is_not_edited_blindly():
    register = collection([{"properties": {}}] * 8)
    town.corrected(register, ("remove", HOUSES[0].centroid))
    with bldgx.Corrector(register, image="scene.tif", model="fast") as corrector:
        corrector.mark("remove", HOUSES[0].centroid)
        collection([{"properties": {}}] * 7, shapes=HOUSES[1:])
        with pytest.raises(bldgx.InputError, match="has changed since it was read"):
            corrector.save("again.geojson")
        assert corrector.save("again.gpkg").buildings == 7


@pytest.mark.parametrize("crs", [4326, CRS])
def test_new_buildings_lie_among_those_of_a_register_that_names_no_crs(crs):
    write_polygons("register.shp", placed(HOUSES).to_crs(crs), crs)
    Path("register.prj").unlink()
    after = updated("register.shp").to_geodataframe().set_crs(crs).to_crs(CRS)
    assert shapely.hausdorff_distance(after.geometry, NOW).max() < 0.01


def test_a_register_with_latitude_first_is_not_given_buildings_the_other_way_round():
    swapped = placed(HOUSES).to_crs(4326).transform(lambda xy: xy[:, ::-1])
    with pytest.raises(bldgx.InputError, match="longitude before latitude"):
        updated(write_polygons("register.gpkg", swapped, 4326))


@pytest.mark.parametrize("piece", [7, 100])
@pytest.mark.parametrize("count", [0, 1, 8])
def test_geojson_of_any_length_is_read_in_pieces(piece, count, monkeypatch):
    monkeypatch.setattr("bldgx.reading.vectors.geojson._PIECE", piece)
    rows = [{"properties": {"größe": 1e-7 * n}} for n in range(count)]
    register = collection(
        rows, shapes=HOUSES[:count], members={"scale": 12345.678}, ensure_ascii=False
    )
    before, after = (
        json.loads(Path(register).read_bytes()),
        json.loads(updated(register, [*HOUSES[:count], NEW]).output.read_bytes()),
    )
    assert after["features"].pop()["geometry"]["type"] == "Polygon" and after == before
    Path(register).write_bytes(Path(register).read_bytes()[:-30])
    with pytest.raises(bldgx.InputError, match="whole GeoJSON"):
        bldgx.count(register)


def test_dates_and_numbers_that_a_shapefile_holds_against_its_types_survive_as_text():
    day = datetime.date(2001, 2, 3)
    columns = {"built": day, "valid_to": day.replace(2999), "sound": day, "door": 777}
    table = pyarrow.table(
        {**{n: [v] * 8 for n, v in columns.items()}, "shape": list(shapely.to_wkb(HOUSES))}
    )
    pyogrio.write_arrow(table, "a.shp", geometry_name="shape", geometry_type="Polygon", crs=CRS)
    stored = Path("a.dbf").read_bytes().replace(b"20010203", b"19200000", 1)
    Path("a.dbf").write_bytes(
        stored.replace(b"29990203", b"99999999", 3).replace(b"777", b"12A", 1)
    )
    result = bldgx.measure("a.shp", "out.parquet")
    first, second = parquet.read_table(result.output, columns=list(columns)).to_pylist()[:2]
    assert first == {"built": "19200000", "valid_to": "99999999", "sound": day, "door": "12A"}
    assert (second["built"], second["door"], result.buildings) == ("20010203", "777", 8)


@pytest.mark.parametrize("output", ["out.parquet", "out.gpkg"])
def test_ids_that_pandas_has_stored_as_a_range_survive(output):
    FRAME.set_axis(pandas.RangeIndex(100, 108, name="bldg_id")).to_parquet(
        "register.parquet", row_group_size=3
    )
    after = updated("register.parquet", output=output).output
    frame = (
        geopandas.read_file(after, layer=0, fid_as_index=True)
        if "gpkg" in output
        else geopandas.read_parquet(after)
    )
    assert frame.index.tolist() == [*range(100, 107), 108]


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet"])
def test_the_crs_that_is_named_is_written(suffix):
    register = write_polygons(f"a{suffix}", HOUSES, 32632)
    result = bldgx.measure(register, f"b{suffix}", reading=bldgx.Reading(crs=CRS))
    assert result.to_geodataframe().crs == CRS


@pytest.mark.parametrize("is_seen", [True, False])
def test_a_building_that_has_grown_keeps_its_other_part(is_seen):
    shed = shapely.box(
        *shapely.affinity.translate(HOUSES[0], -9).bounds[:2],
        HOUSES[0].bounds[0] - 3,
        HOUSES[0].bounds[1] + 4,
    )
    register = write_polygons(
        "register.gpkg", [shapely.MultiPolygon([HOUSES[0], shed]), *HOUSES[1:]]
    )
    area = placed([shapely.envelope(shapely.union_all([*NOW, *[shed] * is_seen]))])
    after = updated(
        register, [town.house(0, 9), *NOW[1:]], aoi=area.buffer(2.5, join_style="mitre")
    ).to_geodataframe()
    assert after.geometry[0].covers(shed) and (after.area[0] > 200) == is_seen
