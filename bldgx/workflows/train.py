"""``bldgx train``."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    AreaSource,
    Location,
    RasterSource,
    VectorSource,
    is_location,
    suffix,
)
from bldgx.core.machine import require
from bldgx.errors import InputError
from bldgx.networks.card import Card
from bldgx.networks.model_file import SUFFIX, find_model, load_model, read_card
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Training
from bldgx.settings import Device, Precision, Reading, Running
from bldgx.training.cards import file_of, starting_card, with_scores
from bldgx.training.contest import Outcome, Task, fine_tune, from_scratch
from bldgx.training.data.example import ChunkReader
from bldgx.training.data.sites import SiteOpener, read_labels
from bldgx.training.recipe import Recipe, make_recipe
from bldgx.writing.workspace import Workspace, check_destination

if TYPE_CHECKING:
    from bldgx.training.fitting import Fitter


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
    """Train a model, or fine-tune one, and score it on held-out ground as ``predict`` runs it.

    A fine-tuned model is kept only if its gain is larger than the noise; otherwise the starting
    model is written. Arguments override the recipe. A run that is interrupted goes on
    from its last checkpoint when the call is repeated.

    Args:
        data: Folders of images and labels, or images that go with ``labels``.
        output: The ``.safetensors`` file to write. The learning curves are left beside it.
        labels: Polygons, a mask or a COCO file, for images that are named one by one. With
            ``minutes=0``, a dot on each building serves too.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the polygons of the labels.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        aoi: The area in which the labels are complete.
        val: Validation data. By default, a part of ``data`` is held out.
        model: The architecture to train from published encoder weights.
        start: The model to fine-tune instead.
        minutes: The wall time from start to finish. By default 10. With 0, only the pixel size and
            the thresholds of ``start`` are chosen, which needs no torch.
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
    running = Running(device=device, precision=precision, threads=threads)
    if precision == "int8":
        raise InputError("--precision int8 is for prediction; train in bf16, fp16 or fp32.")
    labelling, in_memory = _labelling(labels, layer, where, mask_value, aoi)
    options: dict[str, Any] = {"architecture": model, "start": start and os.fspath(start)}
    options |= {"minutes": minutes, "epochs": epochs, "seed": seed, "pixel_size": reading.gsd}
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        training_data, val_data = (as_locations(given) if given else [] for given in (data, val))
        plan = make_recipe(recipe, training_data, val_data, labelling, options)
        if plan.minutes != 0:
            require("Training", "torch", "matplotlib", "huggingface_hub")
        first = load_model(plan.start) if plan.start else None
        card = starting_card(plan, first)
        models = _check_files(plan, card, target, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))

        opener, reader = SiteOpener(card, reading, in_memory), ChunkReader(plan.cache_mb)
        training, held_out = opener.open_all(plan, reader)
        feedback.warn(*opener.warnings)
        feedback.account(*opener.accounts)
        predicting = replace(running, precision="auto")
        task = Task(plan, card, first, training, held_out, reader, predicting, feedback, started)

        fitter = None
        if plan.minutes != 0:
            from bldgx.training.fitting import Fitter
            from bldgx.training.loop import find_checkpoint, run_key

            files, digest = [*opener.files, *models], opener.polygons_digest.hexdigest()
            key = run_key(plan, reading, files, digest)
            checkpoint = find_checkpoint(workspace.folder, key, restart=restart)
            fitter = Fitter(task, running, workspace, checkpoint)
        outcome = from_scratch(task, fitter) if fitter and not first else fine_tune(task, fitter)

        scored = replace(outcome.model, card=with_scores(outcome.model.card, outcome.after))
        workspace.staged.write_bytes(file_of(scored))
        fitter = fitter if fitter and fitter.history.rows else None
        if fitter:
            fitter.publish_curves(_curve_files(target))
        workspace.publish()
    return _result(target, task, outcome, fitter)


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


def _read_labels(source: VectorSource, where: str | None) -> Polygons:
    return cast(Polygons, read_labels(source, Selection(where=where)))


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
    for path in (target, *(_curve_files(target) if plan.minutes != 0 else ())):
        check_destination(path, models, overwrite=overwrite)
    return models


def _curve_files(target: Path) -> list[Path]:
    return [target.with_suffix(f".curves.{kind}") for kind in ("csv", "png")]


def _result(target: Path, task: Task, outcome: Outcome, fitter: "Fitter | None") -> Training:
    card, usual, gain = outcome.model.card, task.card, outcome.gain
    thresholds = asdict(card.thresholds).items()
    return Training(
        output=target,
        curves=_curve_files(target) if fitter else [],
        architecture=card.architecture,
        steps=fitter.steps if fitter else 0,
        minutes=round((time.monotonic() - task.started) / 60, 2),
        before=outcome.before,
        after=outcome.after,
        gain=gain.size if gain else None,
        noise=gain.noise if gain else None,
        pixel_size_m=None if card.pixel_range == usual.pixel_range else card.pixel_size,
        thresholds={k: v for k, v in thresholds if v != getattr(usual.thresholds, k)},
        improved=gain is None or gain.is_clear,
        resumed=bool(fitter and fitter.resumed),
        warnings=task.feedback.warnings,
        inputs=task.feedback.inputs,
    )
