import json
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from affine import Affine
from safetensors.numpy import save_file

import bldgx
from bldgx.networks import model_file
from bldgx.networks.card import Thresholds
from bldgx.networks.model_file import find_model
from tests.support import run, run_json, snapshot, write_raster


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def with_card(**changes):
    card = {"format_version": 1, "architecture": "resnet-fpn", **changes}
    save_file({"weight": np.zeros(1)}, "m.safetensors", {"bldgx": json.dumps(card)})


def with_bytes(change):
    Path("m.safetensors").write_bytes(change(find_model("fast").read_bytes()))


BAD_MODELS = {
    "pickle": (lambda: with_bytes(lambda _: pickle.dumps(Payload())), "not a bldgx model"),
    "truncated": (lambda: with_bytes(lambda data: data[:-100]), "damaged"),
    "flipped weights": (
        lambda: with_bytes(lambda data: data[:-100] + bytes(range(100))),
        "damaged",
    ),
    "header": (lambda: with_bytes(lambda data: b"\xff" * 8 + data[8:]), "damaged"),
    "no card": (lambda: save_file({"weight": np.zeros(1)}, "m.safetensors"), "not a bldgx model"),
    "other tensors": (with_card, "damaged"),
    "architecture": (lambda: with_card(architecture="os:system"), "not an architecture"),
    "newer": (lambda: with_card(format_version=99, new_key=1), "upgrade"),
    "huge": (lambda: with_card(architecture="dino-hybrid", options={"layers": 10**6}), "layers"),
    "tiny pixels": (lambda: with_card(pixel_size=1e-9), "pixel_size"),
}


@pytest.fixture
def scene():
    return write_raster("scene.tif", np.full((3, 40, 40), 90, "uint8"))


@pytest.mark.parametrize("kind", BAD_MODELS)
def test_a_model_file_is_only_data(scene, here, kind):
    make, words = BAD_MODELS[kind]
    make()
    before = snapshot(here)
    with pytest.raises(bldgx.InputError, match=words) as refusal:
        bldgx.predict(scene, model="m.safetensors")
    assert "m.safetensors" in str(refusal.value)
    assert snapshot(here) == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("predict nothing.tif", "nothing.tif does not exist"),
        ("predict notes.txt", "Cannot read notes.txt"),
        ("predict scene.tif --model best", "choose from accurate"),
        ("predict scene.tif --model notes.txt", "not a bldgx model"),
        ("predict scene.tif -o taken.gpkg", "--overwrite"),
        ("predict scene.tif --ndsm scene.tif --dsm scene.tif", "--ndsm contradicts --dsm"),
        ("predict scene.tif --tile 99999", "--tile must be between"),
        ("vectorize scene.tif --low 0.9 --high 0.6", "--low 0.9 is above --high"),
        ("evaluate taken.gpkg scene.tif", "Cannot read taken.gpkg"),
        ("demo nothing.tif", "nothing.tif does not exist"),
    ],
)
def test_bad_input_is_one_sentence_and_changes_nothing(scene, here, arguments, words):
    for name in ("notes.txt", "taken.gpkg"):
        Path(name).write_text("mine")
    before, done = snapshot(here), run(*arguments.split())
    assert (done.returncode, done.stdout) == (2, "")
    (line,) = done.stderr.splitlines()
    assert words in line
    assert snapshot(here) == before


def test_predict_prints_its_result_and_its_input_and_its_progress_elsewhere(suburb):
    done = run("predict", suburb, "--model", "fast")
    line, account = done.stdout.splitlines()
    assert "suburb_buildings.gpkg" in line
    assert account.endswith("suburb.tif: imagery; data in 100% of the area")
    assert "Mpx/s" in done.stderr or "s/Mpx" in done.stderr


