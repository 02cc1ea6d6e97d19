"""What differs between operating systems. ``make wine`` runs these in Windows's Python."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

import bldgx
from tests.support import COMMAND, fingerprint, read_buildings, run

ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(bldgx.__file__).parents[1])}


def command(*arguments, **variables):
    done = run(
        *arguments, env={**ENVIRONMENT, **variables}, stdin=subprocess.DEVNULL, errors="replace"
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "folder",
    ["Łódź 建物 [1] %PATH% & co", "/".join(["a long name " * 6 + "x"] * 4)],
    ids=["odd", "long"],
)
def test_every_command_takes_odd_and_long_paths(suburb, suburb_result, folder):
    folder = Path(folder).absolute()
    folder.mkdir(parents=True)
    scene = shutil.copy(suburb, folder / "zdjęcie.tif")
    found, seen, again, changes = (
        folder / name for name in ("é.gpkg", "é.tif", "é.shp", "é2.gpkg")
    )
    # The console of a western Windows cannot show these names.
    narrow = {"PYTHONIOENCODING": "cp850"}
    command("predict", scene, "-o", found, "--probability", seen, "--model", "fast", **narrow)
    assert (
        json.loads(command("vectorize", seen, "-o", again, "--json"))["buildings"]
        == suburb_result.buildings
    )
    assert json.loads(command("evaluate", found, again, "--json"))["pixels"]["iou"] > 0.999
    compared = json.loads(
        command("compare", scene, again, "-o", changes, "--model", "fast", "--json")
    )
    assert (compared["new"], compared["gone"]) == (0, 0)
    assert Path(compared["output"]) == changes
    command("report", changes, "--image", scene, "-o", folder / "é.html", **narrow)
    assert not list(folder.glob(".*"))


def test_outputs_are_replaced_and_inputs_let_go(suburb):
    scene = Path(shutil.copy(suburb, "a.tif"))
    for _ in range(2):
        bldgx.predict(scene, "b.gpkg", model="fast", probability="p.tif", overwrite=True)
        for ending in ("shp", "parquet", "fgb", "geojson"):
            bldgx.vectorize("p.tif", f"b.{ending}", overwrite=True)
        bldgx.compare("p.tif", "b.shp", "c.osm", overwrite=True)
    for path in list(Path().iterdir()):
        assert not path.name.startswith(".")
        path.unlink()


def test_a_geopackage_that_is_open_elsewhere_is_left_whole(suburb_result):
    path = Path(shutil.copy(suburb_result.output, "b.gpkg"))
    with closing(sqlite3.connect(path)) as database:
        database.execute("BEGIN IMMEDIATE")
        done = run(
            "vectorize", suburb_result.probability, "-o", path, "--overwrite", env=ENVIRONMENT
        )
    assert "Another program holds" in done.stderr
    assert path.read_bytes() == suburb_result.output.read_bytes()


def test_a_killed_run_is_locked_while_it_lives_and_then_resumes(town, town_buildings):
    arguments = ["predict", town, "-o", "b.gpkg", "--model", "fast", "--threads", "1"]
    watched = {**ENVIRONMENT, "BLDGX_MESSAGES": "json"}
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=watched,
    ) as process:
        for line in process.stderr:
            if re.search(r'"percent": [1-9]\d\b', line):
                break
        with pytest.raises(bldgx.InputError, match="Another run"):
            bldgx.predict(town, "b.gpkg", model="fast")
        process.kill()
    result = bldgx.predict(town, "b.gpkg", model="fast")
    assert 0 < result.resumed < 1
    assert fingerprint(read_buildings(result)) == fingerprint(town_buildings)
    assert [path.name for path in Path().iterdir()] == ["b.gpkg"]
