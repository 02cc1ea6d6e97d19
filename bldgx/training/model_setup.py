"""The card and network that a run starts from, and the model file and curves that it ends in."""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from matplotlib.figure import Figure

from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead
from bldgx.networks.build import build_network, load_network, measure, weights_of
from bldgx.networks.card import FORMAT_VERSION, Card
from bldgx.networks.model_file import Model, find_model, load_model, pack, read_card, shipped_models
from bldgx.networks.onnx.compile import measure_ranges
from bldgx.networks.registry import all_architectures
from bldgx.settings import DEFAULT_MODEL
from bldgx.training.data.crops import Crops
from bldgx.training.loop import History
from bldgx.training.recipe import Recipe

_FREE_OPTIONS = ("frozen_layers", "full_layers")
_CALIBRATION_CROPS = 16
_CALIBRATION_SIDE = 256
# Calibration takes about as long as a validation on this many pixels.
CLOSING_PIXELS = 2 * _CALIBRATION_CROPS * _CALIBRATION_SIDE**2
# No training step has this number, so its crops are drawn afresh.
_CALIBRATION_STEP = 2**40


def starting_card(recipe: Recipe, start: Model | None) -> Card:
    architecture = recipe.architecture or (start.card.architecture if start else DEFAULT_MODEL)
    if architecture not in all_architectures() and architecture in shipped_models():
        architecture = read_card(find_model(architecture)).architecture
    asked: dict[str, Any] = {
        "architecture": architecture,
        "options": recipe.options,
        "bands": recipe.bands,
    }
    if start is None:
        card = Card(**{key: value for key, value in asked.items() if value})
    else:
        card = start.card
        if recipe.options:
            asked["options"] = card.options | recipe.options
            # These switches leave the trained tensors as they are.
            free = {k: v for k, v in recipe.options.items() if k in _FREE_OPTIONS}
            # A distance head can be added, but not taken away.
            if "distance" in recipe.options and not card.options.get("distance"):
                free["distance"] = recipe.options["distance"]
            card = replace(card, options=card.options | free)
        for key, value in asked.items():
            if value and value != getattr(card, key):
                option = "--model" if key == "architecture" else f"The recipe's {key}"
                raise InputError(
                    f"{option} {value} contradicts --from {start.name}, which has "
                    f"{getattr(card, key)}; leave one out."
                )
    usual = f"Fine-tuned from {start.name}." if start else ""
    return replace(
        card,
        format_version=FORMAT_VERSION,
        pixel_size=recipe.pixel_size or card.pixel_size,
        pixel_range=recipe.pixel_range or (None if recipe.pixel_size else card.pixel_range),
        thresholds=recipe.thresholds or card.thresholds,
        description=recipe.description or usual,
    )


def starting_network(card: Card, recipe: Recipe, start: Model | None, *, resuming: bool) -> Network:
    if start is not None:
        if start.card.options.get("distance") or not card.options.get("distance"):
            return load_network(replace(start, card=card))
        without = replace(card, options=card.options | {"distance": False})
        network = load_network(replace(start, card=without))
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


def finished_file(
    card: Card, recipe: Recipe, history: History, crops: Crops, start: Model | None, threads: int
) -> bytes:
    """The model file: the best weights, their scores, and int8 ranges from the training crops."""
    network = build_network(card).eval()
    network.load_state_dict(history.best_weights)
    if not card.has_graph:
        ranges = {}
    elif start is not None and history.best_step == 0 and start.card.ranges:
        ranges = start.card.ranges
    else:
        samples = crops.batch(_CALIBRATION_STEP, _CALIBRATION_CROPS, _CALIBRATION_SIDE).bands
        ranges = measure_ranges(weights_of(network), card, list(samples), threads)
    parameters, gmac = measure(card)
    training = {
        "bldgx": __version__,
        "data": crops.site_names,
        "steps": history.best_step,
        "minutes": round(history.seconds / 60, 1),
        "seed": recipe.seed,
        **{key: find_model(name).stem for key, name in recipe.source_models.items()},
        "start": start and {"name": start.name, **start.card.training},
    }
    card = replace(
        card,
        parameters=parameters,
        gmac=gmac,
        training={key: value for key, value in training.items() if value is not None},
        scores={
            site: {k: round(v, 4) for k, v in scores.items()}
            for site, scores in history.best.items()
        },
        ranges=ranges,
    )
    return pack(card, weights_of(network), recipe.weight_levels)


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
    loss, scores = figure.subplots(1, 2)
    sites = [
        key for key in dict.fromkeys(key for row in rows for key in row) if key.startswith("iou ")
    ]
    for axes, key in [(loss, "loss"), *((scores, site) for site in sites)]:
        points = [(row["step"], row[key]) for row in rows if key in row]
        # A dollar sign in a folder's name would start mathematics.
        label = key.replace("$", r"\$")
        axes.plot(*zip(*points, strict=True), marker=".", label=label)
    loss.set(xlabel="step", title="Training loss")
    scores.set(xlabel="step", title="Validation IoU")
    scores.legend(fontsize="small")
    figure.savefig(path, dpi=110)
