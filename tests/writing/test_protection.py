"""No output is published cut, or takes the place of a file that is not its own."""

from pathlib import Path

import numpy as np
import pytest

import bldgx
from tests.editing.town import HOUSES, placed
from tests.support import run, size_limit, snapshot, write_polygons, write_raster


@pytest.mark.parametrize("source", ["a.gpkg", "a.shp"])
@pytest.mark.parametrize("limit", [1000, 1500, 2500])
def test_a_shapefile_that_is_cut_short_is_not_published(source, limit):
    write_polygons(source, HOUSES, note=["x" * 250] * 8)
    done = run("measure", source, "-o", "out.shp", **size_limit(limit))
    assert done.returncode == 1 and "disk is full" in done.stderr
    assert not list(Path().glob("out.*"))


@pytest.mark.parametrize(
    ("output", "other"), [("b.geojson",) * 2, ("b.shp", "b.dbf"), ("b.gpkg",) * 2]
)
def test_a_file_that_appears_during_the_run_is_not_replaced(output, other):
    def model(bands):
        if Path(f".{output}.bldgx").exists():
            Path(other).write_text("someone's work")
        return 0 * bands[:, :1]

    scene = write_raster("a.tif", np.random.default_rng(0).integers(9, 200, (3, 99, 99), "uint8"))
    card = {"scaling": "0-1", "pixel_size": 0.3, "activation": "none"}
    with pytest.raises(bldgx.InputError, match="exists now"):
        bldgx.predict(scene, output, model=model, model_card=card, overwrite=True)
    assert Path(other).read_text() == "someone's work"


@pytest.mark.parametrize(
    ("source", "output", "words"),
    [
        ("parts", "parts/town.shp", "also an input"),
        ("parts/town.dbf", "parts/town.shp", "also an input"),
        ("parts/town.shp", "parts/town.dxf", r"share its \.prj"),
    ],
)
def test_no_input_and_no_sidecar_of_one_is_replaced(source, output, words, here):
    write_polygons("parts/town.shp", placed(HOUSES).to_crs(4326), 4326)
    files = snapshot(here)
    with pytest.raises(bldgx.InputError, match=words):
        bldgx.measure(source, output, overwrite=True)
    assert snapshot(here) == files


def test_a_drawing_shares_the_prj_of_a_shapefile_in_the_same_crs():
    before = Path(write_polygons("town.shp", HOUSES)).with_suffix(".prj").read_bytes()
    assert bldgx.measure("town.shp", "town.dxf").buildings == 8
    assert Path("town.prj").read_bytes() == before


@pytest.mark.parametrize("call", [bldgx.count, bldgx.measure, bldgx.sample])
def test_the_key_in_an_address_reaches_no_message(call):
    with pytest.raises(bldgx.InputError, match="download it") as refusal:
        call("http://127.0.0.1:9/town.geojson?key=SECRET")
    assert "SECRET" not in str(refusal.value)
