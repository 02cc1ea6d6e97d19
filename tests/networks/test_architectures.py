"""One suite that every architecture passes."""

import tomllib

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

import bldgx
from bldgx.core.channels import BAND_SETS
from bldgx.networks.architectures.layers import ShuffleHead
from bldgx.networks.build import Normalised, build_network, load_network, measure, weights_of
from bldgx.networks.card import Card
from bldgx.networks.model_file import load_model, pack
from bldgx.networks.onnx.compile import build_graph, finished
from bldgx.networks.onnx.runtime import open_session
from bldgx.networks.registry import ARCHITECTURES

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
    network(torch.randn(2, 4, 96, 96)).square().mean().backward()
    grouped = [p for group in network.parameter_groups().values() for p in group]
    assert set(grouped) == {p for p in network.parameters() if p.requires_grad}
    assert all(p.grad is not None and p.grad.any() for p in grouped)


@every
def test_it_overfits_a_tiny_batch(name):
    _, network = built(name)
    truth = torch.nn.functional.interpolate(torch.rand(2, 1, 4, 4), scale_factor=16).round()
    bands, losses = truth + 0.3 * torch.randn(2, 4, 64, 64), []
    # The head must move far, from a start that says "no building".
    head = [p for m in network.modules() if isinstance(m, ShuffleHead) for p in m.parameters()]
    body = [p for p in network.parameters() if p.requires_grad and p not in set(head)]
    groups = [{"params": body}, {"params": head, "lr": 0.1}]
    optimiser = torch.optim.Adam(groups, 2e-3, fused=True)
    for _ in range(16):
        optimiser.zero_grad()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(network(bands)[:, :1], truth)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 4


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ARCHITECTURES),
        ("dino-hybrid", {"layers": 4, "full_layers": 1}),
        ("dino-hybrid", {"layers": 1, "full_layers": 0}),
        ("dino-hybrid", {"layers": 1, "distance": True}),
        ("resnet-fpn", {"distance": True}),
    ],
)
def test_a_saved_model_exports_to_onnx_that_agrees_with_torch(name, options, here):
    card, network = built(name, **options)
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


@pytest.mark.parametrize(("full_layers", "reached"), [(1, 24), (0, 6)])
def test_a_patch_attends_to_a_quarter_of_the_others_after_the_full_layers(full_layers, reached):
    _, network = built("dino-hybrid", layers=1, full_layers=full_layers)
    rgb = torch.randn(1, 3, 64, 96, requires_grad=True)
    network.eval().transformer(rgb)[0, 0, 1, 2].backward()
    assert (rgb.grad[0, 0, ::16, ::16] != 0).sum() == reached
    assert network(torch.randn(1, 4, 45, 99)).shape == (1, 2, 45, 99)


RGB = ("red", "green", "blue")


@pytest.mark.parametrize(
    ("card", "printed"),
    [
        (Card(architecture="hcrb-msan"), 65.39e6 / 4),
        (Card(architecture="ha-unet"), 96.3e6 / 4),
        (Card(architecture="msfof-net"), 39e6),
        (Card(architecture="msfof-net", bands=RGB), 36e6),
        (Card(architecture="lrad-net"), 7.3e6),
    ],
)
def test_parameters_are_near_the_papers(card, printed):
    assert measure(card)[0] == pytest.approx(printed, rel=0.1)


def test_fast_is_light():
    assert measure(Card(architecture="resnet-fpn"))[1] < 10


def operations(name, **options):
    """The shape of everything that a network computes, traced without computing it."""
    with torch.device("meta"), Recorder() as recorder:
        network = build_network(Card(architecture=name, options=options)).eval()
        recorder.calls.clear()
        assert network(torch.empty(2, 4, 64, 64)).shape == (2, 2, 64, 64)
    return recorder.calls


class Recorder(torch.overrides.TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, _, arguments=(), options=None):
        shapes = [getattr(argument, "shape", argument) for argument in arguments]
        self.calls.append(f"{function.__name__} {shapes}")
        return function(*arguments, **(options or {}))


