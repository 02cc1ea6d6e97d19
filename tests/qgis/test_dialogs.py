"""Every algorithm is run from its real dialog, all in one start of the QGIS desktop."""

import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import bldgx
from tests.qgis.launching import DESKTOP, in_dialogs
from tests.support import CRS, TRANSFORM, on_map, read_buildings, write_polygons, write_raster

TEMPORARY = "TEMPORARY_OUTPUT"
SIDE = 400


def extent(left, top, right, bottom):
    west, south, east, north = on_map(shapely.box(left, top, right, bottom)).bounds
    return f"{west},{east},{south},{north} [{CRS}]"


@pytest.mark.skipif(DESKTOP is None, reason="needs the QGIS desktop")
def test_every_algorithm_runs_from_its_dialog(here, suburb_pixels):
    scene = write_raster(here / "scene.tif", suburb_pixels[:, :SIDE, :SIDE])
    found = read_buildings(bldgx.predict(scene, "found.gpkg", model="fast"))
    houses = found.sort_values("area_m2").query("not truncated").geometry
    plots = [f"plot {number}" for number in range(len(houses) - 2)]
    write_polygons(here / "register.gpkg", houses[:1], layer="buildings")
    write_polygons(here / "register.gpkg", houses[:-2], layer="houses", plot=plots)
    write_polygons(here / "checked.gpkg", found.geometry, checked=[True] * len(found))
    # The value 1 is a road, which would count as a building without MASK_VALUE.
    classes = rasterize(houses, (SIDE, SIDE), transform=TRANSFORM, dtype="uint8") * np.uint8(6)
    classes[:12][classes[:12] == 0] = 1
    write_raster(here / "classes.tif", classes)
    bldgx.export("fast", here / "fast.onnx")
    (here / "card.toml").write_text("pixel_size = 0.25\n")
    bldgx.install_plugin()

    layers = {
        "checked": str(here / "checked.gpkg"),
        "classes": str(here / "classes.tif"),
        "opened": f"{scene}|option:GEOREF_SOURCES=INTERNAL",
        "scene": str(scene),
        "register": f"{here / 'register.gpkg'}|layername=houses",
    }
    own_model = {"MODEL_FILE": str(here / "fast.onnx"), "MODEL_CARD": str(here / "card.toml")}
    predict = {"INPUT": "scene", "MODEL": "fast"}
    compare = {"NOW": "predict", "BEFORE": "register", "ID_FIELD": "plot"}
    of_a_mask = {"NOW": "classes", "NOW_IS": "mask", "BEFORE_IS": "polygons", "MASK_VALUE": 6}
    evaluate = {"INPUT": "predict", "TRUTH": "register"}
    train = {**predict, "LABELS": "register", "MINUTES": 0.02}
    report = {"INPUT": "compare", "IMAGE": "scene"}
    scored = {"INPUT": "predict", "TRUTH": "register", "EXTENT": extent(0, 0, 300, 300)}
    runs = {
        "predict": ["predict", {**predict, "OUTPUT": TEMPORARY}],
        "predict named": [
            "predict",
            {**predict, **own_model, "LOW": 0.6, "EDGE": 0.4, "GAP": 0, "OUTPUT": "b.fgb"},
        ],
        "predict failing": [
            "predict",
            {**predict, "EXTENT": "1,2,1,2 [EPSG:4326]", "OUTPUT": "found.gpkg"},
        ],
        "predict refused": ["predict", {**predict, "INPUT": "opened", "OUTPUT": TEMPORARY}],
        "predict blocked": ["predict", {**predict, "OUTPUT": "b.fgb"}],
        "predict helping": ["predict", {**predict, "EXTRA": "--help", "OUTPUT": TEMPORARY}],
        "compare": ["compare", {**compare, "OUTPUT": TEMPORARY}],
        "compare filtered": [
            "compare",
            {**compare, "EXTRA": "--where \"plot\" <> 'plot 0' --align none", "OUTPUT": TEMPORARY},
        ],
        "compare named": [
            "compare",
            {**compare, **of_a_mask, "ID_FIELD": "fid", "OUTPUT": "found.gpkg"},
        ],
        "evaluate": ["evaluate", {**evaluate, "OUTPUT": TEMPORARY}],
        "evaluate named": [
            "evaluate",
            {**evaluate, "INPUT": "classes", "MASK_VALUE": 6, "OUTPUT": "m.gpkg"},
        ],
        "report": ["report", {**report, "OUTPUT": TEMPORARY}],
        "report named": ["report", {**report, **scored, "OUTPUT": "r.html"}],
        "train": ["train", {**train, "OUTPUT": "m"}],
        "train temporary": ["train", {**train, "OUTPUT": TEMPORARY}],
        "update": [
            "update",
            {"REGISTER": "register", "CHANGES": "compare", "ACCEPT": 0, "OUTPUT": TEMPORARY},
        ],
        "measure": ["measure", {"INPUT": "register", "SQUARE": True, "OUTPUT": TEMPORARY}],
        "deliver": ["deliver", {"INPUT": "measure", "OUTPUT": "b.kmz"}],
        "sample": [
            "sample",
            {"INPUT": "predict", "IMAGE": "scene", "CELLS": 5, "OUTPUT": TEMPORARY},
        ],
        "count": ["count", {"INPUT": "predict", "GRID": 50, "OUTPUT": TEMPORARY}],
        "statement": [
            "statement",
            {"INPUT": "predict", "SAMPLE": "sample", "TRUTH": "checked", "OUTPUT": "s.html"},
        ],
        "setup": ["setup", {"PROGRAM": str(Path(sys.executable).with_name("bldgx"))}],
    }
    for _, parameters in runs.values():
        if parameters.get("OUTPUT", TEMPORARY) != TEMPORARY:
            parameters["OUTPUT"] = str(here / parameters["OUTPUT"])
    seen = in_dialogs(here, layers, runs)

    for name, cause in (
        ("failing", "misses the scene"),
        ("refused", "is opened with option:"),
        ("blocked", "remove that from the project"),
    ):
        failed = seen.pop(f"predict {name}")
        assert cause in failed["log"]
        assert "Traceback" not in failed["log"]
        assert "not correctly generated" not in failed["log"]
        assert (failed["ok"], failed["loaded"]) == (False, [])
    assert {name: run["log"] for name, run in seen.items() if not run["ok"]} == {}
    results = {name: run["results"] for name, run in seen.items()}
    loaded = {
        name: [(Path(own["source"]).name, own["style"]) for own in run["loaded"]]
        for name, run in seen.items()
        if run["loaded"]
    }
    assert loaded == {
        "predict": [("OUTPUT.gpkg|layername=buildings", "graduatedSymbol")],
        "predict named": [("b.fgb", "singleSymbol")],
        "compare": [("OUTPUT.gpkg|layername=changes", "categorizedSymbol")],
        "compare filtered": [("OUTPUT.gpkg|layername=changes", "categorizedSymbol")],
        "compare named": [("found.gpkg|layername=changes", "categorizedSymbol")],
        "evaluate": [("OUTPUT.gpkg|layername=matches", "categorizedSymbol")],
        "evaluate named": [("m.gpkg|layername=matches", "categorizedSymbol")],
        "update": [("OUTPUT.gpkg|layername=houses", "singleSymbol")],
        "measure": [("OUTPUT.gpkg|layername=houses", "singleSymbol")],
        "sample": [("OUTPUT.gpkg|layername=cells", "categorizedSymbol")],
        "count": [("OUTPUT.gpkg|layername=counts", "graduatedSymbol")],
    }
    assert seen["predict"]["loaded"][0]["count"] == results["predict"]["BUILDINGS"] == len(found)
    expected = bldgx.predict(
        scene, "expected.fgb", model="fast.onnx", model_card="card.toml",
        outlining=bldgx.Outlining(low=0.6, edge=0.4, gap=0),
    )  # fmt: skip
    areas = [geopandas.read_file(path).area.sum() for path in ("b.fgb", expected.output)]
    assert areas[0] == pytest.approx(areas[1], rel=1e-6)
    assert areas[0] != pytest.approx(found.area.sum(), rel=1e-3)

    assert seen["compare"]["fields"] == ["", "fid", "plot"]
    assert (results["compare"]["NEW"], results["compare"]["GONE"]) == (2, 0)
    assert results["compare filtered"]["NEW"] == 3
    assert "--skip-bad" in seen["predict helping"]["log"]
    changes = geopandas.read_file(results["compare"]["OUTPUT"], layer="changes")
    assert set(changes.register_id.dropna()) == set(plots)
    assert "from the layer houses; ids from plot" in seen["compare"]["log"]
    assert "ids from fid" in seen["compare named"]["log"]
    assert results["evaluate"]["PRECISION"] < results["evaluate"]["RECALL"] == 1
    for name in ("compare named", "evaluate named"):
        assert "mask; 6 is building" in seen[name]["log"]
    assert len(geopandas.read_file("found.gpkg", layer="buildings")) == len(found)

    assert (results["update"]["ADDED"], seen["update"]["loaded"][0]["count"]) == (2, len(houses))
    assert (here / "b.kmz").read_bytes().startswith(b"PK")
    assert results["count"]["BUILDINGS"] == len(found)
    assert f"about {results['statement']['ESTIMATE']} buildings" in (here / "s.html").read_text(
        "utf-8"
    )
    assert "2 changes" in Path(results["report"]["OUTPUT"]).read_text(encoding="utf-8")
    assert "Instance F1" in (here / "r.html").read_text(encoding="utf-8")
    assert "HTML output has been generated" in seen["report"]["log"]
    assert results["train"]["OUTPUT"] == str(here / "m.safetensors")
    assert (here / "m.safetensors").stat().st_size > 100_000
    assert results["train"]["IOU_AFTER"] >= results["train"]["IOU_BEFORE"] > 0.5
    assert results["train"]["F1_AFTER"] > 0.5
    assert results["train"]["FOUND_AFTER"] == pytest.approx(results["train"]["LABELLED"], rel=0.5)
    assert f"to {results['train']['F1_AFTER']:.1%}." in seen["train"]["log"]
    assert "QGIS deletes this model" not in seen["train"]["log"]
    assert "QGIS deletes this model" in seen["train temporary"]["log"]
    assert Path(results["train temporary"]["OUTPUT"]).stat().st_size > 100_000
    assert "model: fast" in seen["predict"]["log"]
    assert bldgx.__version__ in seen["setup"]["log"]
