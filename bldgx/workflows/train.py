"""``bldgx train``."""

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    AreaSource,
    Location,
    RasterSource,
    VectorSource,
    is_location,
    suffix,
)
from bldgx.core.machine import usable_cores
from bldgx.errors import InputError
from bldgx.networks import devices
from bldgx.networks.card import Card
from bldgx.networks.model_file import SUFFIX, find_model, load_model, read_card
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_buildings
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Training
from bldgx.settings import Device, Precision, Reading, Running
from bldgx.training import advice, learning_curves, model_setup
from bldgx.training.data.crops import Crops
from bldgx.training.data.example import CHUNK, ChunkReader
from bldgx.training.data.loader import Loader
from bldgx.training.data.sites import SiteOpener
from bldgx.training.learner import Learner
from bldgx.training.loop import Budget, TrainingLoop, find_checkpoint, run_key
from bldgx.training.pixel_size import choose_pixel_size, fixed_at
from bldgx.training.recipe import make_recipe
from bldgx.training.thresholds import choose_thresholds
from bldgx.training.validation import Tile, Validation, score, spread_places
from bldgx.writing.workspace import Workspace, check_destination

_SAMPLE_IMAGES = 8
# Choosing the pixel size takes this share of the budget, up to a limit.
_SIZE_SHARE, _MOST_SIZE_SECONDS = 0.1, 30
_TILES_A_MINUTE = 4
_THRESHOLD_TILES = 6
_MOST_WORKERS = 16


