import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
import torch

from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import load_model
from bldgx.training.recipe import Dataset, Recipe
from recipes import distil, teach
from tests.support import blurred, red_roofs_picture, write_raster

RECIPE = """
data = [{ path = "data" }]
val = [{ path = "data" }]
teacher = "accurate"
crop = 64
batch_size = 2
"""


def run(monkeypatch, tool, *arguments):
    monkeypatch.setattr(sys, "argv", ["tool", *arguments])
    tool.main()


@pytest.fixture
def town(monkeypatch):
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_CROPS", 2)
    # Each step takes one second by this clock, however busy the machine is.
    monkeypatch.setattr(distil, "time", SimpleNamespace(monotonic=itertools.count().__next__))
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
    before, after = (own.weights()["head.0.bias"] for own in (start, model))
    assert np.abs(after - before).max() < 0.05
    assert not np.array_equal(after, before)


def test_a_part_of_a_crop_keeps_its_planes_and_features_in_line():
    store = np.zeros(1, teach.TAUGHT_CROP)
    cells = np.random.default_rng(0).integers(256, size=store["features"].shape[2:])
    pixels = cells.repeat(teach.FEATURE_STRIDE, 0).repeat(teach.FEATURE_STRIDE, 1)
    store["number"], store["features"], store["bands"] = 1, cells, pixels[..., None]
    store["labels"] = store["probabilities"] = pixels
    batch = distil.Sampler(store, Recipe(data=(Dataset("a"),))).batch(8, 96)
    red = batch["bands"][..., 0].numpy()
    assert red.shape == (8, 96, 96)
    assert len({part.tobytes() for part in red}) > 1
    assert (batch["labels"][:, 0].numpy() == red).all()
    assert (batch["probabilities"][:, 1].numpy() == red).all()
    assert (batch["features"][..., 0].numpy() == red[:, 15::16, 15::16]).all()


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
        recipe = Recipe(data=(Dataset("a"),), weight_map=kind, dice_weight=0)
        sampler = distil.Sampler(store, recipe)
        student = distil.Student(load_model("fast"), recipe, sampler)
        batch = sampler.batch(1, teach.SIDE)
        before = student(batch)[0].item()
        # The network sees no building, so a teacher that sees one in the gap raises the loss.
        batch["probabilities"][0, 0, 100:200, 158:162] = 255
        costs[kind] = student(batch)[0].item() - before
    assert costs["gaps"] > 4 * costs["none"] > 0