@pytest.mark.parametrize("pixel_size", [0.3, 0.2, 0.5])
def test_predict_and_vectorize_report_the_ground_that_had_imagery(suburb_pixels, pixel_size):
    pixels = suburb_pixels[:, :600, :600].clip(1)
    pixels[:, :, 450:] = 0
    scene, running = write_raster("s.tif", pixels, nodata=0), bldgx.Running(pixel_size=pixel_size)
    predicted = bldgx.predict(scene, model="fast", probability="p.tif", running=running)
    vectorized = bldgx.vectorize("p.tif")
    assert predicted.area_km2 == pytest.approx(600 * 450 * 0.3**2 / 1e6, rel=0.005)
    assert vectorized.area_km2 == predicted.area_km2
    assert predicted.megapixels == pytest.approx(600 * 450 / 1e6, rel=0.005)
    assert vectorized.megapixels == pytest.approx(predicted.area_km2 / pixel_size**2, rel=0.005)


def test_the_summary_gives_the_ground_and_not_the_map_s_area():
    # At 60 degrees north, a metre of Web Mercator is half a metre of ground.
    transform = Affine(1, 0, 0, 0, -1, 8_399_738)
    mask = write_raster("m.tif", np.tri(400, dtype="uint8"), transform, "EPSG:3857")
    assert ": 0.0401 km2 in " in run("vectorize", mask).stdout


def messages(*arguments):
    done = run(*arguments, env={**os.environ, "BLDGX_MESSAGES": "json"})
    return done.returncode, [json.loads(line) for line in done.stderr.splitlines()]


def test_a_program_gets_warnings_and_progress_as_json_lines():
    scene = write_raster("loose.tif", np.full((3, 40, 40), 90, "uint8"), crs=None)
    status, said = messages("predict", scene, "--model", "fast")
    assert status == 0
    assert (said[0]["kind"], said[0]["options"]) == ("warning", ["--crs", "--gsd"])
    progress = [(line["stage"], line["percent"]) for line in said if line["kind"] == "progress"]
    assert (progress[0], progress[-1]) == (("predicting", 0), ("predicting", 100))


@pytest.mark.parametrize(
    ("arguments", "words", "options"),
    [
        ("scene.tif --min-height 2", "needs heights", ["--min-height", "--ndsm", "--dsm"]),
        ("a--b.tif", "a--b.tif does not exist", []),
        ("scene.tif --xyzzy", "No such option", ["--xyzzy"]),
    ],
)
def test_a_program_gets_an_error_with_its_options_as_data(scene, arguments, words, options):
    status, (error,) = messages("predict", *arguments.split())
    assert (status, error["kind"], error["options"]) == (2, "error", options)
    assert words in error["text"]


def test_models():
    models = {model["name"]: model for model in run_json("models")["models"]}
    assert models["accurate"]["default"]
    assert "hcrb-msan" in run("models").stdout


def test_a_model_file_is_described():
    fast = model_file.load_model("fast")
    card = replace(fast.card, pixel_size=0.25, pixel_range=None, thresholds=Thresholds(low=0.35))
    Path("accurate.safetensors").write_bytes(model_file.pack(card, fast.weights()))
    (model,) = run_json("models", "accurate.safetensors")["models"]
    assert (model["default"], model["pixel_range_m"], model["thresholds"]["low"]) == (
        False,
        None,
        0.35,
    )
    said = run("models", "accurate.safetensors").stdout
    assert " 0.25 m a pixel" in said
    assert "low 0.35" in said
    assert "0.18 to 0.5 m" in run("models", "fast").stdout
    assert "with bldgx models" in run("info", "accurate.safetensors").stderr


def test_demo_says_that_it_is_drawn_and_finds_its_houses():
    done = run("demo")
    assert "drawing" in done.stdout
    assert int(done.stdout.split()[0]) > 60
    assert cv2.imread("bldgx-demo/drawn_overlay.png").shape == (950, 950, 3)
    assert {path.suffix for path in Path("bldgx-demo").iterdir()} == {".tif", ".gpkg", ".png"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bldgx", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "predict" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "torch", "rasterio", "tqdm"}
