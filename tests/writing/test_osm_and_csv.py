"""Buildings for review in JOSM, and their table for a spreadsheet."""

import csv
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import numpy as np
import pyarrow
import pytest
import shapely

import bldgx
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.tables import write_layer
from tests.support import (
    CRS,
    blurred,
    on_map,
    overlap,
    read_buildings,
    red_roofs_picture,
    run_json,
    write_polygons,
    write_raster,
)

COURT = shapely.box(20, 20, 100, 90) - shapely.box(45, 45, 70, 65)
SHAPES = [COURT, shapely.box(130, 30, 170, 60), shapely.box(130, 60, 170, 90)]


def tags(element):
    return {tag.get("k"): tag.get("v") for tag in element.iterfind("tag")}


def test_measure_shares_nodes_and_tags_heights_and_courtyards():
    fields = {"height_m": [9.04, 4.5, None], "building": ["school", "Jo's <own>", None]}
    drawn = write_polygons("private/drawn.gpkg", map(on_map, SHAPES), **fields)
    assert run_json("measure", drawn, "-o", "b.osm")["buildings"] == 3
    root = ElementTree.parse("b.osm").getroot()
    assert root.get("upload") == "never" and "private" not in Path("b.osm").read_text()
    assert [element.tag for element in root] == ["node"] * 14 + ["way"] * 4 + ["relation"]
    assert all(int(element.get("id")) < 0 for element in root)
    assert list(map(tags, root[14:])) == [
        {},
        {},
        {"building": "yes", "height": "4.5"},
        {"building": "yes"},
        {"type": "multipolygon", "building": "school", "height": "9"},
    ]
    assert [member.get("role") for member in root.iterfind("relation/member")] == ["outer", "inner"]
    assert overlap(geopandas.read_file(drawn), bldgx.measure("b.osm").to_geodataframe()) > 0.998


def test_predict_and_vectorize_write_the_buildings_of_any_other_format(red_roofs):
    probability = blurred(SHAPES, (120, 200))
    write_raster("scene.tif", red_roofs_picture(probability))
    write_raster("p.tif", probability)
    for command, source in ((bldgx.predict, "scene.tif"), (bldgx.vectorize, "p.tif")):
        written = bldgx.measure(command(source, "b.osm", overwrite=True).output, overwrite=True)
        assert written.buildings == 2
        assert overlap(read_buildings(command(source)), written.to_geodataframe()) > 0.998


def test_nodes_are_shared_across_batches_and_memory_stays_flat():
    def peak(count):
        rows = (shapely.box(x := np.arange(100), y, x + 1, y + 1) for y in range(count))
        batches = (FeatureBatch(row, pyarrow.table({})) for row in rows)
        tracemalloc.start()
        write_layer(Path("b.osm"), Layer("buildings", "EPSG:3857", pyarrow.schema({}), {}), batches)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert Path("b.osm").read_text().count("<node") == 101 * (count + 1)
        return used

    assert peak(10) * 1.5 > peak(40)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_osm_is_refused_before_the_work_without_a_crs(red_roofs):
    write_raster("scene.tif", red_roofs_picture(blurred(SHAPES, (120, 200))), crs=None)
    write_polygons("drawn.gpkg", SHAPES, crs=None)
    for command, source in ((bldgx.predict, "scene.tif"), (bldgx.measure, "drawn.gpkg")):
        with pytest.raises(bldgx.InputError, match="has no CRS"):
            command(source, "b.osm")
    assert not red_roofs.tiles and not Path("b.osm").exists()


def test_zones_are_never_written_as_buildings_nor_found_buildings_without_outlines():
    drawn = write_polygons("drawn.gpkg", map(on_map, SHAPES))
    with pytest.raises(bldgx.InputError, match="names no format"):
        bldgx.count(drawn, "zones.osm", grid=50)
    with pytest.raises(bldgx.InputError, match="names no format"):
        bldgx.vectorize(write_raster("p.tif", blurred(SHAPES, (120, 200))), "b.csv")


def test_measure_writes_a_table_in_which_text_stays_text():
    fields = {
        "name": ["=1+1", 'Süd, "alt"\nzwei', "007"],
        "level": np.array([7.3, np.nan, -2], "float32"),
        "key": [1, 2, 12345678901234567],
    }
    drawn = geopandas.GeoDataFrame(fields, geometry=list(map(on_map, SHAPES)), crs=CRS)
    output = bldgx.measure(drawn, "b.csv").output
    assert output.read_bytes().startswith(b"\xef\xbb\xbf")
    with output.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [[row[name] for row in rows] for name in fields] == [
        ["'=1+1", 'Süd, "alt"\nzwei', "007"],
        [7.3, "", -2],
        [1, 2, "12345678901234567"],
    ]
    assert [row["area_m2"] for row in rows] == pytest.approx(drawn.area.tolist(), rel=1e-3)
    drawn.to_wkt().to_csv("outlines.csv", index=False)
    assert bldgx.measure("outlines.csv", "again.csv", where="key = '2'").buildings == 1
    assert Path("again.csv").read_text(encoding="utf-8-sig").count("zwei") == 1
