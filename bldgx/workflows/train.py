"""``bldgx train``."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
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
from bldgx.networks.card import Card, Thresholds
from bldgx.networks.model_file import SUFFIX, find_model, load_model, read_card
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_buildings
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Training
from bldgx.settings import Device, Precision, Reading, Running
from bldgx.training import model_setup
from bldgx.training.data.crops import Crops, Loader
from bldgx.training.data.example import CHUNK, ChunkReader, Site
from bldgx.training.data.sites import SiteOpener
from bldgx.training.learner import Learner
from bldgx.training.loop import Budget, History, TrainingLoop, find_checkpoint, run_key
from bldgx.training.recipe import Recipe, make_recipe
from bldgx.training.tuning import choose_pixel_size, choose_thresholds, fixed_at
from bldgx.training.validation import See, Tile, Validation, result_warnings, score, spread_places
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
    labelling, in_memory = _labelling(labels, layer, where, mask_value, aoi)
    options: dict[str, Any] = {"architecture": model, "start": start and os.fspath(start)}
    options |= {"minutes": minutes, "epochs": epochs, "seed": seed, "pixel_size": reading.gsd}
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        training_data, val_data = (as_locations(given) if given else [] for given in (data, val))
        plan = make_recipe(recipe, training_data, val_data, labelling, options)
        first = load_model(plan.start) if plan.start else None
        card = model_setup.starting_card(plan, first)
        models = _check_files(plan, card, target, overwrite=overwrite)

        chosen, cores = devices.choose_device(device), threads or usable_cores()
        dtype = devices.choose_type(precision, chosen, training=True)
        stack.enter_context(_seeded_torch(plan.seed, cores))
        workspace = stack.enter_context(Workspace(target))

        opener_for = partial(SiteOpener, reading=reading, in_memory=in_memory)
        opener, reader = opener_for(card), ChunkReader(plan.cache_mb)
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
            size = _choose_size(plan, card, opener_for, learner.see)
        if size is not None:
            card = fixed_at(card, size)
            training, held_out = opener_for(card).open_all(plan, reader)
            feedback.warn(
                f"The model does better on these labels at {size:g} m a pixel, so it will work at "
                "that size; to overrule this, give --gsd."
            )

        validation = _validation(plan, held_out)
        loader = Loader(training, reader, _workers(plan, chosen, cores), workspace.stage)
        loop = TrainingLoop(learner, loader, validation, plan, card.thresholds, checkpoint)
        loop.history.pixel_size = size
        if saved is not None:
            loop.resume(saved)
        try:
            history = loop.run(_budget(plan, started, training, validation), feedback)
        finally:
            workspace.keep = checkpoint.exists()

        usual = card.thresholds
        if plan.tunes_thresholds:
            learner.network.load_state_dict(history.best_weights)
            held = validation.tiles(learner.see)
            # The user's own validation data must not shape the model.
            seen = [] if plan.val else [tile for tiles in held.values() for tile in tiles]
            tuned = choose_thresholds(usual, [*seen, *_see_sites(training, reader, learner.see)])
            history.best = {name: score(tiles, tuned) for name, tiles in held.items()}
            card = replace(card, thresholds=tuned)
        crops = Crops(training, plan, reader)
        model_file = model_setup.finished_file(card, plan, history, crops, first, cores)
        _publish(workspace, target, model_file, history.rows)
    return _result(target, plan, card, usual, history, started, feedback, resumed=bool(saved))


def _labelling(
    labels: VectorSource | None,
    layer: str | None,
    where: str | None,
    mask_value: MaskValue | None,
    aoi: AreaSource | None,
) -> tuple[dict[str, Any], dict[str, Polygons]]:
    """Return the keys that every dataset gets, and the polygons in memory that they name."""
    in_memory: dict[str, Polygons] = {}
    keys = {
        "labels": _named("labels", labels, partial(_read_labels, where=where), in_memory),
        "layer": layer,
        "where": None if labels is not None and not is_location(labels) else where,
        "mask_value": Selection.of(None, None, mask_value).mask_value,
        "aoi": _named("aoi", aoi, read_area, in_memory),
    }
    return keys, in_memory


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


def _check_files(plan: Recipe, card: Card, target: Path, *, overwrite: bool) -> list[Path]:
    """Refuse outputs and models that cannot be used. Return the models that the run reads."""
    if suffix(target) != SUFFIX:
        raise InputError(f"A model is a safetensors file; end {target} in {SUFFIX}.")
    sources = [find_model(name) for name in plan.source_models.values()]
    for source in sources:
        theirs = read_card(source)
        if (theirs.bands, theirs.pixel_size) != (card.bands, card.pixel_size):
            raise InputError(
                f"{source.name} has other bands or pixels than the model being trained; "
                "learn from one that matches."
            )
    models = [find_model(plan.start), *sources] if plan.start else sources
    for path in (target, *_curve_files(target)):
        check_destination(path, models, overwrite=overwrite)
    return models


def _curve_files(target: Path) -> list[Path]:
    return [target.with_suffix(f".curves.{kind}") for kind in ("csv", "png")]


@contextmanager
def _seeded_torch(seed: int, threads: int) -> Iterator[None]:
    """The caller gets back its own threads and random numbers afterwards."""
    with ExitStack() as stack, torch.random.fork_rng([]):
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads)
        torch.manual_seed(seed)
        yield


def _choose_size(
    plan: Recipe, card: Card, opener_for: Callable[[Card], SiteOpener], see: See
) -> float | None:
    seconds = min(_SIZE_SHARE * 60 * (plan.minutes or math.inf), _MOST_SIZE_SECONDS)
    return choose_pixel_size(
        card, lambda trial: opener_for(trial).sample(plan.data, _SAMPLE_IMAGES), see, seconds
    )


def _validation(plan: Recipe, held_out: list[Site]) -> Validation:
    affordable = max(_TILES_A_MINUTE * (plan.minutes or math.inf), 4)
    return Validation(held_out, min(plan.validation_tiles, affordable))


def _workers(plan: Recipe, device: torch.device, cores: int) -> int:
    usual = 0 if device.type == "cpu" else min(cores - 1, _MOST_WORKERS)
    return usual if plan.workers is None else plan.workers


def _budget(plan: Recipe, started: float, training: list[Site], validation: Validation) -> Budget:
    pixels = plan.epochs and plan.epochs * sum(site.pixels for site in training)
    tuning = validation.pixels + _THRESHOLD_TILES * CHUNK**2 if plan.tunes_thresholds else 0
    closing = model_setup.CLOSING_PIXELS + tuning
    return Budget(started, plan.minutes and plan.minutes * 60, pixels, closing)


def _see_sites(sites: list[Site], reader: ChunkReader, see: See) -> Iterator[Tile]:
    """Run the network on a few places of each site."""
    for site in sites:
        for place in spread_places(site, _THRESHOLD_TILES / len(sites)):
            yield Tile.seen(place, reader, see)


def _publish(
    workspace: Workspace, target: Path, model_file: bytes, rows: list[dict[str, float]]
) -> None:
    workspace.staged.write_bytes(model_file)
    writers = model_setup.write_curves_csv, model_setup.write_curves_png
    for write, path in zip(writers, _curve_files(target), strict=True):
        write(draft := workspace.stage / f"curves{path.suffix}", rows)
        workspace.publish(draft, path)
    workspace.publish()


def _result(
    target: Path,
    plan: Recipe,
    card: Card,
    usual: Thresholds,
    history: History,
    started: float,
    feedback: Feedback,
    *,
    resumed: bool,
) -> Training:
    thresholds = asdict(card.thresholds).items()
    changed = {name: value for name, value in thresholds if value != getattr(usual, name)}
    if history.best_step == 0:
        feedback.warn(
            "Training did not improve on the starting model, whose weights were kept."
            + " The scores differ only because the thresholds were chosen again." * bool(changed)
        )
    steps = int(history.rows[-1]["step"])
    before = history.before if plan.start else None
    feedback.warn(*result_warnings(before, history.best, steps if plan.minutes else None))
    return Training(
        output=target,
        curves=_curve_files(target),
        architecture=card.architecture,
        steps=steps,
        minutes=round((time.monotonic() - started) / 60, 2),
        before=before,
        after=history.best,
        pixel_size_m=history.pixel_size,
        thresholds=changed,
        improved=history.best_step > 0,
        resumed=resumed,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )
