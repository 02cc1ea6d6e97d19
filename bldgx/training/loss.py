"""Weighted cross-entropy plus Dice, for each head."""

from torch import Tensor
from torch.nn import functional as F

from bldgx.training.recipe import Recipe

# In pixels: keeps a batch without buildings from dominating the Dice term.
_SMOOTHING = 200.0


def segmentation_loss(logits: Tensor, targets: Tensor, recipe: Recipe) -> Tensor:
    """``logits`` has pairs of channels; ``targets`` holds both truths, then both weights."""
    losses = (
        _head_loss(plane, targets[:, index % 2], targets[:, 2 + index % 2], recipe)
        * (recipe.edge_weight if index % 2 else 1)
        for index, plane in enumerate(logits.float().contiguous().unbind(1))
    )
    return sum(losses, next(losses))


def _head_loss(logits: Tensor, truth: Tensor, weight: Tensor, recipe: Recipe) -> Tensor:
    entropy = F.binary_cross_entropy_with_logits(logits, truth, weight, reduction="sum")
    weighted = logits.sigmoid() * weight
    shared, total = (weighted * truth).sum(), weighted.sum() + (truth * weight).sum()
    dice = 1 - (2 * shared + _SMOOTHING) / (total + _SMOOTHING)
    return recipe.entropy_weight * entropy / weight.sum().clamp(min=1) + recipe.dice_weight * dice
