"""The training loop: budget, validation, the best weights, checkpoints."""

import copy
import hashlib
import os
import pickle
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from bldgx.core.feedback import Feedback
from bldgx.core.locations import is_location, without_login
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.networks.card import Thresholds
from bldgx.results import Scores
from bldgx.settings import Reading
from bldgx.training.data.crops import Batch, Batches, Order
from bldgx.training.learner import Learner
from bldgx.training.recipe import Augmentation, Recipe
from bldgx.training.validation import Validation, mean_iou, merit

_CHECKPOINT_SECONDS = 30
# A large network's checkpoint can take seconds to write.
_MOST_SPENT_SAVING = 0.02
_LONGEST_UNSAVED_SECONDS = 300
_STEPS_PER_ROW = 20
# Writing the model and drawing the curves takes about this long.
_SAVING_SECONDS = 3
_MOST_RESERVED = 0.35
# A shorter budget is all spent on the decoder. A longer one gives it the first minutes.
_SHORT_MINUTES, _FIRST_MINUTES = 3.0, 1.5


@dataclass
class History:
    """All of a run's state but the learner's. ``seconds`` counts from the command's start."""

    seconds: float = 0.0
    progress: float = 0.0
    pixels: int = 0
    pixel_size: float | None = None
    first_loss: float = 0.0
    validated: int = 0
    validation_seconds: float = 0.0
    best: Scores = field(default_factory=dict)
    best_step: int = 0
    best_weights: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Budget:
    """Either a number of crop pixels, or seconds from ``started``.

    The seconds leave time to run the network on ``closing_pixels`` after the last step, at the
    pace of a validation, and ``closing_seconds`` besides.
    """

    started: float
    seconds: float | None = None
    pixels: float | None = None
    closing_pixels: float = 0.0
    closing_seconds: float = 0.0


class BatchSource(Protocol):
    """Crops that are cut from the sites as they are needed, or crops that were stored."""

    warnings: list[str]

    def batches(self, recipe: Recipe, orders: Iterable[Order]) -> Batches: ...


