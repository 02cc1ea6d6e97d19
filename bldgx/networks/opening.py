"""From what a user gives as a model to something that can be run."""

import os
from typing import TYPE_CHECKING, Any, Union

from bldgx.core.locations import CardSource, ModelSource, is_location, suffix
from bldgx.errors import InputError
from bldgx.networks.model_file import (
    FOREIGN_SUFFIXES,
    SUFFIX,
    Model,
    find_model,
    load_model,
    shipped_models,
)
from bldgx.settings import Running

if TYPE_CHECKING:
    from bldgx.networks.external.model import ExternalModel

AnyModel = Union[Model, "ExternalModel"]


def is_model(source: Any) -> bool:
    """Whether it names or is a model, rather than polygons or a mask."""
    if not is_location(source):
        return callable(source)
    is_shipped = source in shipped_models() and not os.path.exists(source)
    return is_shipped or suffix(source) in (SUFFIX, ".onnx", *FOREIGN_SUFFIXES)


def open_model(source: ModelSource, card: CardSource | None, running: Running) -> AnyModel:
    """Opens one of our model files, or another tool's model with its card."""
    if is_location(source) and suffix(source) != ".onnx":
        model = load_model(source)
        if card is not None:
            raise InputError(f"{model.name} holds its own card; leave --model-card out.")
        return model
    # Imported here, since the package onnx takes a tenth of a second that most runs can spare.
    from bldgx.networks.external import resolving
    from bldgx.networks.external.card import read_external_card

    if is_location(source):
        return resolving.open_onnx(find_model(source), read_external_card(card), running)
    if not callable(source):
        raise InputError(
            f"A {type(source).__name__} is not a model; give a name, a file, a torch module or "
            "a function."
        )
    return resolving.open_callable(source, read_external_card(card), running)