def train(
    data: RasterSource | Sequence[RasterSource],
    output: Location,
    *,
    labels: VectorSource | None = None,
    layer: str | None = None,
    where: str | None = None,
    mask_value: MaskValue | None = None,
    aoi: AreaSource | None = None,
    val: RasterSource | Sequence[RasterSource] = (),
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
    """Train a model, or fine-tune one, and keep the weights that validate best.

    Arguments override the recipe. Crops are read through a bounded cache. A run that
    is interrupted goes on from its last checkpoint when the call is repeated.

    Args:
        data: Folders of images and labels, or images that go with ``labels``.
        output: The ``.safetensors`` file to write. The learning curves are left beside it.
        labels: Polygons, a mask or a COCO file, for images that are named one by one.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the polygons of the labels.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        aoi: The area in which the labels are complete.
        val: Validation data. By default, a fifth of ``data`` is held out.
        model: The architecture to train from published encoder weights.
        start: The model to fine-tune instead.
        minutes: The wall time from start to finish. By default 10.
        epochs: The passes over the data, instead of ``minutes``.
        recipe: A TOML file of settings.
        seed: The seed of every random choice.
        reading: How images are read. Its ``gsd`` is the model's pixel size, and that of images
            without a georeference.
        device: Where to train.
        precision: The arithmetic. ``"auto"`` is the fastest that suits the device.
        threads: The processor threads. By default, all.
        overwrite: Replace outputs that exist.
        restart: Discard the checkpoint of an interrupted run.
        progress: Show progress and warnings on standard error.

    Returns:
        The files that were written, and the validation scores before and after.

    Raises:
        InputError: The data or the recipe cannot be used, an output exists, or torch is missing.
        BldgxError: Published weights cannot be downloaded, or two crops do not fit in memory.

    Example:
        ```python
        bldgx.train("town.tif", "my.safetensors", labels="drawn.gpkg", start="accurate", minutes=5)
        ```
    """
    started, feedback, target = time.monotonic(), Feedback(progress), Path(output)
    # This refuses an unknown device or precision, and a wrong number of threads.
    Running(device=device, precision=precision, threads=threads)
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
    in_memory: dict[str, Polygons] = {}
    labelling = {
        "labels": _named("labels", labels, partial(_read_labels, where=where), in_memory),
        "layer": layer,
        "where": None if labels is not None and not is_location(labels) else where,
        "mask_value": Selection.of(None, None, mask_value).mask_value,
        "aoi": _named("aoi", aoi, read_area, in_memory),
    }
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        training_data, val_data = (as_locations(own) if own else [] for own in (data, val))
        plan = make_recipe(recipe, training_data, val_data, labelling, options)
        first = load_model(plan.start) if plan.start else None
        card = model_setup.starting_card(plan, first)
        if suffix(target) != SUFFIX:
            raise InputError(f"A model is a safetensors file; end {target} in {SUFFIX}.")
        source_models = [find_model(name) for name in plan.source_models.values()]
        for source_model in source_models:
            _check_same_input(source_model, card)
        models = [find_model(plan.start), *source_models] if plan.start else source_models
        curve_files = [target.with_suffix(f".curves.{kind}") for kind in ("csv", "png")]
        for path in (target, *curve_files):
            check_destination(path, models, overwrite=overwrite)
        chosen, cores = devices.choose_device(device), threads or usable_cores()
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(cores)
        workspace = stack.enter_context(Workspace(target))
        dtype = devices.choose_type(precision, chosen, training=True)
        stack.enter_context(torch.random.fork_rng([]))
        torch.manual_seed(plan.seed)
        reader, opener = ChunkReader(plan.cache_mb), SiteOpener(card, reading, in_memory)
        training, held_out = opener.open_all(plan, reader)
        feedback.warn(*opener.warnings)
        feedback.account(*opener.accounts)
        key = run_key(plan, reading, [*opener.files, *models], opener.polygons_digest.hexdigest())
        checkpoint = find_checkpoint(workspace.folder, key, restart=restart)
        saved = TrainingLoop.read_checkpoint(checkpoint)
        network = model_setup.starting_network(card, plan, first, resuming=saved is not None)
        learner = Learner(network, card, plan, chosen, dtype)

        size = saved["history"]["pixel_size"] if saved else None
        if plan.tunes_pixel_size and not saved:
            size = choose_pixel_size(
                card,
                lambda own: SiteOpener(own, reading, in_memory).sample(plan.data, _SAMPLE_IMAGES),
                learner.see,
                min(_SIZE_SHARE * 60 * (plan.minutes or math.inf), _MOST_SIZE_SECONDS),
            )
        if size is not None:
            card = fixed_at(card, size)
            training, held_out = SiteOpener(card, reading, in_memory).open_all(plan, reader)
            feedback.warn(
                f"The model does better on these labels at {size:g} m a pixel, so it will work at "
                "that size; to overrule this, give --gsd."
            )

        tiles = min(plan.validation_tiles, max(_TILES_A_MINUTE * (plan.minutes or math.inf), 4))
        validation = Validation(held_out, tiles)
        on_gpu = min(cores - 1, _MOST_WORKERS) if chosen.type != "cpu" else 0
        workers = on_gpu if plan.workers is None else plan.workers
        loader = Loader(training, reader, workers, workspace.stage)
        loop = TrainingLoop(learner, loader, validation, plan, card.thresholds, checkpoint)
        loop.history.pixel_size = size
        if saved is not None:
            loop.resume(saved)
        pixels = plan.epochs and plan.epochs * sum(site.pixels for site in training)
        closing = model_setup.CLOSING_PIXELS + plan.tunes_thresholds * (
            validation.pixels + _THRESHOLD_TILES * CHUNK**2
        )
        try:
            history = loop.run(
                Budget(started, plan.minutes and plan.minutes * 60, pixels, closing), feedback
            )
        finally:
            workspace.keep = checkpoint.exists()

        usual = asdict(card.thresholds)
        if plan.tunes_thresholds:
            learner.network.load_state_dict(history.best_weights)
            held = validation.tiles(learner.see)
            # The user's own validation data must not shape the model.
            seen = [] if plan.val else [tile for own in held.values() for tile in own]
            for site in training:
                places = spread_places(site, _THRESHOLD_TILES / len(training))
                seen += [Tile.seen(place, reader, learner.see) for place in places]
            card = replace(card, thresholds=choose_thresholds(card.thresholds, seen))
            history.best = {name: score(own, card.thresholds) for name, own in held.items()}
        crops = Crops(training, plan, reader)
        workspace.staged.write_bytes(
            model_setup.finished_file(card, plan, history, crops, first, cores)
        )
        for write, path in zip(
            (learning_curves.write_csv, learning_curves.write_png), curve_files, strict=True
        ):
            write(workspace.stage / f"curves{path.suffix}", history.rows)
            workspace.publish(workspace.stage / f"curves{path.suffix}", path)
        workspace.publish()
    changed = {name: own for name, own in asdict(card.thresholds).items() if own != usual[name]}
    if history.best_step == 0:
        feedback.warn(
            "Training did not improve on the starting model, whose weights were kept."
            + " The scores differ only because the thresholds were chosen again." * bool(changed)
        )
    steps = int(history.rows[-1]["step"])
    before = history.before if first else None
    feedback.warn(*advice.on_result(before, history.best, steps if plan.minutes else None))
    return Training(
        output=target,
        curves=curve_files,
        architecture=card.architecture,
        steps=steps,
        minutes=round((time.monotonic() - started) / 60, 2),
        before=before,
        after=history.best,
        pixel_size_m=size,
        thresholds=changed,
        improved=history.best_step > 0,
        resumed=saved is not None,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _check_same_input(model: Path, card: Card) -> None:
    theirs = read_card(model)
    if (theirs.bands, theirs.pixel_size) != (card.bands, card.pixel_size):
        raise InputError(
            f"{model.name} has other bands or pixels than the model being trained; "
            "learn from one that matches."
        )


def _read_labels(source: VectorSource | Polygons, where: str | None) -> Polygons:
    if isinstance(source, Polygons):
        return source
    return read_buildings(source, Selection(where=where)).separated().polygons()


def _named(
    role: str, source: Any, read: Callable[[Any], Polygons], in_memory: dict[str, Polygons]
) -> Any:
    """A recipe holds only text, so polygons in memory go by a name made from their role."""
    if source is None or is_location(source):
        return source
    polygons = read(source)
    in_memory[name := f"{polygons.name} ({role})"] = polygons
    return name
