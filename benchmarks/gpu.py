"""Checks and times CUDA and WebGPU on generated imagery, and prints Markdown tables.

With `--device cpu`, it rehearses the same steps at a small size, in bf16 instead of fp16.
With `--device webgpu` and no GPU, it rehearses them on an emulated one, with `fast` and tiny tiles.
"""

import argparse
import itertools
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio

import bldgx
from benchmarks import scenes
from benchmarks.sites import print_row
from bldgx.core.machine import is_installed, usable_cores
from bldgx.core.threads import on_threads
from bldgx.inference.choosing import choose_device
from bldgx.inference.engine import open_engine
from bldgx.networks.model_file import load_model
from bldgx.networks.onnx import runtime, webgpu
from bldgx.reading.session import reading_session
from bldgx.review.demo_scene import write_neighbourhood
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.sites import SiteOpener
from bldgx.training.recipe import Dataset, Recipe

_LEAST_IOU = 0.98
_BATCH = 16
_COUNTY_TILES = 100_000


def check_half_precision(drawn: Path, models: list[str], running: bldgx.Running) -> bool:
    half = running.precision
    print_row("Model", [f"IoU of {half} with fp32", "Largest difference, of 255"], is_header=True)
    passed = True
    for model in models:
        seen = []
        for precision in ("fp32", half):
            raster = drawn.with_name("seen.tif")
            bldgx.predict(
                drawn,
                drawn.with_name("found.gpkg"),
                model=model,
                probability=raster,
                running=replace(running, precision=precision),
                overwrite=True,
            )
            with rasterio.open(raster) as file:
                seen.append(file.read(1).astype(int))
        first, second = (probability > 127 for probability in seen)
        passed &= (iou := (first & second).sum() / (first | second).sum()) > _LEAST_IOU
        print_row(model, [f"{iou:.4f}", np.abs(seen[0] - seen[1]).max()])
    return bool(passed)


def time_prediction(scene: Path, model: str, running: bldgx.Running, seconds: float) -> None:
    """Time the network alone, everything but the network, and the whole run."""
    engine, side = open_engine(load_model(model), running), running.tile
    tiles = bldgx.info(scene, model=model, running=running).tiles
    with rasterio.open(scene) as file:
        colours = file.read(window=((0, side), (0, side)))
    tile = np.dstack([*colours, np.zeros((side, side), np.uint8)])
    answer, batch = engine([tile] * _BATCH)[0], partial(engine, [tile] * _BATCH)
    began = time.monotonic()
    calls = itertools.takewhile(
        lambda _: time.monotonic() < began + seconds, itertools.repeat(batch)
    )
    network = sum(map(len, on_threads(calls, 3))) / (time.monotonic() - began)

    def whole() -> float:
        output = scene.with_name("found.gpkg")
        return (
            tiles
            / bldgx.predict(scene, output, model=model, running=running, overwrite=True).seconds
        )

    instant = partial(lambda batch: [answer] * len(batch))
    instant.device, instant.precision, instant.warnings = engine.device, engine.precision, []
    with mock.patch("bldgx.inference.local.open_engine", return_value=instant):
        rest = whole()
    rate = whole()
    print_row(
        model,
        [*(f"{speed:,.1f}" for speed in (network, rest, rate)), f"{rate / min(network, rest):.0%}"],
    )


def time_training(drawn: Path, device: str, minutes: float) -> None:
    labels = bldgx.predict(drawn, drawn.with_name("labels.gpkg"), model="fast").output
    recipe, reader = (
        Recipe(data=(Dataset(str(drawn), labels=str(labels)),), crop=320),
        ChunkReader(256),
    )
    with reading_session():
        sites, _ = SiteOpener(load_model("fast").card, bldgx.Reading(), {}).open_all(recipe, reader)
        crops, began = Crops(sites, recipe, reader), time.process_time()
        count = sum(len(crops.batch(step, _BATCH, recipe.crop).bands) for step in range(8))
    print(
        f"\nOne core makes {count / (time.process_time() - began):.0f} crops of 320 pixels a "
        "second.\n"
    )
    batch = _BATCH if device != "cpu" else 2
    drawn.with_name("r.toml").write_text(
        f"crop = 320\nbatch_size = {batch}\ndecoder_share = 0\ntune_thresholds = false"
    )
    for model in ("fast", "accurate"):
        run = bldgx.train(
            drawn,
            drawn.with_name(f"{model}.safetensors"),
            labels=labels,
            start=model,
            minutes=minutes,
            recipe=drawn.with_name("r.toml"),
            device=device,
        )
        print(
            f"`{model}` trains on {run.steps * batch / run.minutes / 60:,.1f} crops a second, "
            "start and end included."
        )


def find_gpus() -> dict[str, str]:
    """A description of each device that has a real GPU."""
    found = {}
    if is_installed("torch"):
        import torch

        if torch.cuda.is_available():
            found["cuda"] = f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}"
    if cards := webgpu.gpus():
        found["webgpu"] = f"{', '.join(cards)}, ONNX Runtime {runtime.VERSION}"
    return found


def measure(device: str, folder: Path, *, is_real: bool) -> bool:
    """Prints one device's tables, and returns whether half precision agrees there."""
    running = bldgx.Running(device=device, precision="bf16" if device == "cpu" else "fp16")
    checked, timed = [model.name for model in bldgx.models().models], ["fast", "accurate"]
    side, small_side = (1024 * min(4 * usable_cores(), 20), 1024) if is_real else (1024, 512)
    if device == "webgpu" and not is_real:
        running, side, small_side = replace(running, tile=64, overlap=0), 128, 128
        checked = timed = ["fast"]
    drawn, scene, small = (folder / f"{name}.tif" for name in ("drawn", "scene", "small"))
    write_neighbourhood(drawn)
    scenes.imagery(scene, side, side, str(drawn), "tiled")
    scenes.imagery(small, small_side, small_side, str(drawn), "tiled")
    # Some GPUs have no fp16 in WebGPU.
    if device == "webgpu":
        engine = open_engine(load_model("fast"), replace(running, precision="auto"))
        running = replace(running, precision=engine.precision)
    passed = running.precision == "fp32" or check_half_precision(small, checked, running)
    print()
    print_row(
        f"Tiles a second in {running.precision}",
        ["Network alone", "All else alone", "Whole run", "Of the lesser"],
        is_header=True,
    )
    for model in timed:
        time_prediction(scene, model, running, 5 if is_real else 0.1)
    if device != "webgpu":
        time_training(small, device, 0.75 if is_real else 0.3)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "webgpu", "cpu"), help="Default: every GPU.")
    asked, gpus, failed = parser.parse_args().device, find_gpus(), []
    if asked not in ("webgpu", "cpu", *gpus) and (asked or not gpus):
        sys.exit("No such GPU was found; see the manual's page on GPUs.")
    for device in [asked] if asked else gpus:
        print(f"\n{device}: {gpus.get(device, 'no GPU')}, {usable_cores()} cores\n")
        with tempfile.TemporaryDirectory() as folder:
            failed += [] if measure(device, Path(folder), is_real=device in gpus) else [device]
    for model in ("fast", "accurate"):
        choice = choose_device(load_model(model), bldgx.Running(), _COUNTY_TILES)
        print(f"\nFor a county with `{model}`, auto takes {choice.device}.", *choice.notes)
    if failed:
        sys.exit(f"On {failed[0]}, half precision has an IoU of under {_LEAST_IOU} with fp32.")


if __name__ == "__main__":
    main()
