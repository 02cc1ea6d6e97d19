"""DXF, KML, glTF and CityJSON give whole values and true sizes, or refuse."""

import json
import re
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import ezdxf
import geopandas
import numpy as np
import pyarrow.parquet
import pytest
import shapely
import trimesh

import bldgx
from tests.support import CRS, ORIGIN, write_polygons

KML = "{http://www.opengis.net/kml/2.2}"
HOUSE = shapely.box(ORIGIN[0], ORIGIN[1], ORIGIN[0] + 20, ORIGIN[1] + 10)
LONG = "a" * 239 + "\U0001f3e0" + "Straße^\\ " * 60 + "end"


@pytest.fixture
def odd_values():
    """A layer with one house, in the format that has the most types."""
    table = pyarrow.parquet.read_table(write_polygons("odd.parquet", [HOUSE], height_m=[5.0]))
    columns = {
        "note": [LONG],
        "a=b": ["line\r\nbell\x07"],
        "scan": [b"\x00\xff"],
        "uses": [[{"name": "café", "share": float("nan")}]],
        "key": [2**62 + 1],
        "wide": pyarrow.array([2**32 - 1], "uint32"),
        "price": [Decimal("0.10")],
        "reach": [float("-inf")],
        "time": pyarrow.array([1], pyarrow.timestamp("ns")),
    }
    for name, values in columns.items():
        table = table.append_column(name, [values])
    pyarrow.parquet.write_table(table, "odd.parquet")
    return "odd.parquet"


AS_TEXT = {
    "note": LONG,
    "a=b": "line\r\nbell\x07",
    "scan": "00ff",
    "uses": '[{"name": "café", "share": null}]',
    "key": "4611686018427387905",
    "wide": "4294967295",
    "price": "0.10",
    "reach": "-INF",
    "time": "1970-01-01 00:00:00.000000001",
}


def unescaped(text):
    units = re.sub(r"\\U\+(....)", lambda found: chr(int(found[1], 16)), text)
    return units.encode("utf-16", "surrogatepass").decode("utf-16")


def test_a_drawing_holds_every_value_whole(odd_values):
    (line,) = ezdxf.readfile(bldgx.measure(odd_values, "out.dxf").output).modelspace()
    entries, is_continued = [], False
    for code, text in line.get_xdata("BLDGX"):
        # Decoding a group by itself fails if it ends within a character.
        assert len(text) <= 255 and "\\U" not in unescaped(text)
        if code == 1002:
            is_continued = text == "{"
            entries += [""] * is_continued
        else:
            entries.append(entries.pop() + text if is_continued else text)
    values = dict(map(unescaped, entry.split("=", 1)) for entry in entries)
    assert {name: values[name] for name in AS_TEXT} == AS_TEXT


def test_attributes_too_long_for_a_drawing_are_refused_by_name():
    layer = write_polygons("in.gpkg", [HOUSE], deed=["x" * 9000], history=["é" * 1500])
    with pytest.raises(bldgx.InputError, match=r"16 kB.*field history"):
        bldgx.measure(layer, "out.dxf")
    assert not Path("out.dxf").exists()


def test_kml_holds_every_value_whole(odd_values):
    root = ElementTree.parse(bldgx.measure(odd_values, "out.kml").output).getroot()
    values = {data.get("name"): data.text for data in root.iter(f"{KML}SimpleData")}
    assert {name: values[name] for name in AS_TEXT} == AS_TEXT | {"a=b": "line\r\nbell\\u0007"}
    assert root.find(f".//{KML}SimpleField[@name='wide']").get("type") == "string"


def test_cityjson_holds_every_value_whole(odd_values):
    city = json.loads(bldgx.measure(odd_values, "out.city.json").output.read_text())
    (values,) = (building["attributes"] for building in city["CityObjects"].values())
    native = {name: json.loads(AS_TEXT[name]) for name in ("uses", "key", "wide")}
    assert {name: values[name] for name in AS_TEXT} == AS_TEXT | native


def test_cityjson_loses_no_building_to_a_repeated_id_and_no_wing_to_a_thin_neck():
    wing = shapely.affinity.translate(HOUSE, 30)
    neck = shapely.box(ORIGIN[0] + 19, ORIGIN[1], ORIGIN[0] + 31, ORIGIN[1] + 1e-4)
    shapes = [shapely.affinity.translate(HOUSE, 0, 20 * n) for n in (1, 2)] + [HOUSE | neck | wing]
    layer = write_polygons("in.gpkg", shapes, id=["a", "a-3", "a"], height_m=[5.0] * 3)
    written = bldgx.measure(layer, "out.city.json").output
    assert bldgx.measure(written, "back.gpkg").area_m2 == pytest.approx(800, rel=2e-3)


def test_a_fill_value_is_no_ground_level():
    shapes = [HOUSE, shapely.affinity.translate(HOUSE, 30)]
    layer = write_polygons("in.gpkg", shapes, ground_m=[-9999.0, 250], height_m=np.uint8([5, 7]))
    lines = ezdxf.readfile(bldgx.measure(layer, "out.dxf").output).modelspace()
    assert [(line.dxf.elevation.z, line.dxf.thickness) for line in lines] == [(250, 5), (250, 7)]


