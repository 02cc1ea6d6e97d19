"""One suite that every architecture passes."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import bldgx
from bldgx.architectures import ARCHITECTURES
from bldgx.modelfile.card import Card
from bldgx.modelfile.store import load_model, pack
from bldgx.nets.build import Normalised, build_network, load_network, measure, weights_of

every = pytest.mark.parametrize("name", ARCHITECTURES)


def built(name, **options):
    torch.manual_seed(0)
    card = Card(architecture=name, options=options)
    return card, build_network(card)


@every
@pytest.mark.parametrize("size", [(64, 64), (45, 99)])
def test_any_size_gives_two_logits_a_pixel(name, size):
    _, network = built(name)
    with torch.no_grad():
        assert network.eval()(torch.randn(1, 4, *size)).shape == (1, 2, *size)


@every
def test_gradients_reach_every_trainable_parameter(name):
    _, network = built(name)
    network(torch.randn(3, 4, 64, 64)).square().mean().backward()
    grouped = [p for group in network.parameter_groups().values() for p in group]
    assert set(grouped) == {p for p in network.parameters() if p.requires_grad}
    assert all(p.grad is not None and p.grad.any() for p in grouped)


@every
def test_it_overfits_a_tiny_batch(name):
    _, network = built(name)
    truth = torch.nn.functional.interpolate(torch.rand(2, 1, 4, 4), scale_factor=16).round()
    bands, losses = truth + 0.3 * torch.randn(2, 4, 64, 64), []
    # The last layers must move far, from a start that says "no building".
    *body, weight, bias = (p for p in network.parameters() if p.requires_grad)
    groups = [{"params": body}, {"params": [weight, bias], "lr": 0.1}]
    optimiser = torch.optim.Adam(groups, 2e-3, fused=True)
    for _ in range(16):
        optimiser.zero_grad()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(network(bands)[:, :1], truth)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 4


@every
def test_a_saved_model_exports_to_onnx_that_agrees_with_torch(name, here):
    card, network = built(name)
    network(torch.randn(2, 4, 64, 64))
    (here / "m.safetensors").write_bytes(pack(card, weights_of(network)))
    loaded = load_network(load_model("m.safetensors"))
    assert all(map(torch.equal, loaded.state_dict().values(), network.state_dict().values()))
    path = bldgx.export("m.safetensors", "m.onnx", tile=96).output
    pixels = np.random.default_rng(0).integers(0, 256, (3, 96, 96, 4), "uint8")
    with torch.no_grad():
        expected = Normalised(loaded, card)(torch.from_numpy(pixels)).sigmoid().numpy()
    (found,) = onnxruntime.InferenceSession(path).run(["probabilities"], {"pixels": pixels})
    assert np.abs(found - expected).max() < 1e-4 < np.ptp(expected)
    assert Card.from_json(onnx.load(path).metadata_props[0].value) == card


def test_sizes():
    assert measure(Card(architecture="hcrb-msan"))[0] * 4 == pytest.approx(65.39e6, rel=0.1)
    assert measure(Card(architecture="resnet-fpn"))[1] < 10


@pytest.mark.parametrize(
    "options",
    [
        {"groups": 1},
        {"groups": 16},
        {"horizontal": False},
        {"attention": False},
        {"stepwise": False},
    ],
)
def test_each_ablation_switch_changes_hcrb_msan(options):
    bands = torch.randn(2, 4, 64, 64)
    with torch.no_grad():
        usual, changed = built("hcrb-msan")[1](bands), built("hcrb-msan", **options)[1](bands)
    assert changed.shape == usual.shape
    assert not torch.allclose(changed, usual)