ABLATIONS = {
    "hcrb-msan": "groups=1 groups=16 horizontal=false attention=false stepwise=false",
    "ha-unet": "sides=1 sides=4 attention=false",
    "snlrux": """cascade=false non_local=false residual=false encoder='resnext101'
        multiscale='add' multiscale='average' multiscale='none'""",
    "msfof-net": "context=false attention=false rates='2,3,6' pooling='max' vectors=50",
    "lrad-net": "separable=false excitation=false light_decoder=false rates='6,12,18,24'",
}


@pytest.mark.parametrize("name", ABLATIONS)
def test_each_ablation_switch_changes_the_network(name):
    usual = operations(name)
    assert operations(name) == usual
    for switch in ABLATIONS[name].split():
        assert operations(name, **tomllib.loads(switch)) != usual, switch


SWITCHES = [(name, switch) for name, switches in ABLATIONS.items() for switch in switches.split()]


@pytest.mark.parametrize(
    ("name", "switch", "bands", "tile"),
    [
        *((name, switch, 1, 64) for name, switch in SWITCHES if "resnext" not in switch),
        ("msfof-net", "", 0, 64),
        ("msfof-net", "", 2, 64),
        ("dino-hybrid", "layers=1", 1, 640),
    ],
)
def test_the_graph_of_each_variant_agrees_with_torch(name, switch, bands, tile):
    torch.manual_seed(0)
    card = Card(architecture=name, options=tomllib.loads(switch), bands=BAND_SETS[bands])
    network = build_network(card)
    with torch.no_grad():
        for parameter in (p for p in network.parameters() if p.ndim in (1, 3)):
            parameter += 0.1 * torch.randn_like(parameter)
        network(torch.randn(2, len(card.bands), 64, 64))
        pixels = torch.randint(256, (2, tile, tile, len(card.bands)), dtype=torch.uint8)
        expected = Normalised(network.eval(), card)(pixels).sigmoid().numpy()
    graph = finished(build_graph(card, weights_of(network), tile, portable=True))
    session = open_session(graph.SerializeToString(), 1)
    assert (
        np.abs(session.run(None, {"pixels": pixels.numpy()})[0] - expected).max()
        < 1e-4
        < np.ptp(expected)
    )


def test_msfof_net_reads_near_infrared_as_ndvi():
    card = Card(architecture="msfof-net", bands=(*RGB, "nir", "height"))
    network, seen = build_network(card).eval(), []
    network.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    pixels = torch.tensor([[50, 9, 9, 150, 0], [50, 9, 9, 0, 0]], dtype=torch.uint8)
    with torch.no_grad():
        Normalised(network, card)(pixels[:, None, None].expand(2, 16, 16, 5))
    assert seen[0][:, 3, 0, 0].tolist() == pytest.approx([0.5, 0], abs=1e-5)


def test_msfof_nets_stem_starts_as_the_published_seven_by_seven_layer(monkeypatch):
    _, network = built("msfof-net")
    kernels, image = torch.randn(64, 3, 7, 7) / 12, torch.randn(1, 3, 32, 32)
    monkeypatch.setattr(
        "bldgx.networks.architectures.pretrained.download", lambda _: {"conv1.weight": kernels}
    )
    network.load_pretrained()
    with torch.no_grad():
        found = network.eval().encoder.conv1(image)
    expected = torch.nn.functional.conv2d(image, kernels, stride=2, padding=3)
    assert (found - expected)[..., 1:-1, 1:-1].abs().max() < 1e-3


def test_msfof_nets_height_statistics_ignore_batches_without_height():
    _, network = built("msfof-net")
    network.train()(torch.randn(2, 4, 32, 32) * torch.tensor([1, 1, 1, 0])[:, None, None])
    assert network.height.bn1.running_var.eq(1).all()
    assert network.encoder.bn1.running_var.ne(1).all()
