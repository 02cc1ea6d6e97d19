import copy
import csv
import re
from contextlib import nullcontext
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import torch

import bldgx
from bldgx.core.box import Box
from bldgx.networks.build import Normalised, build_network, load_network
from bldgx.networks.card import Card, Thresholds
from bldgx.networks.model_file import load_model
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.shapes import Shapes
from bldgx.training.data.augment import vary_land
from bldgx.training.data.crops import Batch, Crops
from bldgx.training.data.example import KNOWN, ChunkReader, Sample
from bldgx.training.data.scenery import add_terraces, find_pools
from bldgx.training.data.sites import SiteOpener
from bldgx.training.data.targets import make_targets, weight_map
from bldgx.training.distillation import Distillation
from bldgx.training.learner import Learner
from bldgx.training.recipe import Augmentation, Dataset, Recipe, read_recipe
from tests.support import (
    CRS,
    blurred,
    on_map,
    red_roofs_picture,
    write_polygons,
    write_raster,
)

RECIPES = Path(__file__).parents[2] / "recipes"
SIDE = 192
HOUSES = [shapely.box(x, y, x + 26, y + 20) for x in range(10, 170, 46) for y in range(12, 170, 44)]
COVER = blurred(HOUSES, (SIDE, SIDE), 0.5)
PICTURE, MASK = red_roofs_picture(COVER), (COVER > 0.5).astype("uint8") * 255
SCORES = {"data": {"iou": 0.0, "instance_f1": 0.0, "labelled": 9}}
TINY = "crop = 64\nbatch_size = 4\nvalidations = 2\npretrained = false\n"


def labels(path, shapes=HOUSES):
    return write_polygons(
        path, geopandas.GeoSeries(list(map(on_map, shapes)), crs=CRS).to_crs(4326), 4326
    )


def trained(data="data", recipe="", output="m.safetensors", **options):
    Path("tiny.toml").write_text(TINY + recipe)
    options = {"model": None if "start" in options else "resnet-fpn", "epochs": 1, **options}
    return bldgx.train(
        data, output, recipe="tiny.toml", **{"device": "cpu", "threads": 1, **options}
    )


def weights(path):
    return np.concatenate([t.ravel() for _, t in sorted(load_model(path).weights().items())])


@pytest.fixture(autouse=True)
def brief_calibration(monkeypatch):
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_CROPS", 4)
    monkeypatch.setattr("bldgx.training.model_setup._CALIBRATION_SIDE", 128)
    monkeypatch.setenv("BLDGX_DATA", "data")


@pytest.fixture
def data():
    for name in "ab":
        write_raster(f"data/images/{name}.tif", PICTURE)
    write_raster("data/labels/a.png", MASK, None, None, "PNG")
    labels("data/labels/b.geojson")
    write_raster("data/ndsm/a.tif", COVER * 6)


@pytest.mark.parametrize(
    "device",
    [
        "cpu",
        pytest.param(
            "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
        ),
    ],
)
def test_a_model_learns_and_then_predicts_in_int8(data, device):
    result = trained(recipe="learning_rate = 4e-3\nsettling = 0", epochs=36, device=device)
    assert next(iter(result.after.values()))["iou"] > 0.7
    with result.curves[0].open() as file:
        assert float(list(csv.DictReader(file))[-1]["iou"]) > 0.7
    assert result.curves[1].read_bytes().startswith(b"\x89PNG")
    found = bldgx.predict(
        "data/images/b.tif", model=result.output, running=bldgx.Running(tile=192, device="cpu")
    )
    assert found.precision == "int8"
    assert (
        bldgx.evaluate(found.output, "data/labels/b.geojson", instance_f1=True).instances.f1 > 0.9
    )


def test_an_interrupted_run_ends_as_an_unbroken_one_with_the_same_seed(data, monkeypatch, here):
    whole = trained(output="whole.safetensors", epochs=3)
    step = Learner.step

    def stumble(learner, *arguments, **options):
        if learner.steps == whole.steps - 2:
            raise KeyboardInterrupt
        return step(learner, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Learner, "step", stumble)
        trained(epochs=3)
    assert not Path("m.safetensors").exists()
    assert trained(epochs=3).resumed
    assert np.array_equal(weights("m.safetensors"), weights(whole.output))
    assert not np.array_equal(
        weights(trained(epochs=3, seed=1, overwrite=True).output), weights(whole.output)
    )
    assert not list(here.glob(".*"))


