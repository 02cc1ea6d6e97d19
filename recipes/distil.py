"""Trains a model further on the processor, from the crops that `recipes.teach` has stored.

It is the loop of `bldgx train`, with the teacher's answers read from the store. A run that is
interrupted goes on from its checkpoint. A finished run that is started again only writes its
model, so you can try another `--blend`.
"""

import argparse
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy.lib.format import open_memmap

from bldgx.core.feedback import Feedback
from bldgx.networks import devices
from bldgx.networks.build import load_network
from bldgx.networks.model_file import Model, load_model
from bldgx.reading.session import reading_session
from bldgx.settings import Reading
from bldgx.training.cards import starting_card
from bldgx.training.data.crops import Batch, Batches, Crops, Order
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.sites import SiteOpener
from bldgx.training.data.targets import weight_map
from bldgx.training.learner import Learner
from bldgx.training.loop import Budget, History, TrainingLoop
from bldgx.training.model_setup import finished_model, starting_network
from bldgx.training.recipe import Recipe, read_recipe
from bldgx.training.validation import Validation
from recipes.teach import FEATURE_STRIDE, FEATURE_WIDTH, SIDE, TAUGHT_CROP, WEIGHT_STEPS


class StoredCrops:
    """Cuts random parts from the stored crops, and prefers the crops that it has used least."""

    def __init__(self, store: np.memmap) -> None:
        self._store = store
        self._numbers, self._uses = store["number"].copy(), np.zeros(len(store))
        self.warnings: list[str] = []

    def batches(self, recipe: Recipe, orders: Iterable[Order]) -> Batches:
        weights = np.array([dataset.weight or 1 for dataset in recipe.data])
        for step, size, side in orders:
            random = np.random.default_rng([recipe.seed, step])
            sites = random.choice(len(weights), size, p=weights / weights.sum())
            parts = [_part(crop, side, recipe, random) for crop in self._draw(sites, random)]
            bands, targets, *answers = map(np.stack, zip(*parts, strict=True))
            yield Batch(bands, targets, np.empty((0, 4)), tuple(answers))

    def _draw(self, sites: np.ndarray, random: np.random.Generator) -> Iterable[np.void]:
        numbers, stored_sites = self._store["number"].copy(), self._store["site"].copy()
        self._uses[numbers != self._numbers] = 0
        self._numbers = numbers
        for site in sites:
            ready = np.flatnonzero((stored_sites == site) & (numbers > 0))
            index = ready[np.argmin(self._uses[ready] + 2 * random.random(len(ready)))]
            self._uses[index] += 1
            yield self._store[index]


def _part(
    crop: np.void, side: int, recipe: Recipe, random: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return the bands, targets, probabilities and features of a random square of the crop."""
    corner = random.integers((SIDE - side) // FEATURE_STRIDE + 1, size=2)
    cells = [slice(start, start + side // FEATURE_STRIDE) for start in corner]
    rows, columns = (slice(start, start + side) for start in corner * FEATURE_STRIDE)
    labels, weights, probabilities = (
        crop[name][:, rows, columns] / np.float32(unit)
        for name, unit in (("labels", 255), ("weights", WEIGHT_STEPS), ("probabilities", 255))
    )
    if recipe.weight_map != "none":
        # The store has no instance numbers, so buildings that touch count as one here.
        weights[0] *= weight_map((labels[0] > 0.5).astype(np.uint16), recipe.weight_map)
    # Nor has it distances, so their plane weighs nothing.
    no_distance = np.zeros_like(labels[:1])
    targets = np.concatenate([labels, no_distance, weights, no_distance])
    return crop["bands"][rows, columns], targets, probabilities, crop["features"][:, *cells]


def distil(recipe: Recipe, store: np.memmap, output: Path, blend: float) -> None:
    started, cpu = time.monotonic(), torch.device("cpu")
    start, reader = load_model(recipe.start), ChunkReader(recipe.cache_mb)
    card, checkpoint = starting_card(recipe, start), output.with_suffix(".checkpoint")
    training, held_out = SiteOpener(card, Reading(), {}).open_all(recipe, reader)
    network = starting_network(card, recipe, start, resuming=False)
    dtype = devices.choose_type("auto", cpu, training=True)
    learner = Learner(network, card, recipe, cpu, dtype, FEATURE_WIDTH)
    validation = Validation(held_out, recipe.validation_tiles)
    loop = TrainingLoop(
        learner, StoredCrops(store), validation, recipe, card.thresholds, checkpoint
    )
    if saved := loop.read_checkpoint(checkpoint):
        loop.resume(saved)
    history = loop.run(Budget(started, 60 * recipe.minutes), Feedback(True))
    loop.save()
    if history.best_step == 0:
        print("Training did not improve on the starting model, whose weights were kept.")
    if blend:
        _blend(history, start, blend)
    crops, threads = Crops(training, recipe, reader), torch.get_num_threads()
    if (model := finished_model(card, recipe, history, crops, start, threads)) is None:
        raise SystemExit("The network's numbers overflow; lower the learning rate.")
    output.write_bytes(model.data)


def _blend(history: History, start: Model, share: float) -> None:
    """Move the best weights back until ``share`` of each comes from the starting model."""
    for name, earlier in load_network(start).state_dict().items():
        if earlier.is_floating_point():
            history.best_weights[name].lerp_(earlier, share)
    # The scores were those of the weights before the blend.
    history.best = {}


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.distil", description=__doc__)
    parser.add_argument("start", help="the model to train further")
    parser.add_argument("recipe", type=Path, help="lists the same sites as the teacher's recipe")
    parser.add_argument("store", type=Path, help="the file that recipes.teach fills")
    parser.add_argument("output", type=Path, help="a .safetensors file")
    parser.add_argument("--minutes", type=float, required=True)
    parser.add_argument(
        "--blend", type=float, default=0.0, help="the start's share of the written weights, 0 to 1"
    )
    arguments = parser.parse_args()
    if not 0 <= arguments.blend <= 1:
        parser.error("--blend must be between 0 and 1.")
    recipe, store = read_recipe(arguments.recipe), open_memmap(arguments.store, "r")
    if store.dtype != TAUGHT_CROP or not set(store["site"]) >= set(range(len(recipe.data))):
        parser.error(f"{arguments.store} lacks crops of some site; run recipes.teach first.")
    recipe = replace(
        recipe,
        start=arguments.start,
        encoder_from=None,
        teacher=recipe.teacher or "accurate",
        minutes=arguments.minutes,
        epochs=None,
    )
    with reading_session():
        distil(recipe, store, arguments.output, arguments.blend)


if __name__ == "__main__":
    main()
