"""Trains a model further on the processor, from the crops that `recipes.teach` has stored.

It learns from the labels, the teacher's probabilities and the teacher's features. A run that is
interrupted goes on from its checkpoint, and spreads the rest of its schedule over `--minutes`.
A finished run that is started again only writes its model, so you can try another `--blend`.
"""

import argparse
import copy
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.format import open_memmap
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks import devices
from bldgx.networks.build import Normalised, load_network
from bldgx.networks.model_file import Model, load_model
from bldgx.reading.session import reading_session
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.weight_map import weight_map
from bldgx.training.learner import make_optimiser
from bldgx.training.loop import History
from bldgx.training.loss import segmentation_loss
from bldgx.training.model_setup import finished_file, starting_card
from bldgx.training.recipe import Recipe, WeightMap, read_recipe
from recipes.teach import FEATURE_STRIDE, SIDE, TAUGHT_CROP, WEIGHT_STEPS, open_sites

_CPU = torch.device("cpu")
_FEATURE_WEIGHT = 1.5
_RIDGE = 0.05
_AVERAGE_EVERY = 8
_SAVE_SECONDS = 180
# The encoder's first layers cost the most and settle the soonest, so they stop learning early.
_FROZEN_FROM = {"conv1": 0.15, "bn1": 0.15, "layer1": 0.25, "layer2": 0.75}


