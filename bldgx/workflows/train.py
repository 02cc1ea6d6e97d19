"""``bldgx train``."""

import hashlib
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import torch

from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, suffix
from bldgx.core.machine import usable_cores
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.inference.engine import open_engine
from bldgx.inference.plan import as_list
from bldgx.networks import devices
from bldgx.networks.card import Card
from bldgx.networks.model_file import SUFFIX, find_model, load_model, read_card
from bldgx.reading.rasters.raster import release_files
from bldgx.results import Training
from bldgx.settings import Device, Precision, Reading, Running
from bldgx.training import learning_curves, model_setup
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import CHUNK, ChunkReader, Teacher
from bldgx.training.data.sites import SiteOpener
from bldgx.training.learner import Learner
from bldgx.training.loop import Budget, TrainingLoop
from bldgx.training.overrides import make_recipe
from bldgx.training.recipe import Recipe
from bldgx.training.validation import Validation
from bldgx.writing.workspace import Workspace, check_destination

# Calibrating, saving and drawing the curves.
_CLOSING_SECONDS = 12


def train(
    data: Location | Sequence[Location],
    output: Location,
    *,
    labels: Location | None = None,
    layer: str | None = None,
    aoi: Location | None = None,
    val: Location | Sequence[Location] = (),
    model: str | None = None,
    start: Location | None = None,
    minutes: float | None = None,
    epochs: float | None = None,
    recipe: Location | None = None,
    seed: int | None = None,
    reading: Reading = Reading(),
    device: Device = "auto",
    precision: Precision = "auto",
    threads: int | None = None,
    overwrite: bool = False,
    restart: bool = False,
    progress: bool = False,
) -> Training:
    """Train the architecture ``model``, or fine-tune the model ``start``, keeping the best weights.

    Arguments override the recipe. ``reading.gsd`` is the model's pixel size, and that of images
    without a georeference. Crops are read by window through a bounded cache. An interrupted run
    goes on from its last checkpoint when called again with the same arguments.
    """
    started, feedback, target = time.monotonic(), Feedback(progress), Path(output)
    running = Running(device=device, precision=precision, threads=threads)
    if precision == "int8":
        raise InputError("--precision int8 is for prediction; train in bf16, fp16 or fp32.")
    options = {
        "architecture": model,
        "start": start and os.fspath(start),
        "minutes": minutes,
        "epochs": epochs,
        "seed": seed,
        "pixel_size": reading.gsd,
    }
    labelling = {"labels": labels, "layer": layer, "aoi": aoi}
    plan = make_recipe(
        recipe, as_list(data) if data else [], as_list(val) if val else [], labelling, options
    )
    first = load_model(plan.start) if plan.start else None
    card = model_setup.starting_card(plan, first)
    if suffix(target) != SUFFIX:
        raise InputError(f"A model is a safetensors file; end {target} in {SUFFIX}.")
    source_models = [find_model(name) for name in plan.source_models.values()]
    for source_model in source_models:
        _check_same_input(source_model, card)
    models = [find_model(plan.start), *source_models] if plan.start else source_models
    check_destination(target, models, overwrite=overwrite)
    chosen, cores = devices.choose_device(device), threads or usable_cores()
    with ExitStack() as stack:
        stack.callback(release_files)
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(cores)
        workspace = stack.enter_context(Workspace(target))
        reader, opener = (
            ChunkReader(plan.cache_mb, _teacher(plan, running, cores)),
            SiteOpener(card, reading),
        )
        training, held_out = opener.open_all(plan, reader)
        feedback.warn(*opener.warnings)
        checkpoint = (
            workspace.folder / f"{_run_key(plan, reading, [*opener.files, *models])}.checkpoint"
        )
        for stale in workspace.folder.glob("*.checkpoint"):
            if restart or stale != checkpoint:
                stale.unlink()

        crops, validation = (
            Crops(training, plan, reader),
            Validation(held_out, plan.validation_tiles),
        )
        dtype = devices.choose_type(precision, chosen, training=True)
        saved = TrainingLoop.read_checkpoint(checkpoint)
        torch.manual_seed(plan.seed)
        network = model_setup.starting_network(card, plan, first, resuming=saved is not None)
        loop = TrainingLoop(
            Learner(network, card, plan, chosen, dtype), crops, validation, plan, checkpoint
        )
        if saved is not None:
            loop.resume(saved)
        pixels = plan.epochs and plan.epochs * sum(site.pixels for site in training)
        budget = Budget(started, plan.minutes and plan.minutes * 60, pixels, _CLOSING_SECONDS)
        try:
            history = loop.run(
                budget, feedback, readers=1 if chosen.type == "cpu" else min(cores, 8)
            )
        finally:
            workspace.keep = checkpoint.exists()

        workspace.staged.write_bytes(
            model_setup.finished_file(card, plan, history, crops, first, cores)
        )
        curve_files = [target.with_suffix(f".curves.{kind}") for kind in ("csv", "png")]
        for write, path in zip(
            (learning_curves.write_csv, learning_curves.write_png), curve_files, strict=True
        ):
            write(workspace.stage / f"curves{path.suffix}", history.rows)
            workspace.publish(workspace.stage / f"curves{path.suffix}", path)
        workspace.publish()
    if history.best_step == 0:
        feedback.warn("Training did not improve on the starting model, whose weights were kept.")
    return Training(
        output=target,
        curves=curve_files,
        architecture=card.architecture,
        steps=int(history.rows[-1]["step"]),
        minutes=round((time.monotonic() - started) / 60, 2),
        before=history.before if first else None,
        after=history.best,
        improved=history.best_step > 0,
        resumed=saved is not None,
        warnings=feedback.warnings,
    )


def _check_same_input(model: Path, card: Card) -> None:
    theirs = read_card(model)
    if (theirs.bands, theirs.pixel_size) != (card.bands, card.pixel_size):
        raise InputError(
            f"{model.name} has other bands or pixels than the model being trained; "
            "learn from one that matches."
        )


def _teacher(plan: Recipe, running: Running, cores: int) -> Teacher | None:
    if plan.teacher is None:
        return None
    engine = open_engine(
        load_model(plan.teacher), Running(tile=CHUNK, device=running.device), cores
    )
    return lambda bands: engine([bands])[0]


def _run_key(plan: Recipe, reading: Reading, files: list[Path]) -> str:
    stats = [
        (str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()
    ]
    return hashlib.sha256(repr((__version__, plan, reading, stats)).encode()).hexdigest()[:16]
