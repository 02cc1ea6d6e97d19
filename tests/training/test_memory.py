"""Training on a device whose memory runs out."""

import numpy as np
import pytest
import torch

import bldgx
from bldgx.networks.build import Normalised, build_network, load_network
from bldgx.networks.card import Card
from bldgx.networks.model_file import load_model
from bldgx.training.data.crops import Batch
from bldgx.training.learner import Learner
from bldgx.training.recipe import Recipe

CPU = torch.device("cpu")


def run_out(*_, **__):
    raise torch.OutOfMemoryError("CUDA out of memory.")


def test_echoes_that_do_not_fit_are_taken_in_pieces(monkeypatch):
    model = load_model("accurate")
    network, sizes = load_network(model), {"encode": [], "decode": []}
    for name, room in (("encode", 4), ("decode", 2)):
        method = getattr(type(network), name)

        def cramped(self, given, name=name, room=room, run=method):
            sizes[name].append(len(given[0] if name == "decode" else given))
            return (run_out if sizes[name][-1] > room else run)(self, given)

        monkeypatch.setattr(type(network), name, cramped)
    learner = Learner(network, model.card, Recipe(), CPU, torch.float32)
    batch = Batch(
        np.zeros((8, 64, 64, 4), "uint8"), np.ones((8, 6, 64, 64), "float32"), np.empty((0, 4))
    )
    assert learner.echo(batch, 0.5) > 0
    assert sizes == {"encode": [8, 4, 4], "decode": [4] + [2] * 20}
    assert learner.steps == 5


def test_a_validation_tile_that_does_not_fit_is_seen_on_the_processor(monkeypatch):
    card = Card(architecture="resnet-fpn")
    learner = Learner(build_network(card), card, Recipe(), CPU, torch.float32)
    bands = np.random.default_rng(0).integers(0, 255, (64, 64, 4), "uint8")
    expected = learner.see(bands)
    monkeypatch.setattr(Learner, "_to_device", run_out)
    assert np.array_equal(learner.see(bands), expected)
    assert "validation went on with the processor" in learner.warnings[0]


def test_a_network_that_does_not_fit_is_refused_in_words(monkeypatch):
    card = Card(architecture="resnet-fpn")
    monkeypatch.setattr(Normalised, "to", run_out)
    with pytest.raises(bldgx.BldgxError, match="The network does not fit"):
        Learner(build_network(card), card, Recipe(), CPU, torch.float32)
