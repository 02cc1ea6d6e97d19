"""The card that a run starts from, and what the new model's card records. Nothing needs torch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from safetensors.numpy import load

from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.networks.card import FORMAT_VERSION, Card
from bldgx.networks.model_file import Model, find_model, pack, read_card, shipped_models
from bldgx.networks.registry import all_architectures
from bldgx.results import Scores
from bldgx.settings import DEFAULT_MODEL
from bldgx.training.recipe import Recipe

_FREE_OPTIONS = ("frozen_layers", "full_layers")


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


def untrained(start: Model, card: Card) -> Model:
    """Return the starting weights under a run's card, less a head that only training would add."""
    if card.options.get("distance") and not start.card.options.get("distance"):
        card = replace(card, options=card.options | {"distance": False})
    return replace(start, card=card)


def training_record(
    recipe: Recipe, sites: Sequence[str], start: Model | None, steps: int, seconds: float
) -> dict[str, Any]:
    record = {
        "bldgx": __version__,
        "data": list(sites),
        "steps": steps,
        "minutes": round(seconds / 60, 1),
        "seed": recipe.seed,
        **{key: find_model(name).stem for key, name in recipe.source_models.items()},
        "start": start and {"name": start.name, **start.card.training},
    }
    return {key: value for key, value in record.items() if value is not None}


def with_scores(card: Card, scores: Scores) -> Card:
    rounded = {site: {k: round(v, 4) for k, v in of.items()} for site, of in scores.items()}
    return replace(card, scores=rounded)


def file_of(model: Model) -> bytes:
    """Return a file with the model's present card, and its tensors exactly as they are stored."""
    return pack(model.card, load(model.data))