def test_fine_tuning_learns_only_inside_the_area_and_never_gets_worse(
    suburb, suburb_result, monkeypatch, few_buildings_suffice
):
    area = on_map(shapely.box(0, 0, 400, 400))
    inside = geopandas.read_file(suburb_result.output, layer="buildings").clip(area).geometry
    # Outside the area, the labels call everything a building.
    wrong = on_map(shapely.box(0, 0, 950, 950)) - area.buffer(0.5)
    write_polygons("drawn.gpkg", [*inside, wrong])
    shares, batch = [], Crops.batch

    def watch(*arguments):
        made = batch(*arguments)
        shares.append(np.average(made.targets[:, 0], weights=made.targets[:, 3]))
        return made

    monkeypatch.setattr(Crops, "batch", watch)
    aoi = write_polygons("done.gpkg", [area])
    result = trained(suburb, "learning_rate = 1.0", labels="drawn.gpkg", aoi=aoi, start="fast")
    assert 0.05 < np.mean(shares) < 0.4
    assert not result.improved
    assert result.after == result.before
    assert np.array_equal(weights(result.output), weights("fast"))


def test_a_budget_that_is_too_short_gets_a_warning(data):
    result = trained(recipe="learning_rate = 0", epochs=None, minutes=0.02)
    assert result.steps >= 1
    assert any(f"Only {result.steps} steps fitted" in warning for warning in result.warnings)
    assert "of little use yet" in result.warnings[-1]


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_young_network_settles_on_its_own_batch_statistics(steps):
    card = Card(architecture="resnet-fpn")
    network = build_network(card)
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            # Published statistics may be of other weights, as they are in HCRB-MSAN's groups.
            layer.running_var.fill_(1e-4)
    learner = Learner(network, card, Recipe(), torch.device("cpu"), torch.float32)
    bands = np.random.default_rng(0).integers(0, 256, (2, 64, 64, 4), "uint8")
    batch = Batch(bands, np.ones((2, 6, 64, 64), "float32"), np.empty((0, 4)))
    losses = [learner.step(batch, 0.9, settling=step >= steps) for step in range(steps + 2)]
    assert max(losses) < 1.5 * losses[0] < 10


@pytest.mark.parametrize("start", [None, "fast"])
def test_weights_that_overflow_are_never_written(data, monkeypatch, few_buildings_suffice, start):
    def overflow(learner, *_, **__):
        learner.steps += 1
        for tensor in learner.state()["live"].values():
            tensor.mul_(1e4 if tensor.ndim == 4 else 1)
        return 100.0**learner.steps

    monkeypatch.setattr(Learner, "step", overflow)
    monkeypatch.setattr("bldgx.training.loop.Validation.score", lambda *_: SCORES)
    if start is None:
        with pytest.raises(bldgx.BldgxError, match="overflow, so no model was written"):
            trained()
        assert not Path("m.safetensors").exists()
    else:
        result = trained(start=start)
        assert np.array_equal(weights(result.output), weights(start))
        assert re.search("diverged.*overflow.*was kept", " ".join(result.warnings))


def changed_parts(start, tuned):
    before, after = (load_model(name).weights() for name in (start, tuned))
    return {
        name.split(".")[0]
        for name in before
        if not np.allclose(before[name], after[name], atol=1e-6)
    }


@pytest.mark.parametrize(
    ("recipe", "budget", "parts"),
    [
        ("", {"epochs": None, "minutes": 0.03}, {"decoder", "head"}),
        ("decoder_share = 0.5", {}, {"encoder", "context", "decoder", "head"}),
        ("freeze = true", {}, {"context", "decoder", "head"}),
    ],
)
def test_fine_tuning_trains_the_parts_that_the_budget_allows(
    data, trained_weights_win, recipe, budget, parts
):
    result = trained(recipe=recipe, start="fast", **budget)
    assert changed_parts("fast", result.output) == parts
    assert {"instance_f1", "found", "labelled"} <= next(iter(result.after.values())).keys()


