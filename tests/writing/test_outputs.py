import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import bldgx
from tests.support import overlap, read_buildings, snapshot, write_polygons, write_raster

FIELDS = ["id", "area_m2", "perimeter_m", "confidence", "orientation_deg", "truncated"]
VALIDATOR = ["/usr/bin/python3", "-m", "osgeo_utils.samples.validate_gpkg"]


@pytest.fixture
def mask():
    pixels = np.zeros((60, 90), "uint8")
    pixels[10:30, 10:40] = pixels[35:55, 50:80] = 1
    return write_raster("mask.tif", pixels)


@pytest.mark.parametrize("suffix", [".parquet", ".fgb", ".geojson", ".SHP"])
def test_every_format_holds_the_same_buildings(mask, suffix):
    reference = read_buildings(bldgx.vectorize(mask))
    for _ in range(2):
        path = bldgx.vectorize(mask, f"out{suffix}", overwrite=True).output
    found = geopandas.read_parquet(path) if suffix == ".parquet" else geopandas.read_file(path)
    assert found.crs.to_epsg() == (4326 if suffix == ".geojson" else 32633)
    assert overlap(reference, found) > 0.9999
    assert sorted(found["id"]) == sorted(reference["id"])
    assert len(found.columns) == len(FIELDS) + 1


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="needs gdal-bin")
@pytest.mark.parametrize("suffix", [".gpkg", ".fgb", ".geojson", ".shp"])
@pytest.mark.parametrize("min_area", [0, 1000])
def test_ogrinfo_opens_it_without_a_warning(mask, suffix, min_area):
    result = bldgx.vectorize(mask, f"out{suffix}", outlining=bldgx.Outlining(min_area=min_area))
    done = subprocess.run(["ogrinfo", "-al", result.output], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("POLYGON") == result.buildings


def test_the_geopackage_validator_passes(mask):
    if (
        not shutil.which("ogrinfo")
        or subprocess.run([VALIDATOR[0], "-c", "import osgeo_utils"]).returncode
    ):
        pytest.skip("needs python3-gdal")
    path = bldgx.vectorize(mask).output
    done = subprocess.run(
        [*VALIDATOR, "-k", "--extra", "--warning-as-error", path], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_geopackage_has_an_index_a_style_and_its_settings(suburb_result):
    about = pyogrio.read_info(suburb_result.output, "buildings")
    assert list(about["fields"]) == [*FIELDS, "quality", "source"]
    assert about["capabilities"]["fast_spatial_filter"]
    assert about["layer_metadata"]["bldgx_model"] == "fast"
    assert about["layer_metadata"]["bldgx_version"] == bldgx.__version__
    assert json.loads(about["layer_metadata"]["bldgx_settings"])["outline"] == "regular"
    styles = pyogrio.read_dataframe(suburb_result.output, "layer_styles")
    assert list(styles.f_table_name) == ["buildings"]
    assert "<renderer-v2" in styles.styleQML[0]


def test_overwrite_replaces_our_layer_and_keeps_the_others(mask):
    write_polygons("out.gpkg", [shapely.box(0, 0, 1, 1)], layer="parcels", owner=["Ö'; DROP"])
    for min_area, count in ((0, 2), (1000, 0), (0, 2)):
        outlining = bldgx.Outlining(min_area=min_area)
        result = bldgx.vectorize(mask, "out.gpkg", overwrite=True, outlining=outlining)
        assert len(read_buildings(result)) == count
        assert list(geopandas.read_file("out.gpkg", layer="parcels").owner) == ["Ö'; DROP"]
    assert read_buildings(result).equals(read_buildings(bldgx.vectorize(mask)))


@pytest.mark.parametrize(
    "statements", [["BEGIN IMMEDIATE"], ["PRAGMA journal_mode = WAL", "SELECT * FROM buildings"]]
)
def test_a_geopackage_that_another_program_holds_is_refused(mask, statements):
    path = bldgx.vectorize(mask).output
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        for statement in statements:
            other.execute(statement).fetchall()
        identity = path.stat().st_ino
        with pytest.raises(bldgx.InputError, match="Another program"):
            bldgx.vectorize(mask, overwrite=True)
    assert path.stat().st_ino == identity


def test_an_existing_output_survives_a_failure(mask, here, monkeypatch):
    bldgx.vectorize(mask)
    before = snapshot(here)
    monkeypatch.setattr("bldgx.footprints.mask_run.vectorize_block", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        bldgx.vectorize(mask, overwrite=True)
    assert snapshot(here) == before


@pytest.mark.parametrize(
    ("output", "words"),
    [
        ("missing/out.gpkg", "does not exist"),
        ("out.dwg", "names no format"),
        ("/proc/out.gpkg", "Cannot write"),
    ],
)
def test_a_bad_destination_is_found_before_the_work(red_roofs, suburb, output, words):
    with pytest.raises(bldgx.InputError, match=words if Path("/proc").exists() else None):
        bldgx.predict(suburb, output, model="fast")
    assert not red_roofs.tiles


def test_an_output_that_is_an_input_is_refused(suburb):
    Path("link.tif").symlink_to(suburb)
    with pytest.raises(bldgx.InputError, match="also an input"):
        bldgx.predict(suburb, probability="link.tif", overwrite=True)


def test_odd_characters_in_the_output_path(mask):
    Path("Île #1!").mkdir()
    result = bldgx.vectorize(mask, "Île #1!/Bâti! (2).GPKG")
    assert bldgx.evaluate(result.output, mask).pixels.iou == 1
    assert [path.name for path in Path("Île #1!").iterdir()] == ["Bâti! (2).GPKG"]


def test_the_journal_of_a_deleted_geopackage_is_not_replayed(mask):
    path = Path(write_polygons("out.gpkg", [shapely.box(0, 0, 1, 1)], layer="old"))
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("CREATE TABLE notes (text)")
        journal = Path("out.gpkg-wal").read_bytes()
    path.unlink()
    Path("out.gpkg-wal").write_bytes(journal)
    bldgx.vectorize(mask, path)
    assert len(geopandas.read_file(path, layer="buildings")) == 2


def test_an_earlier_sidecar_does_not_move_a_new_probability_raster():
    scene = write_raster("a.tif", np.full((3, 64, 64), 90, "uint8"))
    Path("seen.tif.aux.xml").write_text(
        "<PAMDataset><GeoTransform>0, 1, 0, 0, 0, -1</GeoTransform></PAMDataset>"
    )
    bldgx.predict(scene, model="fast", probability="seen.tif")
    with rasterio.open("seen.tif") as seen, rasterio.open(scene) as image:
        assert seen.transform == image.transform


@pytest.mark.parametrize("part", [".dbf", ".prj", ".shx"])
def test_the_parts_of_a_shapefile_need_overwrite_too(suburb_result, part):
    Path(f"out{part}").write_text("mine")
    with pytest.raises(bldgx.InputError, match="`overwrite=True`"):
        bldgx.vectorize(suburb_result.probability, "out.shp")
    assert Path(f"out{part}").read_text() == "mine"


def test_a_layer_named_in_other_capitals_is_not_replaced(suburb_result):
    before = Path(
        write_polygons("out.gpkg", [shapely.box(0, 0, 1, 1)], layer="BUILDINGS")
    ).read_bytes()
    with pytest.raises(bldgx.InputError, match="layer named BUILDINGS"):
        bldgx.vectorize(suburb_result.probability, "out.gpkg", overwrite=True)
    assert Path("out.gpkg").read_bytes() == before


@pytest.mark.parametrize("name", ["a.gpkg", "a!.shp", "a.parquet", "a.fgb", "a.geojson"])
def test_every_output_becomes_a_geodataframe(suburb_result, name):
    frame = bldgx.vectorize(suburb_result.probability, name).to_geodataframe()
    assert len(frame) == suburb_result.buildings
    assert {"id", "perimeter_m", "orientation_deg"} <= set(frame.columns)
    assert overlap(suburb_result.to_geodataframe(), frame) > 0.999
