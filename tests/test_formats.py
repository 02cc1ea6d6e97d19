"""Files written by each released format version still open whole. Never rewrite the fixtures."""

import json
import lzma
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import pytest
from safetensors import safe_open

import bldgx
from bldgx.networks.model_file import shipped_models
from bldgx.training.recipe import read_recipe
from tests.support import fingerprint, overlap, read_buildings, read_raster

FOLDER = Path(__file__).parent / "fixtures"
FIXTURES = [FOLDER / name for name in ("v1", "v2", "v3")]


@pytest.fixture(params=FIXTURES, ids=lambda path: path.name)
def stored(request):
    return request.param


def test_a_model_gives_the_probabilities_that_it_gave(stored):
    Path("m.safetensors").write_bytes(
        lzma.decompress((stored / "red-roofs.safetensors.xz").read_bytes())
    )
    running = bldgx.Running(tile=128, device="cpu")
    result = bldgx.predict(
        stored / "scene.tif", model="m.safetensors", probability="p.tif", running=running
    )
    assert (result.buildings, result.precision) == (2, "int8")
    change = read_raster("p.tif").astype(int) - read_raster(stored / "probability.tif")
    assert np.abs(change).max() <= 4


def test_a_probability_raster_gives_its_buildings(stored):
    found = read_buildings(bldgx.vectorize(stored / "probability.tif"))
    kept = geopandas.read_file(stored / "buildings.gpkg", layer="buildings")
    assert set(kept.columns) - {"source"} <= set(found.columns)
    assert sorted(found["id"]) == sorted(kept["id"])
    assert overlap(found, kept) > 0.98


def test_a_probability_raster_of_the_second_format_gives_its_gap():
    result = bldgx.vectorize(FOLDER / "v4/probability.tif")
    metadata = pyogrio.read_info(result.output, "buildings")["layer_metadata"]
    assert (result.buildings, json.loads(metadata["bldgx_settings"])["thresholds"]["gap"]) == (
        2,
        0.4,
    )


def test_changes_of_the_third_format_are_applied():
    changes = FOLDER / "v4/changes.fgb"
    assert bldgx.update(FOLDER / "v3/register.fgb", changes, accept=0.8).added == 1


def test_a_sample_that_records_its_grid_gives_its_count_and_can_be_enlarged():
    found, cells = FOLDER / "v3/buildings.gpkg", FOLDER / "v4/cells.fgb"
    counted = bldgx.count(found, sample=cells, truth=found)
    assert (counted.cells, counted.estimate) == (5, 2)
    larger = bldgx.sample(found, more=cells, cells=2)
    assert (larger.kept, larger.cells, larger.size_m, larger.warnings) == (5, 7, 10, [])
    with pytest.raises(bldgx.InputError, match="does not record its grid"):
        bldgx.sample(found, "old.gpkg", more=FOLDER / "v3/cells.fgb")


def test_a_geopackage_is_scored_and_replaced(stored):
    Path("old.gpkg").write_bytes((stored / "buildings.gpkg").read_bytes())
    assert (
        bldgx.evaluate("old.gpkg", stored / "probability.tif", instance_f1=True).instances.tp == 2
    )
    replaced = bldgx.vectorize(stored / "probability.tif", "old.gpkg", overwrite=True)
    fresh = bldgx.vectorize(stored / "probability.tif")
    assert fingerprint(read_buildings(replaced)) == fingerprint(read_buildings(fresh))


def test_a_recipe_keeps_its_meaning(stored):
    recipe = read_recipe(stored / "recipe.toml")
    assert (recipe.options, recipe.epochs, recipe.optimiser) == ({"groups": 8}, 2, "sgd")
    assert (recipe.thresholds.high, recipe.augment.scale) == (0.8, (0.9, 1.1))
    assert Path(recipe.data[0].labels) == stored / "buildings.gpkg"


def test_what_later_formats_added_keeps_its_meaning(stored):
    recipe, is_first = read_recipe(stored / "recipe.toml"), stored.name.endswith("1")
    added = recipe.pixel_range, recipe.freeze, recipe.augment.terraces, recipe.data[0].tolerance
    assert added == ((None, False, 0, 0) if is_first else ((0.2, 0.4), True, 0.2, 0.5))
    if not is_first:
        page = bldgx.report(stored / "changes.fgb", image=stored / "scene.tif").output
        assert '"totals": "1 changes"' in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("stored", FIXTURES[2:], ids=lambda path: path.name)
def test_what_the_third_formats_added_keeps_its_meaning(stored):
    recipe = read_recipe(stored / "recipe.toml")
    assert (recipe.gap_weight, recipe.decoder_share, recipe.augment.pools) == (2.5, 0.5, 0.5)
    updated = bldgx.update(stored / "register.fgb", stored / "changes.fgb", accept=0)
    assert (updated.added, updated.buildings, updated.warnings) == (1, 2, [])
    found = stored / "buildings.gpkg"
    assert bldgx.count(found, sample=stored / "cells.fgb", truth=found).estimate == 2

    def redness(tiles):
        return (tiles[:, :1] - tiles[:, 1:2] - 60) / 5

    by_card = bldgx.find_buildings(
        stored / "scene.tif", model=redness, model_card=stored / "card.toml"
    )
    assert by_card.intersects(updated.to_geodataframe().centroid.union_all()).tolist() == [
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("model", "modules"),
    {
        "accurate": "decoder detail head transformer",
        "fast": "context decoder encoder head",
        "ha-unet": "decoder encoder fuse gates sides",
        "hcrb-msan": "attention decoder encoder head reduce",
        "lrad-net": "decoder encoder excite head pyramid",
        "msfof-net": "attention context encoder fuse head height joins lateral smooth top",
        "snlrux": "encoder fusions heads scales",
    }.items(),
)
def test_the_tensors_keep_the_names_that_users_tuned_models_have(model, modules):
    with safe_open(shipped_models()[model], "numpy") as file:
        names = file.keys()
    assert {name.split(".")[0] for name in names} == set(modules.split())
