"""Models from other tools: ONNX files, torch modules, functions and added architectures."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest
import shapely
import torch
from torch import nn

import bldgx
from bldgx.inference.block import BlockJob
from tests.networks.unet import IMAGENET_MEAN, IMAGENET_STD, Unet, trained_on_red_roofs
from tests.support import (
    CRS,
    TRANSFORM,
    blurred,
    fingerprint,
    on_map,
    overlap,
    read_buildings,
    read_raster,
    red_roofs_picture,
    run,
    run_json,
    smooth_noise,
    write_polygons,
    write_raster,
)

SIDE = 300
HOUSES = [shapely.box(x, y, x + 40, y + 28) for x in range(15, 260, 72) for y in range(20, 260, 66)]
PICTURE = red_roofs_picture(blurred(HOUSES, (SIDE, SIDE), 0.4))
CARD = {"scaling": "imagenet", "pixel_size": 0.3}
PLAIN = {"scaling": "0-1", "pixel_size": 0.3}


@pytest.fixture(scope="module")
def unet():
    return trained_on_red_roofs()


@pytest.fixture(autouse=True)
def scene():
    write_polygons("data/labels/scene.gpkg", map(on_map, HOUSES))
    return write_raster("data/images/scene.tif", PICTURE)


class Around(nn.Module):
    """A network with other steps before and after it."""

    def __init__(self, network, before=lambda x: x, after=lambda x: x):
        super().__init__()
        self.network, self.before, self.after = network, before, after

    def forward(self, bands):
        return self.after(self.network(self.before(bands)))


def redness(classes=1, bands=3, red=0, green=1):
    """One convolution that gives the last class a high logit where red exceeds green."""
    conv = nn.Conv2d(bands, classes, 1).requires_grad_(False)
    conv.weight.zero_(), conv.bias.zero_()
    conv.weight[-1, red], conv.weight[-1, green], conv.bias[-1] = 40, -40, -10
    return conv


def exported(network, shape=(1, 3, 128, 128), dynamic=False, dtype=torch.float32, **metadata):
    axes = {"x": {0: "n", 2: "h", 3: "w"}} if dynamic else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        example = (torch.zeros(shape, dtype=dtype),)
        torch.onnx.export(
            network, example, "m.onnx", input_names=["x"], dynamic_axes=axes, dynamo=False
        )
    graph = onnx.load("m.onnx")
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    onnx.save(graph, "m.onnx")
    return "m.onnx"


def found_with(model, card=None, **options):
    """The prediction, once it is shown to hold every house and nothing else."""
    result = bldgx.predict(
        "data/images/scene.tif", "b.gpkg", model=model, model_card=card, overwrite=True, **options
    )
    scores = bldgx.evaluate("b.gpkg", "data/labels/scene.gpkg", instance_f1=True)
    assert (scores.instances.f1, scores.pixels.iou > 0.93) == (1, True)
    return result


def test_a_card_may_hold_numpy_values():
    numbers = {"pixel_size": np.float64(0.3), "mean": np.zeros(3), "std": [np.float32(1)] * 3}
    card = {**PLAIN, **numbers, "building_class": np.int64(0)}
    assert found_with(exported(redness()), card).buildings == len(HOUSES)


def test_a_u_net_gives_the_same_buildings_as_onnx_as_a_module_and_as_a_function(unet):
    Path("card.toml").write_text('scaling = "imagenet"\npixel_size = 0.3\n')
    arguments = "data/images/scene.tif", "--model", exported(unet, dynamic=True)
    printed = run_json("predict", *arguments, "--model-card", "card.toml", "--probability", "p.tif")
    assert (printed["buildings"], printed["model"], printed["warnings"]) == (16, "m.onnx", [])
    wanted = read_buildings(found_with("m.onnx", "card.toml"))
    assert fingerprint(read_buildings(bldgx.vectorize("p.tif"))) == fingerprint(wanted)

    def function(batch):
        with torch.no_grad():
            return unet.eval()(torch.tensor(batch)).numpy()

    by_hand = {**PLAIN, "mean": IMAGENET_MEAN.tolist(), "std": IMAGENET_STD.tolist()}
    found = read_buildings(found_with(unet.train(), {**CARD, "activation": "sigmoid"}))
    assert unet.training
    again = read_buildings(found_with(function, {**by_hand, "activation": "sigmoid"}))
    assert min(overlap(wanted, found), overlap(wanted, again)) > 0.999


def test_our_own_export_gives_the_buildings_of_its_model(suburb):
    running = bldgx.Running(precision="fp32", device="cpu")
    wanted = bldgx.predict(suburb, "a.gpkg", model="fast", running=running, probability="a.tif")
    found = bldgx.predict(suburb, model=bldgx.export("fast", "f.onnx").output, probability="b.tif")
    assert np.abs(read_raster("a.tif").astype(int) - read_raster("b.tif")).max() <= 1
    assert (found.buildings, found.warnings) == (wanted.buildings, [])


def channels_last(network):
    return Around(network, lambda x: x.permute(0, 3, 1, 2), lambda x: x.permute(0, 2, 3, 1))


def middle(margin):
    return Around(redness(), after=lambda x: x[..., margin:-margin, margin:-margin])


def with_metadata(**texts):
    graph = onnx.load(exported(Around(redness(3), after=lambda x: x.softmax(1))))
    onnx.helper.set_model_props(graph, {"resolution": "30", **texts})
    onnx.save(graph, "m.onnx")
    return "m.onnx"


def large_card():
    Path("card.toml").write_text("pixel_size = 0.3" + "\n" * 2**22)
    return exported(redness())


KINDS = {
    "classes in Python": lambda: (
        with_metadata(class_names="{0: 'non-building', 1: 'road', 2: 'roof'}"),
        None,
    ),
    "classes encoded twice": lambda: (
        with_metadata(class_names=json.dumps('{"0": "ground", "2": "Gebäude"}')),
        None,
    ),
    "probabilities": lambda: (exported(Around(redness(), after=torch.sigmoid)), PLAIN),
    "channels last": lambda: (exported(channels_last(redness()), (1, 100, 100, 3)), PLAIN),
    "a fixed batch": lambda: (exported(redness(), (4, 3, 64, 64)), PLAIN),
    "no channel axis": lambda: (exported(Around(redness(), after=lambda x: x[:, 0])), PLAIN),
    "half size": lambda: (exported(Around(redness(), nn.AvgPool2d(2))), PLAIN),
    "the middle": lambda: (exported(middle(15)), PLAIN),
    "a middle of half the size": lambda: (exported(middle(32)), PLAIN),
    "blue first": lambda: (
        exported(redness(red=2)),
        {**PLAIN, "bands": ["blue", "green", "red"]},
    ),
    "uint8": lambda: (
        exported(Around(redness(), lambda x: x.float() / 255), dtype=torch.uint8),
        {"pixel_size": 0.3},
    ),
    "several classes": lambda: (
        exported(Around(redness(4), after=lambda x: x.softmax(1))),
        {**PLAIN, "building_class": 3},
    ),
    "labels": lambda: (
        exported(Around(redness(3), after=lambda x: x.argmax(1))),
        {**PLAIN, "building_class": [1, 2]},
    ),
    "deepness": lambda: (
        exported(
            Around(redness(3), after=lambda x: x.softmax(1)),
            model_type="Segmentor",
            class_names={0: "no building", 1: "road", 2: "Buildings"},
            resolution=30,
        ),
        None,
    ),
    "a mapping": lambda: (
        Around(redness(), after=lambda x: {"aux": -x, "out": x}),
        {**PLAIN, "activation": "sigmoid", "output": "out"},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_way_of_exporting_finds_the_houses_without_a_guess(kind):
    assert found_with(*KINDS[kind]()).warnings == []


@pytest.mark.parametrize("outputs", [lambda x: {"out": x, "aux": -x}, lambda x: (x, -x)])
def test_taking_the_first_of_a_modules_outputs_gets_a_warning(outputs):
    result = found_with(Around(redness(), after=outputs), {**PLAIN, "activation": "sigmoid"})
    assert ["the first of its outputs" in warning for warning in result.warnings] == [True]


def test_a_guess_is_warned_of_and_the_card_overrules_it():
    first, second = found_with(exported(redness(2)), PLAIN).warnings
    assert "softmax" in first
    assert "class 1" in second
    told = {**PLAIN, "building_class": 1, "activation": "sigmoid"}
    assert found_with("m.onnx", told).warnings == []
    wrong = bldgx.predict(
        "data/images/scene.tif", model="m.onnx", model_card={**told, "building_class": 0}
    )
    assert wrong.buildings == 0
    assert "found no building" in wrong.warnings[0]


def test_a_height_band_arrives_in_metres():
    card = {**PLAIN, "bands": ["red", "height"], "activation": "none"}
    above_five_metres = lambda batch: np.abs(batch[:, 1] - 6) < 0.3  # noqa: E731
    heights = write_raster("h.tif", (blurred(HOUSES, (SIDE, SIDE), 0.4) > 0.5) * np.float32(6))
    found_with(above_five_metres, card, reading=bldgx.Reading(ndsm=heights))
    with pytest.raises(bldgx.InputError, match="takes a height band"):
        found_with(above_five_metres, card)


def test_it_resumes_unless_the_card_has_changed(monkeypatch):
    model, running, work = exported(redness()), bldgx.Running(block=1, threads=1), BlockJob.run

    def interrupt():
        def until_the_last_row(job, block, *more):
            return work(job, block, *more) if block.bottom < SIDE else 1 / 0

        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(BlockJob, "run", until_the_last_row)
            found_with(model, PLAIN, running=running)

    interrupt()
    assert 0.5 < found_with(model, PLAIN, running=running).resumed < 1
    interrupt()
    assert found_with(model, {**PLAIN, "std": [0.9] * 3}, running=running).resumed == 0


def test_the_cluster_compare_evaluate_and_info_take_it(unet):
    model = exported(unet)
    alone = read_buildings(found_with(model, CARD))
    cluster = bldgx.Running(scheduler="local", threads=1)
    assert fingerprint(read_buildings(found_with(model, CARD, running=cluster))) == fingerprint(
        alone
    )
    options = {"model": model, "model_card": CARD}
    assert bldgx.compare("data/images/scene.tif", alone[2:], **options).new == 2
    assert bldgx.evaluate(model, "data", model_card=CARD).pixels.iou > 0.93
    assert bldgx.info("data/images/scene.tif", **options).tiles == 16


def with_external_data():
    graph = onnx.load(exported(redness()))
    onnx.save(graph, "m.onnx", save_as_external_data=True, location="w.bin", size_threshold=0)
    return "m.onnx"


def with_external_data_in_a_branch():
    tensor = onnx.load(with_external_data(), load_external_data=False).graph.initializer[0]
    graph = onnx.load(exported(redness()))
    branch = onnx.helper.make_graph([], "branch", [], [], [tensor])
    graph.graph.node.append(onnx.helper.make_node("If", ["x"], ["y"], then_branch=branch))
    Path("m.onnx").write_bytes(graph.SerializeToString())
    return "m.onnx"


def cut_short():
    Path("m.onnx").write_bytes(Path(exported(Unet())).read_bytes()[:2000])
    return "m.onnx"


@pytest.mark.parametrize(
    ("model", "card", "words"),
    [
        (lambda: exported(redness()), None, r"`model_card` with scaling \(.*; pixel_size \([^;]*$"),
        (lambda: exported(redness(bands=4), (1, 4, 64, 64)), PLAIN, r"with bands \([^;]*$"),
        (lambda: exported(redness(5)), PLAIN, "with building_class"),
        (lambda: exported(redness(3), class_names=["sea", "land", "ice"]), PLAIN, "1 for land"),
        (redness, PLAIN, "with activation"),
        (redness, {**PLAIN, "activation": "none"}, "no probabilities"),
        (lambda: exported(redness()), {**PLAIN, "building_class": 1}, "has no class 1"),
        (lambda: exported(redness()), {**PLAIN, "layout": "NHWC"}, "contradicts the graph"),
        (lambda: exported(redness()), {**PLAIN, "mean": [0.5]}, "takes 3 bands"),
        (lambda: exported(redness()), {"scalling": "0-1"}, "did you mean 'scaling'"),
        (lambda: KINDS["probabilities"]()[0], {**PLAIN, "activation": "sigmoid"}, "twice"),
        (lambda: exported(Around(redness(), after=nn.Flatten())), PLAIN, "no map of classes"),
        (lambda: exported(redness(), model_type="Detector"), None, "only a segmentation model"),
        (lambda: redness(bands=5), PLAIN, r"does not run on float32 of shape \(1, 3, 512"),
        (with_external_data, PLAIN, "weights in other files"),
        (with_external_data_in_a_branch, PLAIN, "weights in other files"),
        (large_card, "card.toml", "larger than 4 MB"),
        (lambda: with_metadata(class_names=" " * 2**22), None, "larger than 4 MB"),
        (lambda: exported(redness(), class_names=["ground", "road"]), PLAIN, "one class.* is road"),
        (lambda: KINDS["labels"]()[0], PLAIN, "gives the label 2.*building_class"),
        (
            lambda: exported(Around(redness(), nn.Upsample(96, mode="bilinear"))),
            PLAIN,
            "gives 96 pixels for a tile of 128",
        ),
        (cut_short, PLAIN, "not a whole ONNX file"),
        (lambda: "fast", PLAIN, "holds its own card"),
    ],
)
def test_what_is_missing_or_wrong_is_named(model, card, words):
    with pytest.raises(bldgx.InputError, match=words):
        found_with(model(), card)
    assert not Path("b.gpkg").exists()


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_a_pickle_is_never_loaded():
    torch.save(MakesAFolder(), "m.pth")
    done = run("predict", "data/images/scene.tif", "--model", "m.pth")
    assert (done.returncode, Path("unpickled").exists()) == (2, False)
    assert "torch.onnx.export" in done.stderr


def test_find_buildings_takes_an_array_and_leaves_no_file(here, monkeypatch):
    (here / "temp").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(here / "temp"))
    options = {"model": redness(), "model_card": {**PLAIN, "activation": "sigmoid"}}
    before = set(here.rglob("*"))
    first, second = (bldgx.find_buildings((PICTURE, TRANSFORM, CRS), **options) for _ in range(2))
    assert set(here.rglob("*")) == before
    written = read_buildings(found_with(*options.values()))
    assert fingerprint(first) == fingerprint(second) == fingerprint(written)
    assert (list(first.columns), first.crs) == (list(written.columns), written.crs)
    with pytest.warns(UserWarning, match="no CRS.*`crs`"):
        assert bldgx.find_buildings((PICTURE, TRANSFORM, None), **options).crs is None
    with pytest.raises(bldgx.InputError, match=r"\(array, transform, crs\)"):
        bldgx.find_buildings(PICTURE)


def test_an_added_architecture_trains_predicts_and_exports_without_a_graph(here, monkeypatch):
    (package := here / "site/my_nets-1.dist-info").mkdir(parents=True)
    (package / "METADATA").write_text("Name: my-nets\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[bldgx.architectures]\nunet = tests.networks.unet:Unet"
    )
    monkeypatch.syspath_prepend(package.parent)
    assert "unet" in bldgx.models().architectures
    Path("r.toml").write_text(
        "crop = 64\nlearning_rate = 0.03\nwarm_up_steps = 5\naugment.colour = 0.3"
    )
    bldgx.train("data", "m.safetensors", model="unet", epochs=60, recipe="r.toml", threads=1)
    in_torch = read_buildings(found_with("m.safetensors", running=bldgx.Running(precision="fp32")))
    in_onnx = read_buildings(found_with(bldgx.export("m.safetensors", "m.onnx").output))
    assert overlap(in_torch, in_onnx) > 0.999


def test_the_middles_of_the_tiles_cover_the_scene_to_its_edges():
    write_raster("noise.tif", red_roofs_picture(smooth_noise(1, (SIDE, SIDE))))
    options = {"model_card": {**PLAIN, "activation": "sigmoid", "tile": 128}, "overwrite": True}
    bldgx.predict("noise.tif", model=redness(), probability="whole.tif", **options)
    running = bldgx.Running(overlap=0, block=1)
    bldgx.predict("noise.tif", model=middle(20), probability="cut.tif", running=running, **options)
    assert np.array_equal(read_raster("cut.tif"), read_raster("whole.tif"))
