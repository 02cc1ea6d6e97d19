"""Every algorithm is run from its real dialog, all in one start of the QGIS desktop."""

import sys
from pathlib import Path
from types import SimpleNamespace

import geopandas
import numpy as np
import pytest
import shapely
from rasterio.features import rasterize

import bldgx
from tests.qgis.launching import in_dialogs, needs_desktop, only_once
from tests.reading.test_clouds import HOUSES, survey, write_cloud
from tests.support import CRS, TRANSFORM, on_map, read_buildings, write_polygons, write_raster

pytestmark = needs_desktop
TEMPORARY = "TEMPORARY_OUTPUT"
SIDE = 400
FAILURES = {
    "predict failing": "misses the scene",
    "predict refused": "is opened with option:",
    "predict blocked": "remove that from the project",
    "predict reviewed": "holds your corrections",
}


def extent(left, top, right, bottom):
    west, south, east, north = on_map(shapely.box(left, top, right, bottom)).bounds
    return f"{west},{east},{south},{north} [{CRS}]"


def run_the_dialogs(here, suburb_pixels):
    scene = write_raster(here / "scene.tif", suburb_pixels[:, :SIDE, :SIDE])
    found = read_buildings(bldgx.predict(scene, "found.gpkg", model="fast"))
    houses = found.sort_values("area_m2").query("not truncated").geometry
    plots = [f"plot {number}" for number in range(len(houses) - 2)]
    write_polygons(here / "register.gpkg", houses[:1], layer="buildings")
    write_polygons(here / "register.gpkg", houses[:-2], layer="houses", plot=plots)
    found.assign(geometry=found.representative_point(), checked=True).to_file(here / "checked.gpkg")
    tags = [f"dot {number}" for number in range(len(houses))]
    write_polygons(here / "register.gpkg", houses.representative_point(), layer="dots", tag=tags)
    # The value 1 is a road, which would count as a building without MASK_VALUE.
    classes = rasterize(houses, (SIDE, SIDE), transform=TRANSFORM, dtype="uint8") * np.uint8(6)
    classes[:12][classes[:12] == 0] = 1
    write_raster(here / "classes.tif", classes)
    bldgx.export("fast", here / "fast.onnx")
    (here / "card.toml").write_text("pixel_size = 0.25\n")
    found.to_file(here / "reviewed.gpkg")
    (here / "reviewed.gpkg.review").mkdir()
    write_cloud(here / "cloud.laz", survey())
    write_polygons(here / "surveyed.gpkg", list(HOUSES)[1:])
    bldgx.install_plugin()

    layers = {
        "checked": str(here / "checked.gpkg"),
        "classes": str(here / "classes.tif"),
        "dots": f"{here / 'register.gpkg'}|layername=dots",
        "opened": f"{scene}|option:GEOREF_SOURCES=INTERNAL",
        "scene": str(scene),
        "surveyed": str(here / "surveyed.gpkg"),
        "register": f"{here / 'register.gpkg'}|layername=houses",
    }
    runs = planned_runs(here)
    for _, parameters in runs.values():
        if parameters.get("OUTPUT", TEMPORARY) != TEMPORARY:
            parameters["OUTPUT"] = str(here / parameters["OUTPUT"])
    seen = in_dialogs(here, layers, runs)
    results = {name: run["results"] for name, run in seen.items()}
    return SimpleNamespace(
        folder=here,
        scene=scene,
        found=found,
        houses=houses,
        plots=plots,
        seen=seen,
        results=results,
    )


