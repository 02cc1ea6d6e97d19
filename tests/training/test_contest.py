"""What ``train`` reports is what ``predict`` gives, and only a clear gain replaces the start."""

from dataclasses import replace
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import shapely
from safetensors.numpy import load

import bldgx
from bldgx.cli import summaries
from bldgx.networks.card import Thresholds
from bldgx.networks.model_file import load_model
from bldgx.training.cards import file_of
from bldgx.training.plots import Gain, Tally
from tests.support import CRS, blurred, on_map, red_roofs_picture, write_polygons, write_raster

SIDE = 640
CORNERS = [(x, y) for x in range(8, 600, 52) for y in range(8, 600, 52)]
HOUSES = [shapely.box(x, y, x + 30, y + 30) for x, y in CORNERS]
HALVES = [shapely.box(x + dx, y, x + dx + 15, y + 30) for x, y in CORNERS for dx in (0, 15)]
WHOLE = shapely.box(0, 0, SIDE, SIDE)
CELLS = [
    shapely.box(x, y, x + 75, y + 75) for x in range(15, 560, 111) for y in range(15, 560, 111)
]


def placed(shapes):
    return geopandas.GeoSeries(list(map(on_map, shapes)), crs=CRS)


def tuned(labels, area=(WHOLE,), **options):
    options = {"start": "fast", "minutes": 0, "threads": 1, "overwrite": True, **options}
    return bldgx.train(
        "town.tif", "m.safetensors", labels=placed(labels), aoi=placed(area), **options
    )


@pytest.fixture
def network(monkeypatch):
    """Finds red roofs, with a faint wall down the middle of each. It can be blind to wide ones."""

    class Engine:
        device, precision, widest = "cpu", "fp32", 100

        def __init__(self):
            self.warnings = []

        def __call__(self, tiles):
            return [self.see(tile) for tile in tiles]

        def see(self, bands):
            red = (bands[..., 0] > 150).astype("uint8")
            red -= cv2.morphologyEx(red, cv2.MORPH_OPEN, np.ones((self.widest,) * 2))
            return np.stack([255 * red, 80 * (bands[..., 2] > 100).astype("uint8")])

    picture = red_roofs_picture(blurred(HOUSES, (SIDE, SIDE), 0.5))
    for x, y in CORNERS:
        picture[2, y : y + 30, x + 14 : x + 16] = 200
    write_raster("town.tif", picture)
    monkeypatch.setattr("bldgx.inference.local.open_engine", lambda *_: Engine())
    return Engine


@pytest.mark.parametrize("area", [(WHOLE,), CELLS], ids=["whole", "cells"])
@pytest.mark.parametrize("kind", ["outlines", "dots"])
def test_no_minutes_choose_thresholds_that_predict_then_uses(network, kind, area):
    result = tuned(HALVES if kind == "outlines" else shapely.centroid(HALVES), area)
    assert (result.steps, result.curves, result.thresholds) == (0, [], {"edge": 0.2})
    (after,) = result.after.values()
    assert result.improved
    assert after["instance_f1"] == 1
    assert ("iou" in after) == (kind == "outlines")
    assert kind.replace("outlines", "polygons") in result.inputs[-1].summary
    assert "labels: edge 0.2" in summaries.training(result)
    assert bldgx.predict("town.tif", model=result.output).buildings == len(HALVES)
    start, written = (load(load_model(name).data) for name in ("fast", result.output))
    assert all(np.array_equal(start[name], written[name]) for name in start.keys() | written.keys())


@pytest.mark.parametrize("drawn", ["all", "by their middles", "clipped"])
def test_cells_that_cut_buildings_do_not_favour_splitting_them(network, drawn):
    area = shapely.union_all(CELLS)
    labels = {
        "all": HOUSES,
        "by their middles": [house for house in HOUSES if area.contains(house.centroid)],
        "clipped": [piece for house in HOUSES if (piece := house & area).area],
    }
    result = tuned(labels[drawn], CELLS)
    (scores,) = result.after.values()
    assert (result.improved, result.thresholds, result.before) == (False, {}, result.after)
    assert scores["instance_f1"] == 1
    assert 0 < scores["found"] == scores["labelled"] < len(labels["by their middles"])


