"""Checks and times the GPU path on generated imagery, and prints Markdown tables.

With `--device cpu`, it rehearses the same steps at a small size, in bf16 instead of fp16.
"""

import argparse
import itertools
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
import torch

import bldgx
from benchmarks import scenes
from benchmarks.sites import print_row
from bldgx.core.machine import usable_cores
from bldgx.core.threads import on_threads
from bldgx.inference.engine import open_engine
from bldgx.networks.model_file import load_model
from bldgx.reading.session import reading_session
from bldgx.review.demo_scene import write_neighbourhood
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.sites import SiteOpener
from bldgx.training.recipe import Dataset, Recipe

_LEAST_IOU = 0.98
_BATCH = 16


def check_half_precision(drawn: Path, device: str, half: str) -> bool:
    print_row("Model", [f"IoU of {half} with fp32", "Largest difference, of 255"], is_header=True)
    passed = True
    for model in bldgx.models().models:
        seen = []
        for precision in ("fp32", half):
            running = bldgx.Running(device=device, precision=precision)
            raster = drawn.with_name("seen.tif")
            bldgx.predict(
                drawn,
                drawn.with_name("found.gpkg"),
                model=model.name,
                probability=raster,
                running=running,
                overwrite=True,
            )
            with rasterio.open(raster) as file:
                seen.append(file.read(1).astype(int))
        first, second = (probability > 127 for probability in seen)
        passed &= (iou := (first & second).sum() / (first | second).sum()) > _LEAST_IOU
        print_row(model.name, [f"{iou:.4f}", np.abs(seen[0] - seen[1]).max()])
    return bool(passed)


def time_prediction(scene: Path, model: str, running: bldgx.Running, seconds: float) -> None:
    """Time the network alone, everything but the network, and the whole run."""
    engine, tiles = open_engine(load_model(model), running), bldgx.info(scene, model=model).tiles
    with rasterio.open(scene) as file:
        tile = np.dstack([*file.read(window=((0, 512), (0, 512))), np.zeros((512, 512), np.uint8)])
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


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    device = parser.parse_args().device
    is_gpu = device == "cuda"
    if is_gpu and not torch.cuda.is_available():
        sys.exit("This PyTorch finds no CUDA GPU; see the manual's page on installing.")
    print(
        f"{torch.cuda.get_device_name() if is_gpu else 'No GPU'}, {usable_cores()} cores, PyTorch "
        f"{torch.__version__}\n"
    )
    half, side = ("fp16", 1024 * min(4 * usable_cores(), 20)) if is_gpu else ("bf16", 1024)
    with tempfile.TemporaryDirectory() as folder:
        drawn, scene, small = (Path(folder, f"{name}.tif") for name in ("drawn", "scene", "small"))
        write_neighbourhood(drawn)
        scenes.imagery(scene, side, side, str(drawn), "tiled")
        scenes.imagery(small, *[1024 if is_gpu else 512] * 2, str(drawn), "tiled")
        passed = check_half_precision(small, device, half)
        print()
        print_row(
            "Tiles a second",
            ["Network alone", "All else alone", "Whole run", "Of the lesser"],
            is_header=True,
        )
        for model in ("fast", "accurate"):
            time_prediction(
                scene, model, bldgx.Running(device=device, precision=half), 5 if is_gpu else 0.1
            )
        time_training(small, device, 0.75 if is_gpu else 0.3)
    if not passed:
        sys.exit(f"A model's result in {half} has an IoU of under {_LEAST_IOU} with that in fp32.")


if __name__ == "__main__":
    main()