@pytest.mark.parametrize(("start", "share"), [(None, 0.2), ("fast", 0.5)])
def test_the_held_out_cells_are_scattered_and_never_trained_on(suburb, suburb_result, start, share):
    reader, opener = ChunkReader(64), SiteOpener(load_model("fast").card, bldgx.Reading(), {})
    recipe = Recipe(data=(Dataset(str(suburb), labels=str(suburb_result.output)),), start=start)
    with reading_session():
        (training,), (held_out,) = (site.examples for (site,) in opener.open_all(recipe, reader))
        whole = Box(0, 0, 950, 950)
        kept, held = (reader.read(e, whole).planes[..., KNOWN] > 0 for e in (training, held_out))
    assert not (kept & held).any()
    assert not (kept & (Shapes(held_out.buildings_in(whole)).burn(whole) > 0)).any()
    assert held.sum() / (kept | held).sum() == pytest.approx(share, rel=0.25)
    assert held.any(axis=0).mean() > 0.9 < held.any(axis=1).mean()


def test_worker_processes_make_the_same_crops(data):
    results = [trained(recipe=f"workers = {n}", output=f"{n}.safetensors") for n in (0, 2)]
    assert results[0].warnings == results[1].warnings
    assert np.array_equal(*(weights(result.output) for result in results))


@pytest.mark.parametrize("teacher", ["fast", "ha-unet"])
def test_a_teacher_s_probabilities_are_mixed_into_the_targets(teacher):
    model = load_model(teacher)
    network = Normalised(load_network(model), model.card)
    bands = torch.randint(256, (2, 64, 64, 4), generator=torch.Generator().manual_seed(0))
    lesson = Distillation(Recipe(teacher=teacher, teacher_share=0.3), network)
    lesson.see(bands)
    taught = lesson.taught(torch.ones(2, 6, 64, 64))
    expected = 0.7 + 0.3 * network(bands)[:, 0].sigmoid()
    assert torch.allclose(taught[:, 0], expected, atol=1e-3)
    assert (taught[:, 1] < 1).all()
    assert (taught[:, 3:] == 1).all()


def test_one_model_can_be_both_the_teacher_and_the_model_to_mimic(data, trained_weights_win):
    recipe = 'teacher = "accurate"\nmimic = "accurate"'
    training = load_model(trained(recipe=recipe, start="fast", epochs=0.2).output).card.training
    assert training["teacher"] == training["mimic"] == "accurate"


def test_a_network_borrows_the_encoder_of_a_trained_model(data):
    recipe = 'encoder_from = "fast"\nlearning_rate = 0'
    model = load_model(trained(recipe=recipe, model="ha-unet", epochs=0.1).output)
    name = "encoder.layer3.1.conv2.weight"
    assert model.weights()[name] == pytest.approx(load_model("fast").weights()[name], abs=1e-6)
    assert model.card.training["encoder_from"] == "fast"


def test_fine_tuning_may_change_a_switch_that_leaves_the_tensors_alone(data, trained_weights_win):
    result = trained(recipe="[options]\nfrozen_layers = 7", start="accurate", epochs=0.1)
    options = load_model("accurate").card.options
    assert load_model(result.output).card.options == {**options, "frozen_layers": 7}


def test_mimicry_teaches_the_encoder_and_survives_a_checkpoint():
    card, recipe = Card(architecture="lrad-net"), Recipe(mimic="fast", crop=64)
    bands = np.random.default_rng(0).integers(0, 256, (2, 64, 64, 4), "uint8")
    unlabelled = Batch(bands, np.zeros((2, 6, 64, 64), "float32"), np.empty((0, 4)))
    first, second = (
        Learner(build_network(card), card, recipe, torch.device("cpu"), torch.float32)
        for _ in range(2)
    )
    stem = "network.encoder.stem.1.bias"
    first.step(unlabelled, 0.5, settling=False)
    assert first.state()["live"][stem].any()
    second.restore(copy.deepcopy(first.state()))
    for learner in (first, second):
        learner.step(unlabelled, 0.5, settling=False)
    assert torch.equal(first.state()["live"][stem], second.state()["live"][stem])


