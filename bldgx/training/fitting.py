"""Fits a network's weights to the labels: the one part of ``train`` that needs torch."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from bldgx.core.machine import usable_cores
from bldgx.networks import devices
from bldgx.networks.card import Card
from bldgx.networks.model_file import Model
from bldgx.settings import Running
from bldgx.training import model_setup
from bldgx.training.contest import Task
from bldgx.training.data.crops import Crops, Loader
from bldgx.training.data.example import Site
from bldgx.training.learner import Learner
from bldgx.training.loop import Budget, History, TrainingLoop
from bldgx.training.validation import Validation
from bldgx.writing.workspace import Workspace

_TILES_A_MINUTE = 4
_MOST_WORKERS = 16
_FEWEST_STEPS = 100
# A loss this many times the first one means that training has diverged.
_DIVERGED = 10


class Fitter:
    """``history`` is that of the interrupted run if there is one, and of this run after ``fit``."""

    def __init__(
        self, task: Task, running: Running, workspace: Workspace, checkpoint: Path
    ) -> None:
        self._task, self._workspace, self._checkpoint = task, workspace, checkpoint
        self._device = devices.choose_device(running.device)
        self._dtype = devices.choose_type(running.precision, self._device, training=True)
        self._cores = running.threads or usable_cores()
        self._saved = TrainingLoop.read_checkpoint(checkpoint)
        self.resumed = self._saved is not None
        self.history = History(**self._saved["history"]) if self._saved else History()

    def fit(self, card: Card, scoring_pixels: float, pixel_seconds: float = 0) -> Model | None:
        """Return the trained model, or None if its numbers overflow.

        Time is left to predict ``scoring_pixels`` afterwards. ``pixel_seconds`` is the time that
        each takes, where no validation will tell that.
        """
        task, plan = self._task, self._task.recipe
        training, held_out = task.training, task.held_out
        if card != task.card:
            self.history.pixel_size = size = card.pixel_size
            training, held_out = ([s.at(size) for s in sites] for sites in (training, held_out))
        closing = model_setup.CLOSING_PIXELS + scoring_pixels
        pixels = plan.epochs and plan.epochs * sum(site.pixels for site in training)
        seconds = plan.minutes and plan.minutes * 60
        budget = Budget(task.started, seconds, pixels, closing, closing * pixel_seconds)
        with _seeded_torch(plan.seed, self._cores):
            network = model_setup.starting_network(card, plan, task.start, resuming=self.resumed)
            learner = Learner(network, card, plan, self._device, self._dtype)
            loader = Loader(training, task.reader, self._workers, self._workspace.stage)
            validation = self._validation(held_out)
            loop = TrainingLoop(
                learner, loader, validation, plan, card.thresholds, self._checkpoint
            )
            loop.history.pixel_size = self.history.pixel_size
            if self._saved is not None:
                loop.resume(self._saved)
            try:
                self.history = loop.run(budget, task.feedback)
            finally:
                self._workspace.keep = self._checkpoint.exists()
            if plan.start:
                # The held-out ground is to judge the weights, so it must not choose them.
                loop.keep_present_weights()
            task.feedback.warn(*self._warnings())
            crops = Crops(training, plan, task.reader)
            return model_setup.finished_model(
                card, plan, self.history, crops, task.start, self._cores
            )

    @property
    def steps(self) -> int:
        return int(self.history.rows[-1]["step"])

    def publish_curves(self, paths: list[Path]) -> None:
        writers = model_setup.write_curves_csv, model_setup.write_curves_png
        for write, path in zip(writers, paths, strict=True):
            write(draft := self._workspace.stage / f"curves{path.suffix}", self.history.rows)
            self._workspace.publish(draft, path)

    @property
    def _workers(self) -> int:
        usual = 0 if self._device.type == "cpu" else min(self._cores - 1, _MOST_WORKERS)
        return usual if (workers := self._task.recipe.workers) is None else workers

    def _validation(self, held_out: list[Site]) -> Validation | None:
        plan = self._task.recipe
        if plan.start and plan.schedule != "plateau":
            return None
        affordable = max(_TILES_A_MINUTE * (plan.minutes or math.inf), 4)
        return Validation(held_out, min(plan.validation_tiles, affordable))

    def _warnings(self) -> Iterator[str]:
        first, last = self.history.first_loss, self.history.rows[-1]["loss"]
        if not last <= _DIVERGED * max(first, 1):
            yield (
                f"Training diverged: the loss went from {first:,.2f} to {last:,.2f}; set a lower "
                "learning_rate in a recipe."
            )
        if self._task.recipe.minutes and self.steps < _FEWEST_STEPS:
            yield (
                f"Only {self.steps} steps fitted in the time, too few to learn much; raise "
                "--minutes."
            )


@contextmanager
def _seeded_torch(seed: int, threads: int) -> Iterator[None]:
    """The caller gets back its own threads and random numbers afterwards."""
    with ExitStack() as stack, torch.random.fork_rng([]):
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        torch.manual_seed(seed)
        yield
