"""The training loop: budget, validation, the best weights, checkpoints."""

import copy
import hashlib
import itertools
import os
import pickle
import time
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bldgx.core.feedback import Feedback
from bldgx.core.locations import is_location, shown
from bldgx.core.threads import on_threads
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.results import Scores
from bldgx.settings import Reading
from bldgx.training.data.crops import Crops
from bldgx.training.learner import Learner
from bldgx.training.recipe import Recipe
from bldgx.training.validation import Validation, mean_iou

_CHECKPOINT_SECONDS = 30
# A large network's checkpoint can take seconds to write.
_MOST_SPENT_SAVING = 0.02
_LONGEST_UNSAVED_SECONDS = 300
_STEPS_PER_ROW = 20


@dataclass
class History:
    """All of a run's state but the learner's. ``seconds`` counts from the command's start."""

    seconds: float = 0.0
    progress: float = 0.0
    pixels: int = 0
    validated: int = 0
    validation_seconds: float = 0.0
    before: Scores = field(default_factory=dict)
    best: Scores = field(default_factory=dict)
    best_step: int = 0
    best_weights: dict[str, Any] = field(default_factory=dict)
    rows: list[dict[str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Budget:
    """Either a number of crop pixels, or seconds from ``started`` less a reserve for saving."""

    started: float
    seconds: float | None = None
    pixels: float | None = None
    reserve: float = 0.0


class TrainingLoop:
    def __init__(
        self,
        learner: Learner,
        crops: Crops,
        validation: Validation,
        recipe: Recipe,
        checkpoint: Path,
    ) -> None:
        self._learner, self._crops, self._validation = learner, crops, validation
        self._recipe = recipe
        self._checkpoint = checkpoint
        self._losses: list[float] = []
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

    def run(self, budget: Budget, feedback: Feedback, readers: int) -> History:
        history = self.history
        origin = budget.started - history.seconds
        if not history.rows and (self._recipe.start or budget.seconds):
            # For a network that starts untrained, this only tells how long a validation takes.
            self._validate(origin)
            history.before = history.best
        begun, progress_before = time.monotonic(), history.progress
        next_save = begun + _CHECKPOINT_SECONDS
        reads = (
            partial(self._crops.batch, step, *self._batch_shape(step, budget))
            for step in itertools.count(self._learner.steps)
        )
        with (
            closing(on_threads(reads, readers)) as batches,
            feedback.bar("training", 1, "%", history.progress) as bar,
        ):
            while history.progress < 1:
                step_began = time.monotonic()
                settling = history.progress >= 1 - self._settling_share()
                batch = next(batches)
                loss = self._learner.step(batch, history.progress, settling=settling)
                self._losses.append(loss)
                now = time.monotonic()
                history.seconds = now - origin
                history.pixels += batch.bands[..., 0].size
                if budget.seconds is None:
                    history.progress = min(history.pixels / (budget.pixels or 1), 1)
                else:
                    reserved = budget.reserve + 1.2 * history.validation_seconds + now - step_began
                    span = max(origin + budget.seconds - reserved - begun, 1e-6)
                    done = progress_before + (1 - progress_before) * (now - begun) / span
                    history.progress = min(max(done, history.progress), 1)
                if due := self._validation_is_due(budget):
                    self._validate(origin)
                elif len(self._losses) >= _STEPS_PER_ROW:
                    self._add_row({})
                best = f", best IoU {mean_iou(history.best):.3f}" if history.best else ""
                bar.set_postfix_str(f"loss {loss:.3f}{best}", refresh=False)
                bar.update(history.progress - bar.n)
                if history.progress < 1 and (due or now > next_save):
                    pause = max(_CHECKPOINT_SECONDS, self._save() / _MOST_SPENT_SAVING)
                    next_save = time.monotonic() + min(pause, _LONGEST_UNSAVED_SECONDS)
        return history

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
        history, count = self.history, self._recipe.validations
        if budget.seconds is not None:
            affordable = 0.12 * budget.seconds / max(history.validation_seconds, 1e-3)
            count = int(np.clip(affordable, 1, count))
        reached = int(history.progress * count)
        due, history.validated = reached > history.validated, max(reached, history.validated)
        return due or history.progress >= 1

    def _validate(self, origin: float) -> None:
        history, began = self.history, time.monotonic()
        if self._learner.steps:
            self._learner.average()
        scores = self._validation.score(self._learner.find_buildings)
        history.validation_seconds = history.validation_seconds or time.monotonic() - began
        history.seconds = time.monotonic() - origin
        untrained = not self._recipe.start and history.best_step == 0
        improved = not history.best or untrained or mean_iou(scores) > mean_iou(history.best)
        self._learner.validated(improved=improved)
        if improved:
            history.best, history.best_step = scores, self._learner.steps
            history.best_weights = copy.deepcopy(dict(self._learner.network.state_dict()))
        by_site = {f"iou {name}": site["iou"] for name, site in scores.items()}
        self._add_row({"iou": mean_iou(scores), **by_site})

    def _add_row(self, scores: dict[str, float]) -> None:
        row = {"step": self._learner.steps, "minutes": self.history.seconds / 60, **scores}
        if self._losses:
            row["loss"] = float(np.mean(self._losses))
        self._losses.clear()
        self.history.rows.append(row)

    def _save(self) -> float:
        """Writes the checkpoint, and returns the seconds that this took."""
        draft, began = self._checkpoint.with_suffix(".partial"), time.monotonic()
        with draft.open("wb") as file:
            torch.save({"learner": self._learner.state(), "history": vars(self.history)}, file)
        os.replace(draft, self._checkpoint)
        return time.monotonic() - began


def find_checkpoint(
    folder: Path, recipe: Recipe, reading: Reading, files: list[Path], *, restart: bool
) -> Path:
    """The run's own checkpoint, which may not exist yet. Another run's is never dropped unasked."""
    checkpoint = folder / f"{_run_key(recipe, reading, files)}.checkpoint"
    for saved in folder.glob("*.checkpoint"):
        if restart:
            saved.unlink()
        elif saved != checkpoint:
            raise InputError(
                "An interrupted run with other data or settings has left its checkpoint for this "
                "output; repeat that run, choose another output, or discard it with --restart."
            )
    return checkpoint


def _run_key(recipe: Recipe, reading: Reading, files: list[Path]) -> str:
    """The same for another budget, and for another spelling of a path."""
    plain = replace(recipe, minutes=None, epochs=None, description=None, cache_mb=Recipe.cache_mb)
    sizes = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns)
        for path in map(Path.resolve, files)
        if path.is_file()
    ]
    facts = _resolved([__version__, asdict(plain), asdict(reading)]), sizes
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _resolved(value: object) -> object:
    if isinstance(value, dict):
        return {key: _resolved(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_resolved, value))
    if is_location(value):
        return os.path.realpath(value) if os.path.exists(value) else shown(value)
    return value
