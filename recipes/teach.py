"""Keeps a file filled with augmented crops and the teacher's answers, until it is interrupted.

Each new crop replaces the oldest. Several runs of `recipes.distil` can read the file meanwhile, so
the teacher sees a crop once, however many students learn from it and however often.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.lib.format import open_memmap

from bldgx.networks import devices
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import load_model
from bldgx.reading.session import reading_session
from bldgx.settings import Reading
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.sites import SiteOpener
from bldgx.training.data.targets import HEADS
from bldgx.training.recipe import Recipe, read_recipe

SIDE = 320
FEATURE_STRIDE, FEATURE_WIDTH = 16, 128
WEIGHT_STEPS = 16  # A pixel's weight in the loss is stored in sixteenths.
# The labels, their weights and the probabilities each have a building plane and an edge plane.
TAUGHT_CROP = np.dtype(
    [
        ("number", np.int64),  # It counts from 1, and is 0 until the crop is completely written.
        ("site", np.int64),
        ("bands", np.uint8, (SIDE, SIDE, 4)),
        ("labels", np.uint8, (2, SIDE, SIDE)),
        ("weights", np.uint8, (2, SIDE, SIDE)),
        ("probabilities", np.uint8, (2, SIDE, SIDE)),
        ("features", np.float16, (FEATURE_WIDTH, SIDE // FEATURE_STRIDE, SIDE // FEATURE_STRIDE)),
    ]
)


@torch.inference_mode()
def teach(recipe: Recipe, store: np.memmap, count: int | None) -> None:
    """Add ``count`` crops to the store, or go on for ever if that is None."""
    model, cpu = load_model(recipe.teacher or "accurate"), torch.device("cpu")
    teacher = Normalised(load_network(model), model.card)
    teacher.to(cpu, memory_format=torch.channels_last)  # type: ignore[call-overload]
    features: list[torch.Tensor] = []
    coarsest = teacher.network.get_submodule("decoder.lateral.0")
    coarsest.register_forward_hook(lambda _, __, output: features.append(output))
    reader = ChunkReader(recipe.cache_mb)
    sites = SiteOpener(model.card, Reading(), {}).open_all(recipe, reader)[0]
    # Each student applies its own weight map, so the store holds none.
    crops = [Crops([site], replace(recipe, weight_map="none"), reader) for site in sites]
    weights = np.array([site.weight or site.pixels for site in sites])
    first = int(store["number"].max())
    random = np.random.default_rng([recipe.seed, first])
    for number in itertools.islice(itertools.count(first), count):
        site = random.choice(len(sites), p=weights / weights.sum())
        batch = crops[site].batch(number, 1, SIDE)
        with devices.arithmetic(cpu, devices.choose_type("auto", cpu)):
            logits = teacher(torch.from_numpy(batch.bands))
        crop, targets = store[number % len(store)], batch.targets[0]
        crop["number"], crop["site"], crop["bands"] = 0, site, batch.bands[0]
        crop["labels"] = np.rint(targets[:2] * 255)
        crop["weights"] = np.rint(targets[HEADS : HEADS + 2] * WEIGHT_STEPS).clip(max=255)
        crop["probabilities"] = np.rint(logits[0].float().sigmoid().numpy() * 255)
        crop["features"] = features.pop()[0].half().numpy()
        crop["number"] = number + 1


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.teach", description=__doc__)
    parser.add_argument("recipe", type=Path, help="names the data and its augmentation")
    parser.add_argument("store", type=Path, help="a .npy file, which is made if it is missing")
    parser.add_argument("--size", type=int, default=7000, help="a new store's crops, of 1.1 MB")
    parser.add_argument("--count", type=int, help="stop after this many crops")
    arguments = parser.parse_args()
    mode = "r+" if arguments.store.exists() else "w+"
    store = open_memmap(arguments.store, mode, TAUGHT_CROP, (arguments.size,))
    with reading_session():
        teach(read_recipe(arguments.recipe), store, arguments.count)


if __name__ == "__main__":
    main()
