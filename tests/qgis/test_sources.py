"""Each part of a layer's source reaches bldgx, or is refused by its name."""

import json
from pathlib import Path
from urllib.parse import parse_qsl, quote, urlsplit

import geopandas
import numpy as np
import pyogrio
import pytest
import shapely

import bldgx
from tests.qgis.launching import HERE, PREFIX, in_qgis, needs_qgis, only_once
from tests.reading.map_server import MapServer
from tests.support import write_polygons, write_raster

pytestmark = needs_qgis
EXTENT = "15,15.001,45,45.001 [EPSG:4326]"


def prepare(**cases):
    """Prepare each of the named cases in one start of QGIS."""
    (folder,) = bldgx.install_plugin().folders
    script = HERE / "prepare_commands.py"
    done = in_qgis(PREFIX / "bin/python3", script, folder.parent, json.dumps(cases))
    assert "{" in done.stdout, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.fixture
def url(here):
    with MapServer(write_raster(here / "served.tif", np.zeros((3, 8, 8), "uint8"))) as server:
        yield server.url
        server.shutdown()


def on_web(source, *changes, **parameters):
    return ["predict", {"INPUT": ["wms", source, *changes], "EXTENT": EXTENT, **parameters}]


def asked(case):
    kind, _, address = case["arguments"][0].partition(":")
    return kind, dict(parse_qsl(urlsplit(address).query))


def test_an_xyz_layer_keeps_its_key_its_referer_and_its_zoom_limits(url):
    template = f"{url}/{{z}}/{{x}}/{{y}}.png"
    xyz = f"type=xyz&url={quote(template, safe=':/')}"
    referred = ["wms", f"http-header:referer=https://town.example/&{xyz}"]
    seen = prepare(
        key=on_web(f"{xyz}?sig%3Da%2Bb%2F%26day%3D1+2"),
        wholly_escaped=on_web(f"type=xyz&url={quote(template + '?sig=a%2Bb', safe='')}"),
        login=on_web(f"{xyz}&username=me&password=p@ss"),
        referer=on_web(referred[1]),
        old_referer=on_web(f"referer=town&{xyz}"),
        no_referer=on_web(f"http-header:referer=&{xyz}&zmax=19&zmin=0"),
        two_referers=["compare", {"NOW": referred, "BEFORE": ["wms", xyz]}],
        referred_heights=on_web(xyz, DSM=referred),
        header=on_web(f"http-header:X-Api-Key=hush&{xyz}"),
        terrain=on_web(f"interpretation=terrariumterrain&{xyz}"),
        shallow=on_web(f"{xyz}&zmax=17"),
        deep=on_web(f"{xyz}&zmin=20&zmax=-1"),
    )
    assert seen["key"]["arguments"] == [f"{template}?sig=a%2Bb%2F&day=1+2"]
    assert seen["wholly_escaped"]["arguments"] == [f"{template}?sig=a%2Bb"]
    assert seen["login"]["arguments"] == [template.replace("//", "//me:p%40ss@")]
    referers = [seen[name]["referer"] for name in ("referer", "old_referer", "no_referer")]
    assert referers == ["https://town.example/", "town", None]
    assert "referer" in seen["two_referers"]["refusal"]
    assert "referer" in seen["referred_heights"]["refusal"]
    assert "http-header:X-Api-Key" in seen["header"]["refusal"]
    assert "hush" not in seen["header"]["refusal"]
    assert "interpretation" in seen["terrain"]["refusal"]
    limited = [seen[name]["arguments"] for name in ("no_referer", "shallow", "deep")]
    assert limited == [[f"{template}#zoom={levels}"] for levels in ("0-19", "0-17", "20-30")]


def test_wms_and_wmts_layers_ask_for_what_qgis_asks_for(url):
    wms = f"crs=EPSG:3857&dpiMode=7&format=image/png&url={url}/wms?key%3Da%2Bb"
    timed = f"{wms}&layers=photo&styles&type=wmst&timeDimensionExtent=2015/2020/P1Y"
    moment = "2015-01-01T00:00:00Z"
    seen = prepare(
        stack=on_web(f"{wms}&layers=top&layers=base&styles=red&styles&opacities=99&opacities=255"),
        fixed=on_web(f"{timed}&time={moment}/{moment}"),
        day=on_web(f"{timed}&time={moment}/{moment}&enableTime=false"),
        moving=on_web(timed, "follow the clock"),
        axes=on_web(f"InvertAxisOrientation=1&{wms}&layers=photo&styles"),
        small=on_web(f"maxWidth=256&{wms}&layers=photo&styles"),
        year=on_web(
            f"{wms}&layers=photo&styles=plain&tileDimensions=Time%3D2015;Leaf%3Doff&tileMatrixSet=g"
        ),
    )
    shared = {"key": "a+b", "format": "image/png"}
    stack = {"layers": "base,top", "styles": ",red", "opacities": "255,99", "crs": "EPSG:3857"}
    assert asked(seen["stack"]) == ("WMS", {**shared, **stack})
    assert [asked(seen[name])[1]["TIME"] for name in ("fixed", "day")] == [moment, "2015-01-01"]
    assert "temporal controller" in seen["moving"]["refusal"]
    assert "InvertAxisOrientation" in seen["axes"]["refusal"]
    assert "maxWidth" in seen["small"]["refusal"]
    year = {"layer": "photo", "style": "plain", "tilematrixset": "g", "Time": "2015", "Leaf": "off"}
    assert asked(seen["year"]) == ("WMTS", {**shared, **year})