def planned_runs(here):
    onnx_model = {"MODEL_FILE": str(here / "fast.onnx"), "MODEL_CARD": str(here / "card.toml")}
    predict, cloud = {"INPUT": "scene", "MODEL": "fast"}, str(here / "cloud.laz")
    compare = {"NOW": "predict", "BEFORE": "register", "ID_FIELD": "plot"}
    of_a_mask = {"NOW": "classes", "NOW_IS": "mask", "BEFORE_IS": "polygons", "MASK_VALUE": 6}
    evaluate = {"INPUT": "predict", "TRUTH": "register"}
    train = {**predict, "LABELS": "register", "MINUTES": 0.02}
    report = {"INPUT": "compare", "IMAGE": "scene"}
    scored = {"INPUT": "predict", "TRUTH": "register", "EXTENT": extent(0, 0, 300, 300)}
    return {
        "predict": ["predict", {**predict, "OUTPUT": TEMPORARY}],
        "predict named": [
            "predict",
            {**predict, **onnx_model, "LOW": 0.6, "EDGE": 0.4, "GAP": 0, "OUTPUT": "b.fgb"},
        ],
        "predict guided": [
            "predict",
            {**predict, "GUIDE": "dots", "GUIDE_IS": "dots", "ID_FIELD": "tag", "OUTPUT": "g.gpkg"},
        ],
        "predict failing": [
            "predict",
            {**predict, "EXTENT": "1,2,1,2 [EPSG:4326]", "OUTPUT": "found.gpkg"},
        ],
        "predict refused": ["predict", {**predict, "INPUT": "opened", "OUTPUT": TEMPORARY}],
        "predict blocked": ["predict", {**predict, "OUTPUT": "b.fgb"}],
        "predict reviewed": ["predict", {**predict, "OUTPUT": "reviewed.gpkg"}],
        "predict helping": ["predict", {**predict, "EXTRA": "--help", "OUTPUT": TEMPORARY}],
        "compare": ["compare", {**compare, "ZONES": "predict", "OUTPUT": TEMPORARY}],
        "compare filtered": [
            "compare",
            {**compare, "EXTRA": "--where \"plot\" <> 'plot 0' --align none", "OUTPUT": TEMPORARY},
        ],
        "compare named": [
            "compare",
            {**compare, **of_a_mask, "ID_FIELD": "fid", "OUTPUT": "found.gpkg"},
        ],
        "compare a cloud": ["compare", {"NOW": cloud, "BEFORE": "surveyed", "OUTPUT": TEMPORARY}],
        "measure a cloud": ["measure", {"INPUT": "surveyed", "CLOUD": cloud, "OUTPUT": "h.gpkg"}],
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
        "more": [
            "sample",
            {"INPUT": "predict", "MORE": "sample", "CELLS": 3, "OUTPUT": TEMPORARY},
        ],
        "count": ["count", {"INPUT": "predict", "GRID": 50, "OUTPUT": TEMPORARY}],
        "statement": [
            "statement",
            {
                "INPUT": "predict",
                "SAMPLE": "sample",
                "TRUTH": "checked",
                "IMAGE": "scene",
                "OUTPUT": "s.html",
            },
        ],
        "setup": ["setup", {"PROGRAM": str(Path(sys.executable).with_name("bldgx"))}],
    }


@pytest.fixture(scope="module")
def dialogs(tmp_path_factory, suburb_pixels):
    return only_once(tmp_path_factory, run_the_dialogs, suburb_pixels)


@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_gives_its_cause_alone(dialogs, name):
    log = dialogs.seen[name]["log"]
    assert FAILURES[name] in log
    assert "Traceback" not in log
    assert "not correctly generated" not in log


@pytest.mark.parametrize("name", FAILURES)
def test_a_failure_loads_nothing(dialogs, name):
    assert (dialogs.seen[name]["ok"], dialogs.seen[name]["loaded"]) == (False, [])


def test_every_other_run_succeeds(dialogs):
    logs = {name: run["log"] for name, run in dialogs.seen.items() if not run["ok"]}
    assert {name: log for name, log in logs.items() if name not in FAILURES} == {}


def test_a_point_cloud_is_taken_as_a_file(dialogs):
    compared = dialogs.results["compare a cloud"]
    assert (compared["NEW"], compared["GONE"], compared["SAME"]) == (1, 0, 2)
    heights = geopandas.read_file(dialogs.folder / "h.gpkg").height_m
    assert heights.tolist() == pytest.approx([4, 9], abs=0.2)


def test_outputs_are_loaded_with_their_styles(dialogs):
    loaded = {
        name: sorted((Path(layer["source"]).name, layer["style"]) for layer in run["loaded"])
        for name, run in dialogs.seen.items()
        if run["loaded"]
    }
    assert loaded == {
        "predict": [("scene_buildings.gpkg|layername=buildings", "graduatedSymbol")],
        "predict named": [("b.fgb", "singleSymbol")],
        "predict guided": [("g.gpkg|layername=buildings", "graduatedSymbol")],
        "compare": [("register_changes.gpkg|layername=changes", "categorizedSymbol")],
        "compare filtered": [("register_changes_2.gpkg|layername=changes", "categorizedSymbol")],
        "compare named": [("found.gpkg|layername=changes", "categorizedSymbol")],
        "compare a cloud": [("surveyed_changes.gpkg|layername=changes", "categorizedSymbol")],
        "measure a cloud": [("h.gpkg|layername=surveyed", "singleSymbol")],
        "evaluate": [("scene_buildings_matches.gpkg|layername=matches", "categorizedSymbol")],
        "evaluate named": [("m.gpkg|layername=matches", "categorizedSymbol")],
        "update": [
            ("register_updated.gpkg|layername=edits", "categorizedSymbol"),
            ("register_updated.gpkg|layername=houses", "singleSymbol"),
        ],
        "measure": [("register_measured.gpkg|layername=houses", "singleSymbol")],
        "sample": [("scene_buildings_cells.gpkg|layername=cells", "categorizedSymbol")],
        "more": [("scene_buildings_cells_2.gpkg|layername=cells", "categorizedSymbol")],
        "count": [("scene_buildings_counts.gpkg|layername=counts", "graduatedSymbol")],
    }


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("predict", "model: fast"),
        ("predict helping", "--skip-bad"),
        ("compare", "from the layer houses; ids from plot"),
        ("compare", "zones: "),
        ("compare named", "ids from fid"),
        ("compare named", "mask; 6 is building"),
        ("evaluate named", "mask; 6 is building"),
        ("report", "HTML output has been generated"),
        ("setup", bldgx.__version__),
    ],
)
def test_the_log_says_what_was_done(dialogs, name, words):
    assert words in dialogs.seen[name]["log"]