def test_bare_land_takes_the_green_out_of_a_field():
    field, random = np.full((8, 8, 3), (70, 120, 60), "uint8"), np.random.default_rng(0)
    assert np.array_equal(vary_land(field, random, Augmentation()), field)
    for _ in range(20):
        red, green, _ = vary_land(field, random, Augmentation(bare_land=1))[0, 0].astype(int)
        assert green - red < 20


@pytest.mark.parametrize("name", ["hcrb-msan", "ha-unet", "snlrux", "msfof-net", "lrad-net"])
def test_a_papers_recipe_trains_a_model_that_predicts_in_int8(data, name):
    text = (RECIPES / "papers" / f"{name}.toml").read_text().replace("resnext101", "resnet18")
    text = re.sub(r"(crop|batch_size|validations) = \d+\n", "", text)
    Path("paper.toml").write_text(TINY.replace("validations = 2", "validations = 1") + text)
    result = bldgx.train("data", "m.safetensors", recipe="paper.toml", epochs=0.3, threads=1)
    assert result.architecture == name
    assert np.isfinite(weights(result.output)).all()
    running = bldgx.Running(tile=192, device="cpu")
    found = bldgx.predict("data/images/b.tif", model=result.output, running=running)
    assert found.precision == "int8"


def test_the_weight_map_stresses_gaps_and_fades_with_distance():
    numbers = np.zeros((100, 160), "uint16")
    numbers[20:60, 20:50] = numbers[20:60, 54:84] = 1
    gap, beside, far = (40, 52), (40, 86), (90, 150)
    gaps, distance, both = (weight_map(numbers, kind) for kind in ("gaps", "distance", "improved"))
    assert gaps[gap] - gaps[far] == pytest.approx(10 * np.exp(-(5**2) / 50))
    assert gaps[beside] == pytest.approx(gaps[far])
    assert distance[40, 30] > distance[beside] > distance[far] == 0
    assert both == pytest.approx(0.6 * distance + 0.4 * gaps)


def whu():
    for split in ("train", "val", "test"):
        write_raster(f"set/{split}/image/0.tif", PICTURE, None, None)
        write_raster(f"set/{split}/label/0.tif", MASK, None, None)
    return "set/test", "set/test/label/0.tif", "0"


def inria():
    for name in ("austin1", "austin6", "tyrol-w12"):
        write_raster(f"set/train/images/{name}.tif", PICTURE)
        write_raster(f"set/train/gt/{name}.tif", MASK)
    write_raster("set/test/images/sfo1.tif", PICTURE)
    return "set/train", "set/train/gt/austin1.tif", "austin1"


def spacenet(images, image, folder, label):
    for number in (1, 12):
        write_raster(f"set/{images}/{image}{number}.tif", PICTURE.astype("uint16") * 8)
        labels(f"set/{folder}/{label}{number}.geojson")
    Path("set/MUL").mkdir()
    return "set", f"set/{folder}/{label}1.geojson", f"{image}1", f"{image}12"