class TrainingLoop:
    """Without a validation, the last weights count as the best."""

    def __init__(
        self,
        learner: Learner,
        source: BatchSource,
        validation: Validation | None,
        recipe: Recipe,
        thresholds: Thresholds,
        checkpoint: Path,
    ) -> None:
        self._learner, self._source, self._validation = learner, source, validation
        self._recipe, self._thresholds = recipe, thresholds
        self._checkpoint = checkpoint
        self._losses: list[float] = []
        self._origin, self._begun, self._next_save = 0.0, (0.0, 0.0), 0.0
        self.history = History()

    @staticmethod
    def read_checkpoint(path: Path) -> dict[str, Any] | None:
        """None if it is missing or damaged. Only tensors and plain values are unpickled."""
        try:
            with path.open("rb") as file:
                return torch.load(file, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            return None

    def resume(self, saved: dict[str, Any]) -> None:
        self._learner.restore(saved["learner"])
        self.history = History(**saved["history"])

    def run(self, budget: Budget, feedback: Feedback) -> History:
        history, recipe, learner = self.history, self._recipe, self._learner
        self._origin = budget.started - history.seconds
        if self._validation and not history.rows and (recipe.start or budget.seconds):
            # For a network that starts untrained, this only tells how long a validation takes.
            self._validate()
        self._begun = time.monotonic(), history.progress
        self._next_save = time.monotonic() + _CHECKPOINT_SECONDS
        share = _decoder_share(recipe) if learner.can_echo else 0.0
        plain = _plain_crops(recipe)

        def step(batch: Batch) -> float:
            settling = history.progress >= 1 - self._settling_share()
            return learner.step(batch, (history.progress - share) / (1 - share), settling=settling)

        def echo(batch: Batch) -> float:
            return learner.echo(batch, history.progress / share)

        with feedback.bar("training", 1, "%", history.progress) as bar:
            if history.progress < share:
                orders = ((n, plain.batch_size, plain.crop) for n in count(learner.steps))
                self._train(self._source.batches(plain, orders), echo, share, budget, bar)
            if history.progress < 1:
                orders = ((n, *self._batch_shape(n, budget)) for n in count(learner.steps))
                self._train(self._source.batches(recipe, orders), step, 1, budget, bar)
        feedback.warn(*self._source.warnings, *learner.warnings)
        return history

    def _train(
        self, batches: Batches, step: Callable[[Batch], float], end: float, budget: Budget, bar: Any
    ) -> None:
        """Take steps until the progress reaches ``end``, and validate there."""
        history = self.history
        with closing(batches):
            while history.progress < end:
                began, batch = time.monotonic(), next(batches)
                self._losses.append(loss := step(batch))
                history.first_loss = history.first_loss or loss
                history.pixels += batch.bands[..., 0].size
                self._advance(budget, time.monotonic() - began)
                if due := self._validation_is_due(budget) or history.progress >= end:
                    self._validate()
                elif len(self._losses) >= _STEPS_PER_ROW:
                    self._add_row({})
                best = f", best IoU {mean_iou(history.best):.3f}" if history.best else ""
                bar.set_postfix_str(f"loss {loss:.3f}{best}", refresh=False)
                bar.update(history.progress - bar.n)
                if history.progress < 1 and (due or time.monotonic() > self._next_save):
                    pause = max(_CHECKPOINT_SECONDS, self.save() / _MOST_SPENT_SAVING)
                    self._next_save = time.monotonic() + min(pause, _LONGEST_UNSAVED_SECONDS)

    def _advance(self, budget: Budget, step_seconds: float) -> None:
        history, now = self.history, time.monotonic()
        history.seconds = now - self._origin
        if budget.seconds is None:
            history.progress = min(history.pixels / (budget.pixels or 1), 1)
            return
        begun, progress_before = self._begun
        reserved = _SAVING_SECONDS + budget.closing_seconds + step_seconds
        if self._validation:
            validations = 1.1 + budget.closing_pixels / self._validation.pixels
            reserved += validations * history.validation_seconds
        # However slow the machine, a good part of the budget goes to training.
        reserved = min(reserved, budget.seconds * _MOST_RESERVED)
        span = max(self._origin + budget.seconds - reserved - begun, 1e-6)
        done = progress_before + (1 - progress_before) * (now - begun) / span
        history.progress = min(max(done, history.progress), 1)

    def _settling_share(self) -> float:
        if self._recipe.settling is not None:
            return self._recipe.settling
        # A trained start has sound statistics, and a few local images would only skew them.
        return 1.0 if self._recipe.start else 0.1

    def _batch_shape(self, step: int, budget: Budget) -> tuple[int, int]:
        recipe = self._recipe
        progress = self.history.progress
        if budget.pixels:
            # From the step alone, so that reading ahead does not change a seeded run.
            progress = step * recipe.batch_size * recipe.crop**2 / budget.pixels
        if recipe.settling_crop and progress >= 1 - self._settling_share():
            size = round(recipe.batch_size * (recipe.crop / recipe.settling_crop) ** 2)
            return max(size, 2), recipe.settling_crop
        return recipe.batch_size, recipe.crop

    def _validation_is_due(self, budget: Budget) -> bool:
        history, times = self.history, self._recipe.validations
        if budget.seconds is not None:
            affordable = 0.06 * budget.seconds / max(history.validation_seconds, 1e-3)
            times = int(np.clip(affordable, 1, times)) if self._validation else 1
        reached = int(history.progress * times)
        due, history.validated = reached > history.validated, max(reached, history.validated)
        return due

    def _validate(self) -> None:
        history = self.history
        if self._learner.steps:
            self._learner.average()
        if self._validation is None:
            self.keep_present_weights()
            self._add_row({})
            return
        self._validation.prepare(self._learner.see)
        began = time.monotonic()
        scores = self._validation.score(self._learner.see, self._thresholds)
        history.validation_seconds = history.validation_seconds or time.monotonic() - began
        history.seconds = time.monotonic() - self._origin
        untrained = not self._recipe.start and history.best_step == 0
        improved = not history.best or untrained or merit(scores) > merit(history.best)
        self._learner.validated(improved=improved)
        if improved:
            history.best = scores
            self.keep_present_weights()
        instance_f1 = np.mean([site["instance_f1"] for site in scores.values()])
        by_site = {f"iou {name}": site["iou"] for name, site in scores.items()}
        self._add_row({"iou": mean_iou(scores), "instance_f1": float(instance_f1), **by_site})

    def keep_present_weights(self) -> None:
        self.history.best_step = self._learner.steps
        self.history.best_weights = copy.deepcopy(dict(self._learner.network.state_dict()))

    def _add_row(self, scores: dict[str, float]) -> None:
        row = {"step": self._learner.steps, "minutes": self.history.seconds / 60, **scores}
        if self._losses:
            row["loss"] = float(np.mean(self._losses))
        self._losses.clear()
        self.history.rows.append(row)

    def save(self) -> float:
        """Writes the checkpoint, and returns the seconds that this took."""
        draft, began = self._checkpoint.with_suffix(".partial"), time.monotonic()
        with draft.open("wb") as file:
            torch.save({"learner": self._learner.state(), "history": vars(self.history)}, file)
        os.replace(draft, self._checkpoint)
        return time.monotonic() - began


def _decoder_share(recipe: Recipe) -> float:
    """Return the share of the run that trains the decoder alone."""
    if recipe.decoder_share is not None:
        return recipe.decoder_share
    is_custom = recipe.learning_rate is not None or recipe.source_models or recipe.freeze
    if recipe.start is None or recipe.minutes is None or is_custom:
        return 0.0
    return 1.0 if recipe.minutes <= _SHORT_MINUTES else _FIRST_MINUTES / recipe.minutes


def _plain_crops(recipe: Recipe) -> Recipe:
    """Return the recipe for the decoder's crops, which are only flipped and turned by quarters."""
    none = dict.fromkeys(vars(Augmentation()), 0.0) | {"scale": (1.0, 1.0)}
    return replace(
        recipe,
        crop=min(recipe.crop, 160),
        batch_size=4,
        pixel_range=None,
        consistency=0.0,
        augment=Augmentation(**none),  # type: ignore[arg-type]
    )


def find_checkpoint(folder: Path, key: str, *, restart: bool) -> Path:
    """The run's own checkpoint, which may not exist yet. Another run's is never dropped unasked."""
    checkpoint = folder / f"{key}.checkpoint"
    for saved in folder.glob("*.checkpoint"):
        if restart:
            saved.unlink()
        elif saved != checkpoint:
            raise InputError(
                "An interrupted run with other data or settings has left its checkpoint for this "
                "output; repeat that run, choose another output, or discard it with --restart."
            )
    return checkpoint


def run_key(recipe: Recipe, reading: Reading, files: list[Path], polygons_digest: str) -> str:
    """The same for another budget, another spelling of a path, and another copy of polygons."""
    data, val = (
        tuple(
            replace(dataset, labels=None, layer=None, where=None, aoi=None) for dataset in datasets
        )
        for datasets in (recipe.data, recipe.val)
    )
    unset: dict[str, Any] = dict.fromkeys(("minutes", "epochs", "description", "workers"))
    plain = replace(recipe, data=data, val=val, cache_mb=Recipe.cache_mb, **unset)
    sizes = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns)
        for path in map(Path.resolve, files)
        if path.is_file()
    ]
    facts = _resolved([__version__, asdict(plain), asdict(reading)]), sizes, polygons_digest
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _resolved(value: object) -> object:
    if isinstance(value, dict):
        return {key: _resolved(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_resolved, value))
    if is_location(value):
        return os.path.realpath(value) if os.path.exists(value) else without_login(value)
    return value
