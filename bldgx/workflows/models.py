"""``bldgx models``."""

from dataclasses import asdict
from pathlib import Path

from bldgx.core.locations import Location
from bldgx.networks.model_file import find_model, read_card, shipped_models
from bldgx.networks.registry import all_architectures
from bldgx.results import Catalogue, ModelInfo
from bldgx.settings import DEFAULT_MODEL


def models(model: Location | None = None) -> Catalogue:
    """List the shipped models, and the architectures that ``train`` can build.

    Args:
        model: A shipped model's name or a model file, to list that one alone.

    Returns:
        Each model's size, training, thresholds and scores, from its card.

    Raises:
        InputError: The model is not found, or its file is damaged.

    Example:
        ```python
        names = [model.name for model in bldgx.models().models]
        ```
    """
    paths = shipped_models().values() if model is None else [find_model(model)]
    return Catalogue(
        models=[_describe(path) for path in paths],
        architectures=list(all_architectures()),
    )


def _describe(path: Path) -> ModelInfo:
    card = read_card(path)
    return ModelInfo(
        name=path.stem,
        default=path == shipped_models().get(DEFAULT_MODEL),
        architecture=card.architecture,
        description=card.description,
        bands=list(card.bands),
        pixel_size_m=card.pixel_size,
        parameters=card.parameters,
        gmac=card.gmac,
        megabytes=round(path.stat().st_size / 1e6, 1),
        scores=card.scores,
        training=card.training,
        pixel_range_m=card.pixel_range,
        thresholds=asdict(card.thresholds),
    )
