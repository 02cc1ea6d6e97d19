"""The first stage of fine-tuning, which trains only the decoder, on features that are kept.

The encoders take most of a network's time. Each crop is encoded once and then serves several
steps, drawn from a buffer of recent crops. This is known as data echoing.
"""

from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from bldgx.training.recipe import Augmentation, Recipe

ECHOES = 5
RATE = 2e-4
_BUFFER = 192  # crops
# A shorter budget is all spent on the decoder. A longer one gives it the first minutes.
_SHORT_MINUTES, _FIRST_MINUTES = 3.0, 1.5


def decoder_share(recipe: Recipe) -> float:
    """Return the share of the run that trains the decoder alone."""
    if recipe.decoder_share is not None:
        return recipe.decoder_share
    is_custom = recipe.learning_rate is not None or recipe.source_models or recipe.freeze
    if recipe.start is None or recipe.minutes is None or is_custom:
        return 0.0
    return 1.0 if recipe.minutes <= _SHORT_MINUTES else _FIRST_MINUTES / recipe.minutes


def plain_crops(recipe: Recipe) -> Recipe:
    """Return the recipe for this stage's crops, which are only flipped and turned by quarters."""
    none = dict.fromkeys(vars(Augmentation()), 0.0) | {"scale": (1.0, 1.0)}
    return replace(
        recipe,
        crop=min(recipe.crop, 160),
        batch_size=4,
        pixel_range=None,
        consistency=0.0,
        augment=Augmentation(**none),  # type: ignore[arg-type]
    )


class FeatureBuffer:
    """The encoders' outputs and the targets of the latest crops."""

    def __init__(self) -> None:
        self._crops: deque[tuple[Tensor, ...]] = deque(maxlen=_BUFFER)

    def add(self, stages: list[Tensor], targets: Tensor) -> None:
        self._crops.extend(zip(*stages, targets, strict=True))

    def draw(self, count: int) -> tuple[list[Tensor], Tensor]:
        """Return a random batch of encoder stages, and its targets."""
        chosen = [self._crops[index] for index in torch.randperm(len(self._crops))[:count].tolist()]
        *stages, targets = map(torch.stack, zip(*chosen, strict=True))
        return [stage.contiguous(memory_format=torch.channels_last) for stage in stages], targets
