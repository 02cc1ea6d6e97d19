"""Installing the plugin, and running it without its dialogs."""

import json
import shutil
from pathlib import Path
from urllib.parse import quote

import geopandas
import pytest
import shapely

import bldgx
from tests.public_surface import released
from tests.qgis.launching import PREFIX, PROGRAM, in_qgis, needs_qgis
from tests.reading.map_server import KEY, MapServer
from tests.support import (
    CRS,
    fingerprint,
    on_map,
    read_buildings,
    run_json,
    write_polygons,
    write_raster,
)


def process(algorithm, **parameters):
    bldgx.install_plugin()
    return in_qgis(
        PROGRAM,
        "run",
        f"bldgx:{algorithm}",
        "--json",
        "--",
        *(f"{k}={v}" for k, v in parameters.items()),
    )


def results(algorithm, **parameters):
    done = process(algorithm, **parameters)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout[done.stdout.index("{") :])


def test_installing_keeps_the_other_settings(profiles):
    settings = profiles / "field/QGIS/QGIS3.ini"
    settings.parent.mkdir(parents=True)
    kept = b"[UI]\r\nstate=@ByteArray(\\0\xff)\r\n[PythonPlugins]\r\n"
    settings.write_bytes(kept + b"bldgx_qgis=false\r\nother=true\r\n")
    for _ in range(2):
        (folder,) = run_json("qgis", "install", "--profile", "field")["folders"]
    assert settings.read_bytes() == kept + b"bldgx_qgis=true\r\nother=true\r\n"
    assert list((profiles / "field/python/plugins").iterdir()) == [Path(folder)]
    assert f"version={bldgx.__version__}\n" in Path(folder, "metadata.txt").read_text()
    with pytest.raises(bldgx.InputError, match="choose from field"):
        bldgx.install_plugin("../elsewhere")


@needs_qgis
def test_every_released_parameter_is_still_offered():
    (folder,) = bldgx.install_plugin().folders
    script = Path(__file__).with_name("list_parameters.py")
    offered = in_qgis(PREFIX / "bin/python3", script, folder.parent).stdout.splitlines()
    assert len(released("plugin")) > 50
    assert released("plugin") - set(offered) == set()


@needs_qgis
def test_predict_gives_the_command_line_s_buildings(here, suburb, suburb_result):
    scene = shutil.copy(suburb, here / "-a $(b) é.tif")
    printed = results("predict", INPUT=scene, OUTPUT=here / "b.gpkg", MODEL="fast")
    assert printed["results"]["BUILDINGS"] == suburb_result.buildings
    assert fingerprint(geopandas.read_file("b.gpkg", layer="buildings")) == fingerprint(
        read_buildings(suburb_result)
    )


@needs_qgis
def test_a_message_says_where_the_dialog_takes_its_options(here, suburb_pixels):
    scene = write_raster(here / "a --b.tif", suburb_pixels[:, :200, :200])
    done = process("predict", INPUT=scene, OUTPUT=here / "b.gpkg", MIN_HEIGHT=2, EXTRA="--tta")
    assert 'In this dialog, --min-height is "Leave out lower buildings' in done.stderr
    assert 'in metres", under Advanced Parameters.' in done.stderr
    done = process("predict", INPUT=scene, OUTPUT=here / "b.gpkg", EXTRA="--tile 64")
    assert 'You can type --overlap in "Additional command-line options"' in done.stderr


@needs_qgis
@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("--tta --probability", "'--probability' requires an argument"),
        ("--gapp 0", "No such option: --gapp"),
        ("bands 3,2,1", "Cannot read bands 3,2,1"),
        ("--output other.gpkg", "in its own field"),
        (r"--ndsm my heights\a.tif --tta", r"my heights\a.tif does not exist"),
        ("--ndsm='a --b.tif'", " a --b.tif does not exist"),
    ],
)
def test_a_mistake_in_the_typed_options_is_named(here, suburb, extra, words):
    done = process("predict", INPUT=suburb, OUTPUT=here / "b.gpkg", EXTRA=extra)
    assert words in " ".join(["", *done.stderr.split()])
    assert "You can type" not in done.stderr


@needs_qgis
def test_errors_and_warnings_are_shown_as_they_are(here, suburb_pixels):
    scene = write_raster(here / "a.tif", suburb_pixels[0, :200, :200])
    done = process("predict", INPUT=scene, OUTPUT=here / "b.gpkg", EXTENT="1,2,1,2 [EPSG:4326]")
    assert done.returncode
    assert "misses the scene; check that both have the right CRS." in done.stdout + done.stderr
    assert "a.tif is read as grey" in str(
        results("predict", INPUT=scene, OUTPUT=here / "b.gpkg", MODEL="fast")["log"]
    )


@needs_qgis
def test_compare_and_evaluate(here, suburb_result):
    found = read_buildings(suburb_result)
    register = write_polygons(here / "r.gpkg", found.geometry[:1], layer="other")
    write_polygons(
        register, found.sort_values("area_m2").query("not truncated").geometry[:-2], layer="houses"
    )
    houses = f"{register}|layername=houses"
    compared = results("compare", NOW=suburb_result.output, BEFORE=houses, OUTPUT=here / "c.gpkg")
    assert (compared["results"]["NEW"], compared["results"]["GONE"]) == (2, 0)
    scores = results("evaluate", INPUT=suburb_result.output, TRUTH=houses)["results"]
    assert scores["PRECISION"] < scores["RECALL"] == 1


@needs_qgis
def test_a_web_map_is_cancelled_resumed_and_loaded_with_its_style(suburb, suburb_result):
    (folder,) = bldgx.install_plugin().folders
    west, south, east, north = on_map(shapely.box(0, 0, 950, 950)).bounds
    with MapServer(suburb) as server:
        layer = "type=xyz&url=" + quote(
            f"{server.url}/xyz/{{z}}/{{x}}/{{y}}.png?key={KEY}", safe=""
        )
        script = Path(__file__).with_name("in_a_project.py")
        done = in_qgis(
            PREFIX / "bin/python3",
            script,
            folder.parent,
            layer,
            f"{west},{east},{south},{north} [{CRS}]",
        )
        server.shutdown()
    assert "{" in done.stdout, done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert seen["cancelled"] == {}
    assert "An earlier run had done" in seen["log"]
    assert seen["renderer"] == "graduatedSymbol"
    assert seen["buildings"] == pytest.approx(suburb_result.buildings, rel=0.15)
    assert KEY not in seen["log"]