def houses_at(places, crs):
    """Houses of 20 x 10 m on the ground."""
    shapes = [
        geopandas.GeoSeries([shapely.box(-10, -5, 10, 5)], crs=f"+proj=aeqd +lon_0={x} +lat_0={y}")
        .to_crs(crs)
        .iloc[0]
        for x, y in places
    ]
    return geopandas.GeoDataFrame({"height_m": [5.0] * len(shapes)}, geometry=shapes, crs=crs)


def drawn_areas(path):
    if path.suffix == ".dxf":
        lines = ezdxf.readfile(path).modelspace()
        return [shapely.Polygon([point.vec2 for point in line.points()]).area for line in lines]
    if path.suffix == ".glb":
        return [mesh.volume / 5 for mesh in trimesh.load(path).geometry.values()]
    return bldgx.measure(path, "back.gpkg").to_geodataframe().area.tolist()


@pytest.mark.parametrize("suffix", [".dxf", ".glb", ".city.json"])
@pytest.mark.parametrize("crs", [4326, 3857, 3395])
def test_buildings_far_apart_have_their_true_size_or_are_refused(suffix, crs):
    for places in ([(15, 37), (17, 69)], [(179.5, -40), (-179.5, -40)]):
        result = bldgx.measure(houses_at(places, crs), f"out{suffix}", overwrite=True)
        assert drawn_areas(result.output) == pytest.approx([200, 200], rel=3e-3)
        Path("back.gpkg").unlink(missing_ok=True)
    with pytest.raises(bldgx.InputError, match="too far apart"):
        bldgx.measure(houses_at([(116, -32), (151, -34)], crs), f"wide{suffix}")


def test_a_country_s_own_projection_is_kept_in_a_drawing():
    houses = houses_at([(-9, 39), (25, 60)], 3035)
    assert drawn_areas(bldgx.measure(houses, "out.dxf").output) == pytest.approx([200] * 2, 1e-3)


def test_glb_places_far_regions_where_they_belong():
    shapes = [HOUSE, shapely.affinity.translate(HOUSE, 70_000.123, 900_000.456)]
    scene = trimesh.load(
        bldgx.measure(write_polygons("in.gpkg", shapes, height_m=[5.0] * 2), "out.glb").output
    )
    assert scene.extents == pytest.approx([70_020.123, 5, 900_010.456], abs=2e-3)


def test_each_face_of_a_glb_has_its_outward_normal():
    turned = shapely.affinity.rotate(HOUSE - HOUSE.buffer(-3), 30)
    path = bldgx.measure(write_polygons("in.gpkg", [turned], height_m=[5.0]), "out.glb").output
    with path.open("rb") as file:
        (stored,) = trimesh.exchange.gltf.load_glb(file)["geometry"].values()
    mesh = trimesh.Trimesh(stored["vertices"], stored["faces"])
    assert mesh.is_watertight and mesh.volume == pytest.approx(turned.area * 5, rel=1e-4)
    assert np.allclose(
        stored["vertex_normals"][stored["faces"]], mesh.face_normals[:, None], 0, 1e-4
    )


def test_kml_shows_the_status_of_each_change():
    houses = geopandas.GeoSeries([shapely.affinity.translate(HOUSE, 40 * n) for n in range(4)])
    houses = houses.set_crs(CRS)
    area = geopandas.GeoSeries([houses.union_all().envelope.buffer(9)], crs=CRS)
    result = bldgx.compare(houses[1:], houses[:-1], "changes.kml", align="none", aoi=area)
    root, colours = ElementTree.parse(result.output).getroot(), {}
    for mark in root.iter(f"{KML}Placemark"):
        status = mark.findtext(f".//{KML}SimpleData[@name='status']")
        style = root.find(f".//{KML}Style[@id='{mark.findtext(f'{KML}styleUrl')[1:]}']")
        assert mark.findtext(f"{KML}name") == status
        assert f"status: {status}" in style.findtext(f".//{KML}text")
        colours[status] = style.findtext(f"{KML}PolyStyle/{KML}color")
    assert set(colours) == {"new", "gone", "same"} and len(set(colours.values())) == 3


def test_kml_cuts_a_house_on_the_antimeridian():
    path = bldgx.measure(houses_at([(180, -16.8)], 32760), "out.kml").output
    parts = geopandas.read_file(path).geometry
    assert parts.to_crs(32760).area.sum() == pytest.approx(200, rel=3e-3)
    assert (parts.bounds.maxx - parts.bounds.minx).max() < 1e-3


@pytest.mark.parametrize(
    "faces", [[[[0, 1]]], [[[2]]], [[]], [[[]]], [[[0, 1, 2], [1, 3]]], [[[], [0, 1]]], [[[1] * 3]]]
)
def test_a_collapsed_face_of_cityjson_spoils_no_building(faces):
    solid = {"type": "Solid", "lod": "1", "boundaries": [[*faces, [[0, 1, 2, 3]]]]}
    city = {
        "type": "CityJSON",
        "version": "2.0",
        "transform": {"scale": [0.5] * 3, "translate": [*ORIGIN, 0]},
        "metadata": {"referenceSystem": "https://www.opengis.net/def/crs/EPSG/0/32633"},
        "vertices": [[0, 0, 0], [24, 0, 0], [24, 14, 0], [0, 14, 0]],
        "CityObjects": {"hall": {"type": "Building", "geometry": [solid]}},
    }
    Path("in.city.json").write_text(json.dumps(city))
    assert bldgx.measure("in.city.json", "out.gpkg").to_geodataframe().area.tolist() == [84]
