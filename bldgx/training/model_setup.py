"""The network that a run starts from, and the model and the curves that it ends in."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from bldgx.errors import InputError
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead
from bldgx.networks.build import build_network, load_network, measure, weights_of
from bldgx.networks.card import Card
from bldgx.networks.model_file import Model, load_model, pack
from bldgx.networks.onnx.compile import measure_ranges
from bldgx.training.cards import training_record, untrained, with_scores
from bldgx.training.data.crops import Crops
from bldgx.training.loop import History
from bldgx.training.recipe import Recipe

_CALIBRATION_CROPS = 16
_CALIBRATION_SIDE = 256
# Calibration takes about as long as a validation on this many pixels.
CLOSING_PIXELS = 2 * _CALIBRATION_CROPS * _CALIBRATION_SIDE**2
# No training step has this number, so its crops are drawn afresh.
_CALIBRATION_STEP = 2**40


def starting_network(card: Card, recipe: Recipe, start: Model | None, *, resuming: bool) -> Network:
    if start is not None:
        network = load_network(plain := untrained(start, card))
        if plain.card.options != card.options:
            cast(ShuffleHead, network.head).add_distance()
        return network
    network = build_network(card)
    if recipe.pretrained and not resuming:
        network.load_pretrained()
    if recipe.encoder_from is not None and not resuming:
        _borrow_encoder(network, load_model(recipe.encoder_from))
    return network


def _borrow_encoder(network: Network, lender: Model) -> None:
    lent = {k: v for k, v in load_network(lender).state_dict().items() if k.startswith("encoder.")}
    ours = network.state_dict()
    shared = lent.keys() & ours.keys()
    if not shared or any(lent[name].shape != ours[name].shape for name in shared):
        raise InputError(
            f"The encoder of {lender.name} does not fit this network; "
            "name a model with the same kind of encoder, or leave out encoder_from."
        )
    network.load_state_dict({name: lent[name] for name in shared}, strict=False)


def finished_model(
    card: Card, recipe: Recipe, history: History, crops: Crops, start: Model | None, threads: int
) -> Model | None:
    """Return the best weights, with int8 ranges from the training crops. None if they overflow."""
    if not all(tensor.isfinite().all() for tensor in history.best_weights.values()):
        return None
    network = build_network(card).eval()
    network.load_state_dict(history.best_weights)
    if not card.has_graph:
        ranges = {}
    elif start is not None and history.best_step == 0 and start.card.ranges:
        ranges = start.card.ranges
    else:
        samples = crops.batch(_CALIBRATION_STEP, _CALIBRATION_CROPS, _CALIBRATION_SIDE).bands
        with np.errstate(invalid="ignore"):
            ranges = measure_ranges(weights_of(network), card, list(samples), threads)
    if not np.isfinite(list(ranges.values())).all():
        return None
    is_measured = start is not None and start.card.options == card.options
    parameters, gmac = (card.parameters, card.gmac) if is_measured else measure(card)
    record = training_record(recipe, crops.site_names, start, history.best_step, history.seconds)
    card = replace(card, parameters=parameters, gmac=gmac, training=record, ranges=ranges)
    card = with_scores(card, history.best)
    return Model("The new model", card, pack(card, weights_of(network), recipe.weight_levels))


def write_curves_csv(path: Path, rows: list[dict[str, float]]) -> None:
    columns = list(
        dict.fromkeys(["step", "minutes", "loss", *(key for row in rows for key in row)])
    )
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows({key: round(value, 4) for key, value in row.items()} for row in rows)


def write_curves_png(path: Path, rows: list[dict[str, float]]) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    sites = [
        key for key in dict.fromkeys(key for row in rows for key in row) if key.startswith("iou ")
    ]
    panels = {"Training loss": ["loss"]} | ({"Validation IoU": sites} if sites else {})
    for index, (title, keys) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), index, xlabel="step", title=title)
        for key in keys:
            points = [(row["step"], row[key]) for row in rows if key in row]
            # A dollar sign in a folder's name would start mathematics.
            axes.plot(*zip(*points, strict=True), marker=".", label=key.replace("$", r"\$"))
        axes.legend(fontsize="small")
    figure.savefig(path, dpi=110)