class Sampler:
    """Cuts random parts from the stored crops, and prefers the crops that it has used least."""

    def __init__(self, store: np.memmap, recipe: Recipe) -> None:
        self._store = store
        self._random = np.random.default_rng([recipe.seed, int(store["number"].max())])
        weights = np.array([dataset.weight or 1 for dataset in recipe.data])
        self._site_shares = weights / weights.sum()
        self._numbers, self._uses = store["number"].copy(), np.zeros(len(store))

    def batch(self, size: int, side: int) -> dict[str, Tensor]:
        numbers, sites = self._store["number"].copy(), self._store["site"].copy()
        self._uses[numbers != self._numbers] = 0
        self._numbers, parts = numbers, []
        for site in self._random.choice(len(self._site_shares), size, p=self._site_shares):
            own = np.flatnonzero((sites == site) & (numbers > 0))
            index = own[np.argmin(self._uses[own] + 2 * self._random.random(len(own)))]
            self._uses[index] += 1
            parts.append(self._part(self._store[index], side))
        return {key: torch.from_numpy(np.stack([part[key] for part in parts])) for key in parts[0]}

    def _part(self, crop: Any, side: int) -> dict[str, Any]:
        corner = self._random.integers((SIDE - side) // FEATURE_STRIDE + 1, size=2)
        cells = [slice(start, start + side // FEATURE_STRIDE) for start in corner]
        rows, columns = (slice(start, start + side) for start in corner * FEATURE_STRIDE)
        return {
            **{key: crop[key][:, rows, columns] for key in ("labels", "weights", "probabilities")},
            "bands": crop["bands"][rows, columns],
            "features": crop["features"][:, cells[0], cells[1]].transpose(1, 2, 0),
        }


def _weight_maps(cover: Tensor, kind: WeightMap) -> Tensor:
    """The store has no instance numbers, so buildings that touch count as one here."""
    masks = (cover > 127).numpy().astype(np.uint16)
    return torch.from_numpy(np.stack([weight_map(mask, kind) for mask in masks]))


class Student(nn.Module):
    """A network, and a linear bridge from its encoder's features to the teacher's."""

    def __init__(self, start: Model, recipe: Recipe, sampler: Sampler) -> None:
        super().__init__()
        self._recipe, self._dtype = recipe, devices.choose_type("auto", _CPU)
        self.model = Normalised(load_network(start), start.card)
        self.model.to(_CPU, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self._seen: dict[int, Tensor] = {}
        self.model.network.get_submodule("encoder").register_forward_hook(
            lambda _, __, stages: self._seen.update({own.shape[-1]: own for own in stages})
        )
        self._fit_bridge([sampler.batch(6, 256) for _ in range(10)])

    def _run(self, bands: Tensor) -> tuple[Tensor, Tensor]:
        with torch.autocast("cpu", torch.bfloat16, enabled=self._dtype == torch.bfloat16):
            logits = self.model(bands)
        return logits, self._seen[bands.shape[2] // FEATURE_STRIDE].permute(0, 2, 3, 1).float()

    @torch.no_grad()
    def _fit_bridge(self, batches: list[dict[str, Tensor]]) -> None:
        """Start the bridge from a ridge regression, because a random one would harm the encoder."""
        own = torch.cat([self._run(batch["bands"])[1] for batch in batches]).flatten(0, 2)
        wanted = torch.cat([batch["features"] for batch in batches]).flatten(0, 2).float()
        self.spread = nn.Buffer(wanted.std())
        wanted, centred = wanted / self.spread, own - own.mean(0)
        gram = centred.T @ centred
        gram += _RIDGE * gram.diag().mean() * torch.eye(len(gram))
        self.bridge = nn.Linear(own.shape[1], wanted.shape[1])
        self.bridge.weight.copy_(torch.linalg.solve(gram, centred.T @ wanted).T)
        self.bridge.bias.copy_(wanted.mean(0) - self.bridge.weight @ own.mean(0))

    def forward(self, batch: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return the loss of the outputs and that of the features.

        The less a label weighs, the more the teacher decides; where there is none, it does alone.
        """
        logits, features = self._run(batch["bands"])
        share = self._recipe.teacher_share
        labelled = batch["weights"] * ((1 - share) / WEIGHT_STEPS)
        weights = labelled + share
        mixed = (batch["labels"] * labelled + batch["probabilities"] * share) / (255 * weights)
        if self._recipe.weight_map != "none":
            weights[:, 0] *= _weight_maps(batch["labels"][:, 0], self._recipe.weight_map)
        # The targets have planes for a distance head, which these students lack.
        unused = torch.zeros_like(mixed[:, :1])
        targets = torch.cat([mixed, unused, weights, unused], dim=1)
        feature_loss = F.mse_loss(self.bridge(features), batch["features"].float() / self.spread)
        return segmentation_loss(logits, targets, self._recipe), feature_loss


@dataclass
class Run:
    student: Student
    recipe: Recipe
    checkpoint: Path

    def __post_init__(self) -> None:
        network, recipe = self.student.model.network, self.recipe
        self.optimiser = make_optimiser(network, recipe, _CPU)
        bridge = list(self.student.bridge.parameters())
        self.optimiser.add_param_group({"params": bridge, "peak": recipe.rate("learning_rate") / 3})
        # Its best weights are the running average, and its best step is the latest.
        self.history = History(best_weights=copy.deepcopy(dict(network.state_dict())))
        if self.checkpoint.exists():
            saved = torch.load(self.checkpoint, weights_only=True)
            self.student.load_state_dict(saved["student"])
            self.optimiser.load_state_dict(saved["optimiser"])
            self.history = History(**saved["history"])

    def train(self, sampler: Sampler, minutes: float) -> None:
        history, recipe, student = self.history, self.recipe, self.student.train()
        norms = [own for own in student.modules() if isinstance(own, nn.BatchNorm2d)]
        encoder = dict(student.model.network.get_submodule("encoder").named_children())
        began, before, losses = time.monotonic(), replace(history), []
        saved = began
        while history.progress < 1:
            settling = history.progress >= 1 - (recipe.settling or 0)
            for norm in norms:
                norm.training, norm.momentum = not settling, recipe.norm_momentum
            for name, progress in _FROZEN_FROM.items():
                if history.progress >= progress and name in encoder:
                    encoder[name].eval().requires_grad_(False)
            side = recipe.settling_crop if settling and recipe.settling_crop else recipe.crop
            batch = sampler.batch(
                max(round(recipe.batch_size * (recipe.crop / side) ** 2), 2), side
            )
            losses.append(self._step(*student(batch)))
            history.pixels += batch["bands"][..., 0].numel()
            now = time.monotonic()
            history.seconds = before.seconds + now - began
            history.progress = (
                before.progress + (1 - before.progress) * (now - began) / 60 / minutes
            )
            if now - saved > _SAVE_SECONDS or history.progress >= 1:
                self._save(np.mean(losses, axis=0))
                saved, losses = now, []

    def _step(self, loss: Tensor, feature_loss: Tensor) -> tuple[float, float]:
        history, recipe = self.history, self.recipe
        history.best_step += 1
        warm = min(history.best_step / max(recipe.warm_up_steps, 1), 1)
        for group in self.optimiser.param_groups:
            group["lr"] = group["peak"] * warm * (1 - history.progress)
        (loss + _FEATURE_WEIGHT * (1 - 0.7 * history.progress) * feature_loss).backward()
        size = nn.utils.clip_grad_norm_(self.student.parameters(), recipe.gradient_limit)
        if size.isfinite():
            self.optimiser.step()
        self.optimiser.zero_grad()
        if history.best_step % _AVERAGE_EVERY == 0:
            keep = min(recipe.averaging, history.best_step / (history.best_step + 12))
            for name, live in self.student.model.network.state_dict().items():
                if live.is_floating_point():
                    history.best_weights[name].lerp_(live, 1 - keep**_AVERAGE_EVERY)
        return loss.item(), feature_loss.item()

    def _save(self, losses: np.ndarray) -> None:
        history, draft = self.history, self.checkpoint.with_suffix(".partial")
        parts = {"student": self.student.state_dict(), "optimiser": self.optimiser.state_dict()}
        torch.save({**parts, "history": vars(history)}, draft)
        os.replace(draft, self.checkpoint)
        print(
            f"{history.progress:.0%} after {history.seconds / 60:.0f} minutes and "
            f"{history.pixels / 1e6:.0f} megapixels; losses {losses.round(3)}",
            flush=True,
        )


def blend(weights: dict[str, Tensor], start: Model, share: float) -> None:
    """Move ``weights`` back, in place, until ``share`` of each comes from the starting model."""
    for name, earlier in load_network(start).state_dict().items():
        if earlier.is_floating_point():
            weights[name].lerp_(earlier, share)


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
    start, recipe = load_model(arguments.start), read_recipe(arguments.recipe)
    store = open_memmap(arguments.store, "r")
    if store.dtype != TAUGHT_CROP or not set(store["site"]) >= set(range(len(recipe.data))):
        parser.error(f"{arguments.store} lacks crops of some site; run recipes.teach first.")
    sampler = Sampler(store, recipe)
    run = Run(Student(start, recipe, sampler), recipe, arguments.output.with_suffix(".checkpoint"))
    run.train(sampler, arguments.minutes)
    blend(run.history.best_weights, start, arguments.blend)
    card, reader = starting_card(recipe, start), ChunkReader(recipe.cache_mb)
    with reading_session():
        crops = Crops(open_sites(recipe, card, reader), recipe, reader)
        threads = torch.get_num_threads()
        arguments.output.write_bytes(
            finished_file(card, recipe, run.history, crops, start, threads)
        )


if __name__ == "__main__":
    main()
