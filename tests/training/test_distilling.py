import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
import torch

from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import load_model, shipped_models
from bldgx.training.learner import Learner
from bldgx.training.recipe import Dataset, Recipe
from recipes import distil, teach
from tests.support import blurred, red_roofs_picture, write_raster

RECIPE = """
data = [{ path = "data" }]
val = [{ path = "data" }]
teacher = "accurate"
mimic = "accurate"
validations = 1
validation_tiles = 1
crop = 64
batch_size = 2
"""


def run(monkeypatch, tool, *arguments):
    monkeypatch.setattr(sys, "argv", ["tool", *arguments])
    tool.main()


def stored_batch(store, recipe, size, side):
    return next(distil.StoredCrops(store).batches(recipe, [(0, size, side)]))


def student(name, recipe):
    model, cpu = load_model(name), torch.device("cpu")
    return Learner(load_network(model), model.card, recipe, cpu, torch.float32, teach.FEATURE_WIDTH)


@pytest.fixture
def town(monkeypatch):
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_CROPS", 2)
    # A step takes about a second by this clock, however busy the machine is.
    clock = SimpleNamespace(monotonic=itertools.count(step=0.25).__next__)
    monkeypatch.setattr(distil, "time", clock)
    monkeypatch.setattr("bldgx.training.loop.time", clock)
    # The trained weights always validate best, so they are the ones that are written.
    falling = itertools.count(0, -1)
    monkeypatch.setattr("bldgx.training.loop.merit", lambda _: next(falling))
    houses = [
        shapely.box(x, y, x + 30, y + 24) for x in range(9, 360, 50) for y in range(9, 360, 50)
    ]
    cover = blurred(houses, (400, 400), 0.5)
    write_raster("data/images/a.tif", red_roofs_picture(cover))
    write_raster("data/masks/a.tif", (cover > 0.5).astype("uint8") * 255)
    Path("r.toml").write_text(RECIPE)


def test_a_student_learns_from_stored_crops(town, monkeypatch):
    run(monkeypatch, teach, "r.toml", "store.npy", "--size", "2", "--count", "2")
    run(monkeypatch, teach, "r.toml", "store.npy", "--count", "1")
    store = np.load("store.npy")
    assert store["number"].tolist() == [3, 2]
    teacher = load_model("accurate")
    with torch.no_grad():
        logits = Normalised(load_network(teacher), teacher.card)(
            torch.tensor(store["bands"].copy())
        )
    assert np.abs(store["probabilities"] / 255 - logits.sigmoid().numpy()).mean() < 0.02

    run(monkeypatch, distil, "fast", "r.toml", "store.npy", "m.safetensors", "--minutes", "0.3")
    start, model = load_model("fast"), load_model("m.safetensors")
    assert model.card.training["teacher"] == "accurate"
    assert model.card.training["start"]["steps"] == start.card.training["steps"]
    assert model.card.ranges.keys() == start.card.ranges.keys()
    before, after = (version.weights()["head.0.bias"] for version in (start, model))
    assert np.abs(after - before).max() < 0.05
    assert not np.array_equal(after, before)


def test_a_part_of_a_crop_keeps_its_planes_and_features_in_line():
    store = np.zeros(1, teach.TAUGHT_CROP)
    cells = np.random.default_rng(0).integers(256, size=store["features"].shape[2:])
    pixels = cells.repeat(teach.FEATURE_STRIDE, 0).repeat(teach.FEATURE_STRIDE, 1)
    store["number"], store["features"], store["bands"] = 1, cells, pixels[..., None]
    store["labels"] = store["probabilities"] = pixels
    batch = stored_batch(store, Recipe(data=(Dataset("a"),)), 8, 96)
    probabilities, features = batch.answers
    red = batch.bands[..., 0]
    assert red.shape == (8, 96, 96)
    assert len({part.tobytes() for part in red}) > 1
    assert (np.rint(255 * batch.targets[:, 0]) == red).all()
    assert (np.rint(255 * probabilities[:, 1]) == red).all()
    assert (features[:, 0] == red[:, 15::16, 15::16]).all()


def test_a_finished_run_is_written_again_with_another_blend(town, monkeypatch):
    Path("r.toml").write_text(RECIPE + "learning_rate = 0.05\nwarm_up_steps = 1\n")
    run(monkeypatch, teach, "r.toml", "store.npy", "--size", "2", "--count", "2")
    biases = {}
    for share in ("0", "0.3"):
        arguments = "fast", "r.toml", "store.npy", "m.safetensors", "--minutes", "0.3"
        run(monkeypatch, distil, *arguments, "--blend", share)
        biases[share] = load_model("m.safetensors").weights()["head.0.bias"].astype(float)
    start = load_model("fast").weights()["head.0.bias"]
    assert np.abs(biases["0"] - start).max() > 0.02
    assert biases["0.3"] == pytest.approx(0.7 * biases["0"] + 0.3 * start, abs=0.002)


def test_the_weight_map_of_a_student_stresses_the_ground_between_buildings():
    store = np.zeros(1, teach.TAUGHT_CROP)
    store["number"], store["weights"] = 1, teach.WEIGHT_STEPS
    store["features"] = np.random.default_rng(0).normal(size=store["features"].shape)
    store["bands"][..., :3] = np.random.default_rng(0).integers(256, size=3)
    store["labels"][0, 0, 100:200, 60:158] = store["labels"][0, 0, 100:200, 162:260] = 255
    costs = {}
    for kind in ("none", "gaps"):
        recipe = Recipe(
            data=(Dataset("a"),),
            teacher="accurate",
            weight_map=kind,
            dice_weight=0,
            learning_rate=0,
        )
        learner, batch = student("fast", recipe), stored_batch(store, recipe, 1, teach.SIDE)
        before = learner.step(batch, 0, settling=True)
        # The network sees no building, so a teacher that sees one in the gap raises the loss.
        batch.answers[0][0, 0, 100:200, 158:162] = 1
        costs[kind] = learner.step(batch, 0, settling=True) - before
    assert costs["gaps"] > 4 * costs["none"] > 0


@pytest.mark.parametrize("name", shipped_models())
def test_every_network_learns_the_stored_features_on_the_recipe_s_schedule(name):
    store = np.zeros(1, teach.TAUGHT_CROP)
    store["number"] = 1
    store["features"] = np.random.default_rng(0).normal(size=store["features"].shape)
    recipe = Recipe(data=(Dataset("a"),), mimic="accurate", schedule="step", decay=0.5)
    learner = student(name, recipe)
    learner.step(stored_batch(store, recipe, 2, 64), 0.9, settling=True)
    state = learner.state()
    assert state["bridges"]["encoder 16.weight"].any()
    assert all(group["lr"] == group["peak"] / 2 for group in state["optimiser"]["param_groups"])