def test_each_building_gets_the_id_of_its_dot(dialogs):
    found = geopandas.read_file(dialogs.folder / "g.gpkg", layer="buildings")
    dots = geopandas.read_file(dialogs.folder / "register.gpkg", layer="dots")
    joined = dots.sjoin(found)
    assert list(joined.guide_id) == list(dots.tag)


def test_predict_loads_all_the_buildings(dialogs):
    loaded = dialogs.seen["predict"]["loaded"][0]["count"]
    assert loaded == dialogs.results["predict"]["BUILDINGS"] == len(dialogs.found)


def test_predict_passes_on_the_model_file_and_the_thresholds(dialogs):
    folder = dialogs.folder
    expected = bldgx.predict(
        dialogs.scene,
        "expected.fgb",
        model=folder / "fast.onnx",
        model_card=folder / "card.toml",
        outlining=bldgx.Outlining(low=0.6, edge=0.4, gap=0),
    )
    areas = [geopandas.read_file(path).area.sum() for path in (folder / "b.fgb", expected.output)]
    assert areas[0] == pytest.approx(areas[1], rel=1e-6)
    assert areas[0] != pytest.approx(dialogs.found.area.sum(), rel=1e-3)


def test_compare_offers_the_register_s_fields(dialogs):
    assert dialogs.seen["compare"]["fields"] == ["", "fid", "plot"]


def test_compare_counts_the_changes(dialogs):
    assert (dialogs.results["compare"]["NEW"], dialogs.results["compare"]["GONE"]) == (2, 0)


def test_compare_follows_a_typed_filter(dialogs):
    assert dialogs.results["compare filtered"]["NEW"] == 3


def test_compare_copies_the_chosen_ids(dialogs):
    changes = geopandas.read_file(dialogs.results["compare"]["OUTPUT"], layer="changes")
    assert set(changes.register_id.dropna()) == set(dialogs.plots)


def test_the_other_layers_of_an_output_are_kept(dialogs):
    kept = geopandas.read_file(dialogs.folder / "found.gpkg", layer="buildings")
    assert len(kept) == len(dialogs.found)


def test_evaluate_gives_its_scores(dialogs):
    assert dialogs.results["evaluate"]["PRECISION"] < dialogs.results["evaluate"]["RECALL"] == 1


def test_update_adds_the_new_buildings(dialogs):
    loaded = dialogs.seen["update"]["loaded"][0]["count"]
    assert (dialogs.results["update"]["ADDED"], loaded) == (2, len(dialogs.houses))


def test_deliver_writes_another_format(dialogs):
    assert (dialogs.folder / "b.kmz").read_bytes().startswith(b"PK")


def test_count_counts_every_building(dialogs):
    assert dialogs.results["count"]["BUILDINGS"] == len(dialogs.found)


def test_the_statement_gives_the_estimate(dialogs):
    page = (dialogs.folder / "s.html").read_text(encoding="utf-8")
    assert f"about {dialogs.results['statement']['ESTIMATE']} buildings" in page
    assert "data:image/jpeg" in page


def test_cells_are_added_to_a_sample(dialogs):
    assert dialogs.seen["more"]["loaded"][0]["count"] == 8


def test_a_report_shows_the_changes(dialogs):
    assert "2 changes" in Path(dialogs.results["report"]["OUTPUT"]).read_text(encoding="utf-8")


def test_a_report_with_a_truth_shows_scores(dialogs):
    assert "Instance F1" in (dialogs.folder / "r.html").read_text(encoding="utf-8")


def test_train_gives_its_model_an_extension(dialogs):
    assert dialogs.results["train"]["OUTPUT"] == str(dialogs.folder / "m.safetensors")


@pytest.mark.parametrize("name", ["train", "train temporary"])
def test_train_writes_a_model(dialogs, name):
    assert Path(dialogs.results[name]["OUTPUT"]).stat().st_size > 100_000


def test_train_gives_its_scores(dialogs):
    scores = dialogs.results["train"]
    assert scores["IOU_AFTER"] >= scores["IOU_BEFORE"] > 0.5
    assert scores["F1_AFTER"] > 0.5
    assert scores["FOUND_AFTER"] == pytest.approx(scores["LABELLED"], rel=0.5)


def test_train_logs_its_score(dialogs):
    assert f"to {dialogs.results['train']['F1_AFTER']:.1%}." in dialogs.seen["train"]["log"]


def test_a_result_without_a_name_is_kept_beside_its_input_and_named_after_it(dialogs):
    paths = [Path(dialogs.results[name]["OUTPUT"]) for name in ("predict", "train temporary")]
    assert paths == [
        dialogs.folder / n for n in ("scene_buildings.gpkg", "scene_model.safetensors")
    ]