def prepare_files(here):
    boxes = [shapely.box(left, 0, left + 5, 5) for left in range(0, 30, 10)]
    several, single = str(here / "several.gpkg"), str(here / "single.gpkg")
    frame = geopandas.GeoDataFrame({"storeys": [1, 2, 3]}, geometry=boxes, crs=32633)
    frame.to_file(several, layer="first", layer_metadata={"bldgx_model": "fast"})
    write_polygons(several, boxes[:1], layer="buildings")
    write_polygons(single, boxes, layer="only")
    Path("t.csv").write_text(f'shape,n\n"{boxes[0].wkt}",1\n')
    geopandas.GeoDataFrame({"street": ["Мира"]}, geometry=boxes[:1], crs=32633).to_file(
        "cyrillic.shp", encoding="cp1251"
    )
    Path("cyrillic.cpg").unlink()
    image = str(write_raster(here / "a.tif", np.zeros((3, 8, 8), "uint8")))
    first, plain, relabelled = (
        f"{several}|layername=first",
        ["gdal", image],
        ["gdal", image, "relabel"],
    )

    def before(*layer, now=f"{single}|layername=only"):
        return ["compare", {"NOW": ["ogr", now], "BEFORE": ["ogr", *layer]}]

    def update(*layer):
        return ["update", {"REGISTER": ["ogr", *layer], "CHANGES": ["ogr", single]}]

    seen = prepare(
        single=before(single),
        named=before(first),
        two_names=before(first, now=f"{several}|layername=buildings"),
        unnamed=before(several),
        numbered=before(f"{several}|layerid=0"),
        subset=before(f"{first}|subset=storeys > 1"),
        sqlite_only=before(f"{first}|subset=abs(storeys) > 1"),
        update=update(f"{first}|subset=storeys > 1"),
        unsaved=update(first, "delete one"),
        option=before(f"{here / 't.csv'}|option:GEOM_POSSIBLE_NAMES=shape"),
        edited=before(first, "delete one"),
        virtual=before(first, "add a field"),
        recoded=before(str(here / "cyrillic.shp"), "recode"),
        moved=before(first, "relabel"),
        raster_option=["predict", {"INPUT": ["gdal", f"{image}|option:GEOREF_SOURCES=PAM"]}],
        raster_crs=["predict", {"INPUT": relabelled}],
        one_crs=["compare", {"NOW": relabelled, "BEFORE": plain}],
        height_crs=["predict", {"INPUT": plain, "DSM": relabelled}],
        mask_crs=["evaluate", {"INPUT": relabelled, "TRUTH": plain}],
    )
    return seen, single, several


@pytest.fixture(scope="module")
def prepared_files(tmp_path_factory):
    return only_once(tmp_path_factory, prepare_files)


@pytest.fixture
def seen(prepared_files):
    return prepared_files[0]


def copy_in(case):
    return geopandas.read_file(case["arguments"][1])


def test_a_file_of_one_layer_needs_no_option(prepared_files):
    seen, single, _ = prepared_files
    assert (seen["single"]["arguments"], seen["single"]["options"]) == ([single, single], {})


@pytest.mark.parametrize("name", ["named", "unnamed", "numbered"])
def test_one_of_several_layers_is_named(prepared_files, name):
    seen, single, several = prepared_files
    assert seen[name]["arguments"] == [single, several]
    assert seen[name]["options"] == {"layer": "first"}


def test_a_filter_is_passed_on(seen):
    assert seen["subset"]["options"] == {"layer": "first", "where": "storeys > 1"}


def test_an_encoding_is_passed_on(seen):
    assert seen["recoded"]["options"] == {"encoding": "windows-1251"}


def test_update_reads_the_register_without_its_filter(prepared_files):
    seen, _, several = prepared_files
    assert seen["update"]["arguments"][0] == several
    assert seen["update"]["options"] == {"layer": "first"}


def test_a_second_named_layer_is_copied(seen):
    assert seen["two_names"]["options"] == {"layer": "first"}
    assert len(geopandas.read_file(seen["two_names"]["arguments"][0])) == 1


@pytest.mark.parametrize(
    ("name", "count"),
    [("sqlite_only", 2), ("option", 1), ("edited", 2), ("virtual", 3), ("moved", 3)],
)
def test_a_layer_that_differs_from_its_file_is_copied(seen, name, count):
    assert Path(seen[name]["arguments"][1]).name == "mine_copy.gpkg"
    assert copy_in(seen[name]).geometry.count() == count


def test_a_copy_keeps_bldgx_s_metadata(seen):
    about = pyogrio.read_info(seen["edited"]["arguments"][1])
    assert about["layer_metadata"] == {"bldgx_model": "fast"}


def test_a_copy_has_the_virtual_fields(seen):
    assert list(copy_in(seen["virtual"]).seven) == [7, 7, 7]


def test_a_copy_has_the_crs_that_was_set_in_qgis(seen):
    assert copy_in(seen["moved"]).crs == "EPSG:25833"


def test_the_crs_that_was_set_for_imagery_is_passed_on(seen):
    assert "25833" in seen["raster_crs"]["options"]["crs"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("unsaved", "unsaved edits"),
        ("raster_option", "option:GEOREF_SOURCES"),
        ("one_crs", "The CRS of mine was set in QGIS"),
        ("height_crs", "The CRS of mine was set in QGIS"),
        ("mask_crs", "The CRS of mine was set in QGIS"),
    ],
)
def test_what_cannot_be_passed_on_is_refused(seen, name, words):
    assert words in seen[name]["refusal"]
