"""The distance target, the weights of gaps and look-alikes, pairs of crops and made-up heights."""

from pathlib import Path

import numpy as np
import pytest
import shapely
import torch

import bldgx
from bldgx.core.channels import GROUND_LEVEL, encode_height
from bldgx.networks.model_file import load_model
from bldgx.training.data.example import COVER, KNOWN, PLANES, Sample
from bldgx.training.data.scenery import synthetic_height
from bldgx.training.data.targets import make_targets
from bldgx.training.learner import Learner, consistency_loss
from tests.support import write_raster
from tests.training.test_training import HOUSES, MASK, PICTURE, labels, trained


@pytest.fixture
def street():
    """Two houses that share a wall, a third across an alley, and a hall on its own."""
    numbers = np.zeros((120, 160), "uint16")
    numbers[10:40, 10:22], numbers[10:40, 22:42], numbers[10:40, 47:67] = 1, 2, 3
    numbers[55:115, 80:150] = 4
    planes = np.zeros((120, 160, len(PLANES)), "uint8")
    planes[..., COVER], planes[..., KNOWN] = (numbers > 0) * 255, 255
    return Sample(np.full((120, 160, 4), 100, "uint8"), planes, numbers)


@pytest.fixture
def batches(monkeypatch):
    """Every batch that a run learns from."""
    seen, step = [], Learner.step

    def watch(learner, batch, *arguments, **options):
        seen.append(batch)
        return step(learner, batch, *arguments, **options)

    monkeypatch.setattr(Learner, "step", watch)
    write_raster("data/images/a.tif", PICTURE)
    write_raster("data/labels/a.tif", MASK)
    return seen


def test_the_distance_peaks_in_every_building_and_dips_at_a_shared_wall(street):
    distance = make_targets(street.planes, street.numbers, has_walls=True)[2]
    assert [distance[street.numbers == number].max() for number in range(5)] == [0, 1, 1, 1, 1]
    assert distance[25, 21:23].max() < 0.1
    assert distance[72:98, 97:133].min() == 1


def test_only_ground_in_a_narrow_gap_counts_more(street):
    weight = make_targets(street.planes, street.numbers, has_walls=True, gap_weight=3)[3]
    assert (weight[15:35, 42:47] == 3).all()
    weight[10:40, 42:47] = 1
    assert (weight == 1).all()


def test_a_made_up_height_raises_roofs_and_leaves_unknown_ground_blank(street):
    crop = Sample(*(part[:, :120] for part in street))
    crop.planes[:, :5, KNOWN] = 0
    made = [synthetic_height(crop, 0.3, np.random.default_rng(seed)) for seed in range(9)]
    height = np.median(made, axis=0)
    assert height[65:105, 90:115].min() > encode_height(np.array([2.0]))[0]
    assert GROUND_LEVEL <= np.median(height[60:, 10:60]) < encode_height(np.array([0.5]))[0]
    assert not height[:, :5].any()


def test_the_crops_of_a_pair_show_the_same_ground(batches):
    trained(recipe="consistency = 1", epochs=2)
    answers = torch.logit(torch.tensor(np.concatenate([b.targets[:, :1] for b in batches])), 0.01)
    parts = np.concatenate([batch.parts for batch in batches])
    assert len(parts) == len(answers) / 2
    assert consistency_loss(answers, parts) < consistency_loss(answers, np.roll(parts, 1, 0)) / 5


def test_marked_look_alikes_overrule_the_labels_and_count_more(batches):
    labels("data/negatives/a.geojson", [shapely.box(0, 0, 192, 192) - HOUSES[5].buffer(3)])
    trained(epochs=1)
    truth, weight = (np.concatenate([b.targets[:, plane] for b in batches]) for plane in (0, 3))
    assert np.median(weight[weight > 0]) == 4
    assert truth[weight == 4].mean() < 0.001


def test_a_recipe_may_say_that_its_start_has_no_distance_head(batches, trained_weights_win):
    model = trained(recipe="[options]\ndistance = false", start="fast", epochs=0.1).output
    before, after = (load_model(name).weights()["head.0.weight"] for name in ("fast", model))
    assert after.shape == before.shape


def test_a_model_gains_a_distance_head_and_its_raster_still_gives_its_buildings(
    batches, suburb, trained_weights_win
):
    recipe = "learning_rate = 0\n[options]\ndistance = true"
    model = trained(recipe=recipe, start="fast", epochs=0.1).output
    before, after = (load_model(name).weights()["head.0.weight"] for name in ("fast", model))
    assert len(after) == 1.5 * len(before)
    assert np.array_equal(after[: len(before)], before)
    found = bldgx.predict(suburb, model=model, probability="p.tif").to_geodataframe()
    assert len(found) > 10
    assert sorted(bldgx.vectorize(Path("p.tif")).to_geodataframe()["id"]) == sorted(found["id"])
