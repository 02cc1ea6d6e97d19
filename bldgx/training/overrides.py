"""A recipe with the command's options laid over it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bldgx.core.locations import Location
from bldgx.errors import InputError
from bldgx.training.recipe import Dataset, Recipe, read_recipe

_USUAL_MINUTES = 10.0


def make_recipe(
    path: Location | None,
    data: Sequence[Location],
    val: Sequence[Location],
    labelling: dict[str, Location | None],
    options: dict[str, Any],
) -> Recipe:
    """``labelling`` holds labels, layer and aoi; ``options`` are recipe keys, None where unset."""
    recipe = Recipe() if path is None else read_recipe(Path(path))
    options = {key: value for key, value in options.items() if value is not None}
    if "minutes" in options and "epochs" in options:
        raise InputError("--minutes contradicts --epochs; give one budget.")
    if "minutes" in options or "epochs" in options:
        options = {"minutes": None, "epochs": None, **options}
    elif recipe.minutes is None and recipe.epochs is None:
        options["minutes"] = _USUAL_MINUTES
    given: dict[str, Any] = {k: os.fspath(v) for k, v in labelling.items() if v is not None}
    training = [Dataset(os.fspath(place)) for place in data] or recipe.data
    if not training:
        raise InputError("No training data was given; name a folder, or an image and --labels.")
    # A validation image shares the labels, but not the area: that marks the training part.
    shared = {key: value for key, value in given.items() if key != "aoi"}
    validation = [
        Dataset(os.fspath(place), **({} if os.path.isdir(place) else shared)) for place in val
    ]
    return replace(
        recipe,
        data=tuple(replace(dataset, **given) for dataset in training),
        val=tuple(validation) or recipe.val,
        **options,
    )