def test_thresholds_that_suit_only_the_training_ground_are_not_kept(network):
    Path("other.tif").write_bytes(Path("town.tif").read_bytes())
    for name, shapes in (("halves", HALVES), ("houses", HOUSES)):
        write_polygons(f"{name}.gpkg", placed(shapes))
    Path("r.toml").write_text(
        'data = [{ path = "town.tif", labels = "halves.gpkg" }]\n'
        'val = [{ path = "other.tif", labels = "houses.gpkg" }]'
    )
    result = bldgx.train([], "m.safetensors", recipe="r.toml", start="fast", minutes=0)
    assert (result.improved, result.after) == (False, result.before)
    assert result.gain < -0.3
    assert "starting model was kept" in result.warnings[-1]
    card, start = (load_model(name).card for name in (result.output, "fast"))
    assert (card.thresholds, card.pixel_range) == (start.thresholds, start.pixel_range)


@pytest.mark.parametrize(("mended", "is_clear"), [(0, False), (2, False), (8, True)])
def test_a_few_mended_buildings_may_be_luck(mended, is_clear):
    before = np.tile([1, 2, 2], (40, 1))
    after = before.copy()
    after[:mended, 0] = 2
    gain = Gain.between(Tally(before, np.zeros(4)), Tally(after, np.zeros(4)))
    assert gain.size == pytest.approx(mended / 80)
    assert gain.is_clear == is_clear


def test_a_handful_of_buildings_cannot_replace_the_start(network):
    result = tuned(HALVES, [shapely.box(0, 0, 260, 260)], minutes=5)
    assert (result.improved, result.steps, result.curves) == (False, 0, [])
    assert "nothing was trained" in result.warnings[-1]


@pytest.mark.parametrize("budget", [{}, {"minutes": None, "epochs": 0.05}], ids=["0", "trained"])
def test_the_model_moves_to_the_pixel_size_that_suits_the_labels(network, monkeypatch, budget):
    Path("r.toml").write_text("crop = 64")
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_CROPS", 1)
    network.widest = 26
    result = tuned(HOUSES, recipe="r.toml", **budget)
    assert result.pixel_size_m == 0.435
    assert bldgx.info("town.tif", model=result.output).model_pixel_size_m == 0.435
    assert any("0.435 m" in warning and "--gsd" in warning for warning in result.warnings)
    assert tuned(HOUSES, reading=bldgx.Reading(gsd=0.3)).pixel_size_m is None


def test_the_scores_are_those_of_predict_and_evaluate(suburb, suburb_result):
    start = load_model("fast")
    careless = replace(start.card, thresholds=Thresholds(0.97, 0.97, 0.02, 5, 6))
    Path("careless.safetensors").write_bytes(file_of(replace(start, card=careless)))
    for folder, file in (("images", suburb), ("labels", suburb_result.output)):
        Path("set", folder).mkdir(parents=True)
        Path("set", folder, f"a{file.suffix}").write_bytes(file.read_bytes())
    options = {"start": "careless.safetensors", "minutes": 0, "reading": bldgx.Reading(gsd=0.3)}
    result = bldgx.train("set", "m.safetensors", val="set", **options)
    assert result.improved
    for model, scores in ((options["start"], result.before), (result.output, result.after)):
        true = bldgx.evaluate(model, "set", instance_f1=True, min_area=4)
        assert scores["set"]["instance_f1"] == pytest.approx(true.instances.f1)
        assert scores["set"]["found"] == true.instances.tp + true.instances.fp
        assert scores["set"]["iou"] == pytest.approx(true.pixels.iou, abs=0.005)


def test_a_recipe_may_keep_the_thresholds(network, monkeypatch):
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_CROPS", 1)
    Path("r.toml").write_text("tune_thresholds = false\ncrop = 64")
    result = tuned(HALVES, recipe="r.toml", minutes=None, epochs=0.01)
    assert load_model(result.output).card.thresholds == load_model("fast").card.thresholds


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (shapely.centroid(HOUSES), {"minutes": 1}, "The labels are dots"),
        (HOUSES, {"start": None}, "name one with `start`"),
        (shapely.centroid(HOUSES[:3]), {"area": CELLS[-9:]}, "no labelled building"),
    ],
)
def test_what_cannot_be_tuned_is_refused(network, labels, options, words):
    with pytest.raises(bldgx.InputError, match=words):
        tuned(labels, **options)
