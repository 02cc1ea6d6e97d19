"""No folder and no key reaches a page or the metadata of an output."""

import base64
import gzip
import json
import re
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import shapely

import bldgx
from tests.support import cut_into_sheets, on_map, write_polygons, write_raster

HOUSES = [on_map(shapely.box(10 + 50 * n, 10, 40 + 50 * n, 40)) for n in range(4)]
PIXELS = np.random.default_rng(0).integers(40, 200, (3, 100, 200), "uint8")
FOLDER = "hidden client, hidden.v2/hidden (old) job"


def text_of(result):
    """The page without its pictures, and with the report's packed attributes as text."""
    page = result.output.read_text(encoding="utf-8")
    for packed in re.findall(r'"(?:features|packed)": "(.*?)"', page):
        page = page.replace(packed, gzip.decompress(base64.b64decode(packed)).decode())
    return re.sub(r"(?s)<style>.*?</style>|<script>.*?</script>|base64,[^\"]*", "", page)


def pages(layer):
    image = write_raster("scene.tif", PIXELS)
    return map(text_of, (bldgx.count(layer, "s.html"), bldgx.report(layer, "r.html", image=image)))


@pytest.mark.parametrize("is_absolute", [False, True])
def test_warnings_name_files_without_their_folders(here, is_absolute):
    folder = here / FOLDER if is_absolute else Path(FOLDER)
    layer = write_polygons(folder / "my town.gpkg", [*HOUSES, HOUSES[0].centroid])
    zones = write_polygons(folder / "wards.gpkg", [HOUSES[0].buffer(1)])
    statement = text_of(bldgx.count(layer, "s.html", zones=zones))
    assert "lie in no zone of wards.gpkg." in statement and "hidden" not in statement
    report = text_of(bldgx.report(layer, "r.html", image=write_raster(folder / "a.tif", PIXELS)))
    (notes,) = re.findall(r'"notes": (\[.*?\]), "', report)
    assert json.loads(notes)[0].startswith("my town.gpkg: ")
    assert "hidden client" not in report and "(old)" not in report


def test_a_folder_of_polygons_is_named_alone():
    write_polygons("secret sub/parts/secret two/east.gpkg", [*HOUSES, HOUSES[0].centroid])
    image = write_raster("a.tif", PIXELS)
    report = text_of(bldgx.report("secret sub/parts", "r.html", image=image))
    assert '"parts: skipped the ' in report and "secret" not in report


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("/home/secret user/a.tif", "a.tif"),
        (r"C:\secret work\2024\a b.tif", "a b.tif"),
        (r"\\secret\share\tiles", "tiles"),
        ("secret/a.tif", "a.tif"),
        ("https://me:secret@maps.example/secret/a.tif?key=secret/secret", "a.tif"),
        ("https://maps.example/get/secret", "https://maps.example"),
        ("https://maps.example?key=secret", "https://maps.example"),
        ("https://maps.example/secret/{z}/{x}/{y}.png", "https://maps.example"),
        ("/vsicurl/https://maps.example/secret/a.tif;session=secret", "a.tif"),
        ("s3://secret/a.tif", "a.tif"),
    ],
)
def test_a_source_that_an_older_release_wrote_is_shown_by_its_name(source, name):
    statement, report = pages(write_polygons("town.gpkg", HOUSES, source=[source] * 4))
    assert f"<td>{name}</td>" in statement and json.dumps(name) in report
    assert "secret" not in statement + report


def test_other_fields_and_the_model_s_name_show_no_folder_and_no_key():
    columns = {
        "origin": [r"D:\secret\merged.shp"] * 4,
        "link": ["https://example.org/house/7?token=secret"] * 4,
        "parcel": ["12/3"] * 4,
    }
    frame = pyogrio.read_dataframe(write_polygons("plain.gpkg", HOUSES, **columns))
    pyogrio.write_dataframe(frame, "town.gpkg", layer_metadata={"bldgx_model": "/secret/m.onnx"})
    statement, report = pages("town.gpkg")
    assert "<td>m.onnx</td>" in statement and "secret" not in statement + report
    assert all(text in report for text in ('"merged.shp"', '"12/3"', "https://example.org"))


@pytest.mark.parametrize(
    ("options", "can_save"),
    [
        ({"id_field": "id", "where": "street = 'Åby' OR street = '12/3'"}, True),
        ({"id_field": "origin"}, False),
        ({"id_field": "id", "where": "origin <> '/secret/old.shp'"}, False),
    ],
)
def test_the_layer_that_a_page_saves_holds_no_folder(options, can_save):
    columns = {"id": [1, 2, 3], "origin": [f"/secret/{n}.shp" for n in range(3)]}
    register = write_polygons("secret/register.gpkg", HOUSES[1:], street=["Åby"] * 3, **columns)
    changes = bldgx.compare(write_polygons("secret/now.gpkg", HOUSES), register, **options)
    report = text_of(bldgx.report(changes.output, image=write_raster("secret/a.tif", PIXELS)))
    assert "secret" not in report
    assert ("FeatureCollection" in report) == can_save != ("takes no decisions" in report)


def test_metadata_names_skipped_sheets_and_heights_without_their_folder(red_roofs, here):
    sheets = cut_into_sheets(PIXELS, here / "secret/sheets", 100)
    Path(sheets[1]).write_bytes(Path(sheets[1]).read_bytes()[:20])
    heights = write_raster(here / "secret/heights.tif", np.zeros((100, 200), "float32"))
    reading = bldgx.Reading(skip_bad=True, ndsm=heights)
    result = bldgx.predict(sheets, "out.gpkg", model="fast", reading=reading)
    metadata = pyogrio.read_info(result.output, "buildings")["layer_metadata"]
    assert json.loads(metadata["bldgx_skipped"]) == ["0000-0100.tif"]
    assert b"secret" not in result.output.read_bytes()
