"""``bldgx models``."""

from pathlib import Path

from bldgx.networks.model_file import read_card, shipped_models
from bldgx.networks.registry import all_architectures
from bldgx.results import Catalogue, ModelInfo
from bldgx.settings import DEFAULT_MODEL


def models() -> Catalogue:
    """List the shipped models, and the architectures that ``train`` can build.

    Returns:
        Each model's size, training and scores, from its card.

    Raises:
        InputError: A shipped file is damaged.

    Example:
        ```python
        names = [model.name for model in bldgx.models().models]
        ```
    """
    return Catalogue(
        models=[_describe(name, path) for name, path in shipped_models().items()],
        architectures=list(all_architectures()),
    )


def _describe(name: str, path: Path) -> ModelInfo:
    card = read_card(path)
    return ModelInfo(
        name=name,
        default=name == DEFAULT_MODEL,
        architecture=card.architecture,
        description=card.description,
        bands=list(card.bands),
        pixel_size_m=card.pixel_size,
        parameters=card.parameters,
        gmac=card.gmac,
        megabytes=round(path.stat().st_size / 1e6, 1),
        scores=card.scores,
        training=card.training,
    )