LAYOUTS = {
    "whu": whu,
    "inria": inria,
    "spacenet 1": lambda: spacenet("3band", "3band_AOI_1_RIO_img", "geojson", "Geo_AOI_1_RIO_img"),
    "spacenet 2": lambda: spacenet(
        "RGB-PanSharpen",
        "RGB-PanSharpen_AOI_2_Vegas_img",
        "geojson/buildings",
        "buildings_AOI_2_Vegas_img",
    ),
    "spacenet 2 on s3": lambda: spacenet(
        "PS-RGB",
        "SN2_buildings_train_AOI_2_Vegas_PS-RGB_img",
        "geojson_buildings",
        "SN2_buildings_train_AOI_2_Vegas_geojson_buildings_img",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_published_layouts_train_and_score(layout):
    truth, label, *stems = LAYOUTS[layout]()
    result = trained("set", epochs=0.3)
    assert ("held out" in next(iter(result.after))) == layout.startswith("spacenet")
    Path("found").mkdir()
    for stem in stems:
        Path("found", f"{stem}_buildings{Path(label).suffix}").write_bytes(Path(label).read_bytes())
    scores = bldgx.evaluate("found", truth, instance_f1=True)
    assert (scores.instances.tp, scores.instances.f1) == (len(HOUSES) * len(stems), 1)
    assert bldgx.evaluate("fast", truth).files == len(stems)


def test_images_without_labels_and_labels_that_miss_are_named(data):
    labels("data/labels/b.geojson", [shapely.box(9000, 9000, 9020, 9020)])
    with pytest.raises(bldgx.InputError, match=r"b\.geojson misses .*b\.tif"):
        trained()
    Path("data/labels/b.geojson").unlink()
    with pytest.raises(bldgx.InputError, match=r"no file for b\.tif"):
        trained()


@pytest.mark.parametrize(
    ("recipe", "options", "words"),
    [
        ("learning_rat = 1", {}, "'learning_rat'; did you mean 'learning_rate'"),
        ("[augment]\nblurr = 1", {}, "'augment.blurr'"),
        ("seed = 'x'", {}, "seed must be a whole number"),
        ("[options]\ngroups = 3", {"model": "hcrb-msan"}, "groups"),
        ('[[data]]\npath = "C:\\Users\\me"', {}, "backslash"),
        ('[[data]]\npath = "data\\train"', {}, "backslash"),
        ("betas = [0.9]", {}, "betas must be a list of length 2"),
        ("optimiser = 'lion'", {}, "one of adam, adamw"),
        ("learning_rate = nan", {}, "must be a number"),
        ("format_version = 99", {}, "newer"),
        ("", {"minutes": 1}, "`minutes` contradicts `epochs`"),
        ("", {"start": "fast", "model": "hcrb-msan"}, "contradicts `start`"),
        ('encoder_from = "fast"', {"start": "fast"}, "encoder_from contradicts"),
        ('encoder_from = "fast"', {"model": "lrad-net"}, "does not fit"),
        ('mimic = "fast"\nsettling_crop = 100', {}, "multiple of 32"),
        ('mimic = "fast"\npixel_size = 0.5', {}, "other bands or pixels"),
        ("[options]\nlayers = 3", {"start": "accurate"}, "contradicts `start`"),
        ("", {"model": "unet"}, "not an architecture"),
    ],
)
def test_mistakes_are_named(data, recipe, options, words):
    with pytest.raises(bldgx.InputError, match=words):
        trained(recipe=recipe, **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_recipes_as_editors_save_them(encoding):
    Path("R.TOML").write_text('description = "Hérault"\ncrop = 96\n', encoding, newline="\r\n")
    recipe = read_recipe(Path("R.TOML"))
    assert (recipe.description, recipe.crop) == ("Hérault", 96)


def test_every_shipped_model_has_a_recipe_that_leaves_val_alone():
    recipes = {path.stem: read_recipe(path) for path in RECIPES.glob("*.toml")}
    assert {model.name for model in bldgx.models().models} <= recipes.keys()
    for model in bldgx.models().models:
        recipe, card = recipes[model.name], load_model(model.name).card
        assert (recipe.architecture, recipe.thresholds) == (card.architecture, card.thresholds)
        assert recipe.data
        assert all(data.path.endswith("train") for data in recipe.data)


def test_a_recipe_extends_another_whose_paths_stay_its_own(here):
    Path("common").mkdir()
    Path("common/base.toml").write_text(
        'epochs = 3\ncrop = 96\nteacher = "t.safetensors"\ndata = [{ path = "town" }]\n'
        "[augment]\nblur = 0.9\nhaze = 0.8\n[thresholds]\nhigh = 0.9"
    )
    Path("r.toml").write_text(
        'extends = "common/base.toml"\nminutes = 2\nval = [{ path = "village" }]\n'
        "[augment]\nhaze = 0\n[thresholds]\nlow = 0.8"
    )
    recipe = read_recipe(here / "r.toml")
    assert (recipe.epochs, recipe.minutes, recipe.crop) == (None, 2, 96)
    assert (recipe.augment.blur, recipe.augment.haze) == (0.9, 0)
    assert recipe.thresholds == Thresholds(low=0.8, high=0.9)
    assert [Path(name) for name in (recipe.data[0].path, recipe.val[0].path, recipe.teacher)] == [
        here / name for name in ("common/town", "village", "common/t.safetensors")
    ]
    Path("common/base.toml").write_text('extends = "../r.toml"')
    with pytest.raises(bldgx.InputError, match="extends itself"):
        read_recipe(Path("r.toml"))
    Path("common/base.toml").write_text("crop = 'x'")
    with pytest.raises(bldgx.InputError, match=r"base\.toml: crop must be"):
        read_recipe(Path("r.toml"))


def interrupt(monkeypatch, *arguments, **options):
    step = Learner.step

    def stumble(learner, *arguments, **options):
        if learner.steps == 6:
            raise KeyboardInterrupt
        return step(learner, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Learner, "step", stumble)
        trained(*arguments, **options)


def test_a_checkpoint_serves_another_budget_and_spelling_and_is_never_dropped_unasked(
    data, monkeypatch, here
):
    interrupt(monkeypatch, epochs=2)
    with pytest.raises(bldgx.InputError, match="`restart=True`"):
        trained(epochs=2, seed=5)
    assert trained(here / "data" / ".." / "data", epochs=None, minutes=0.02).resumed


def test_a_checkpoint_serves_a_copy_of_the_polygons_but_not_other_polygons(data, monkeypatch):
    image, area = "data/images/a.tif", shapely.box(0, 0, SIDE, SIDE)
    first = {"labels": labels("a.gpkg"), "aoi": labels("area a.gpkg", [area]), "epochs": 4}
    interrupt(monkeypatch, image, **first)
    for other in (
        {"labels": labels("fewer.gpkg", HOUSES[1:])},
        {"aoi": labels("less.gpkg", [area.buffer(-4)])},
    ):
        with pytest.raises(bldgx.InputError, match="other data or settings"):
            trained(image, **first | other)
    copies = {"labels": labels("b.gpkg"), "aoi": labels("area b.gpkg", [area])}
    assert trained(image, **first | copies).resumed


def test_a_run_in_fp32_goes_on_in_fp16():
    card, recipe = Card(architecture="resnet-fpn"), Recipe()
    first, second = (
        Learner(build_network(card), card, recipe, torch.device("cpu"), dtype)
        for dtype in (torch.float32, torch.float16)
    )
    first.steps = 5
    second.restore(first.state())
    assert second.steps == 5


def test_curves_are_not_replaced_without_overwrite(data):
    Path("m.curves.csv").write_text("mine")
    with pytest.raises(bldgx.InputError, match=r"curves\.csv exists"):
        trained()
    assert Path("m.curves.csv").read_text() == "mine"


@pytest.mark.parametrize("room", [4, 1])
def test_a_batch_that_does_not_fit_is_taken_in_pieces(room):
    card, sizes = Card(architecture="resnet-fpn"), []
    network = build_network(card)

    def cramped(_, inputs):
        sizes.append(len(inputs[0]))
        if sizes[-1] > room:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    network.register_forward_pre_hook(cramped)
    learner = Learner(network, card, Recipe(), torch.device("cpu"), torch.float32)
    batch = Batch(
        np.zeros((8, 64, 64, 4), "uint8"), np.ones((8, 6, 64, 64), "float32"), np.empty((0, 4))
    )
    with pytest.raises(bldgx.BldgxError, match="smaller crop") if room == 1 else nullcontext():
        learner.step(batch, 0.5, settling=False)
    assert sizes == ([8, 4, 4] if room == 4 else [8, 4, 2])


def test_labels_and_an_area_in_memory(data):
    drawn = geopandas.GeoSeries(list(map(on_map, HOUSES)), crs=CRS)
    with rasterio.open("data/images/a.tif") as image:
        result = trained(image, labels=drawn, aoi=drawn.union_all().envelope, epochs=0.3)
    assert result.steps >= 1


@pytest.mark.parametrize("drawn", ["data/labels/b.geojson", "data/labels/a.png"])
def test_the_buildings_themselves_are_refused_as_the_area(data, drawn):
    with pytest.raises(bldgx.InputError, match="holds only buildings"):
        trained("data/images/a.tif", labels=drawn, aoi="data/labels/b.geojson")


def test_labels_without_a_polygon_are_called_empty(data):
    with pytest.raises(bldgx.InputError, match=r"none\.gpkg holds no polygon"):
        trained("data/images/a.tif", labels=labels("none.gpkg", []))


def test_terraces_add_houses_that_share_a_wall_or_leave_an_alley():
    has_wall = []
    for seed in range(12):
        numbers = np.zeros((128, 128), "uint16")
        numbers[54:74, 50:80] = 1
        planes = np.dstack([numbers * 255, np.full((128, 128), 255), *np.zeros((3, 128, 128))])
        crop = Sample(
            np.dstack([numbers * 200] * 4).astype("uint8"), planes.astype("uint8"), numbers
        )
        add_terraces(crop, np.random.default_rng(seed))
        assert numbers.max() > 1
        assert np.array_equal(crop.bands[..., 0] > 100, numbers > 0)
        edge = make_targets(crop.planes, numbers, has_walls=True)[1]
        has_wall.append(edge[cv2.erode((numbers > 0).view("uint8"), np.ones((7, 7))) > 0].any())
    assert set(has_wall) == {True, False}


def test_pools_are_found_only_outside_buildings():
    bands = np.full((40, 80, 3), (90, 110, 70), "uint8")
    bands[10:30, 10:30] = bands[10:30, 50:70] = 90, 190, 210
    planes = np.zeros((40, 80, 4), "uint8")
    planes[..., 1] = planes[10:30, 50:70, 0] = 255
    pools = find_pools(Sample(bands, planes, planes[..., 0]))
    assert pools.sum() == pools[10:30, 10:30].sum() == 400


def test_loose_outlines_count_less():
    numbers = np.pad(np.ones((30, 30), "uint16"), 15)
    planes = np.dstack([numbers * 255, np.full((60, 60), 255), *np.zeros((3, 60, 60))]).astype(
        "uint8"
    )
    weight = make_targets(planes, numbers, has_walls=True, tolerance=3)[3]
    assert weight[30, 13] == weight[30, 17] < weight[30, 30] == weight[30, 2]


@pytest.mark.parametrize("every", [1, 9])
def test_labels_that_leave_most_buildings_out_get_a_warning(suburb, suburb_result, every):
    drawn = geopandas.read_file(suburb_result.output, layer="buildings").geometry[::every]
    options = {"start": "fast", "labels": drawn, "epochs": 0.02}
    said = " ".join(trained(suburb, "tune_thresholds = false", **options).warnings)
    assert ("may be incomplete" in said) == (every > 1)
    assert ("nothing was trained" in said) == (every > 1)


def test_a_recipe_takes_the_data_s_root_from_a_variable(here, monkeypatch):
    Path("r.toml").write_text('[[data]]\npath = "${TOWNS}/a"')
    with pytest.raises(bldgx.InputError, match=r"TOWNS.*set that environment variable"):
        read_recipe(Path("r.toml"))
    monkeypatch.setenv("TOWNS", "towns")
    assert Path(read_recipe(Path("r.toml")).data[0].path) == here / "towns/a"


@pytest.mark.parametrize(
    ("options", "recipe"),
    [({}, "settling = 0"), ({"start": "fast"}, "decoder_share = 1")],
    ids=["whole", "decoder"],
)
def test_half_precision_that_gives_nan_is_left_for_fp32(
    data, monkeypatch, few_buildings_suffice, options, recipe
):
    convolve = torch.nn.Conv2d.forward

    def faulty(layer, features):
        is_spoilt = torch.is_autocast_enabled("cpu") and torch.is_grad_enabled()
        with torch.autocast("cpu", enabled=False):
            return convolve(layer, features.float()) * (torch.nan if is_spoilt else 1)

    monkeypatch.setattr(torch.nn.Conv2d, "forward", faulty)
    monkeypatch.setattr("bldgx.networks.devices.choose_type", lambda *_, **__: torch.float16)
    result = trained(recipe=recipe + "\ntune_thresholds = false", **options)
    assert sum("went on in fp32" in warning for warning in result.warnings) == 1
    assert np.isfinite(weights(result.output)).all()
    with result.curves[0].open() as file:
        losses = [float(row["loss"]) for row in csv.DictReader(file) if row["loss"]]
    assert losses
    assert np.isfinite(losses).all()


def test_a_model_file_names_no_folder_above_its_data(data, here):
    model = load_model(trained(here / "data", epochs=0.2).output)
    assert here.name.encode() not in model.data
    assert list(model.card.scores) == ["data (held out)"]
