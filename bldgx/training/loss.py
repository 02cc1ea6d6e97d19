"""Weighted cross-entropy plus Dice, for each head."""

from torch import Tensor
from torch.nn import functional as F

from bldgx.training.recipe import Recipe

# In pixels: keeps a batch without buildings from dominating the Dice term.
_SMOOTHING = 200.0


def segmentation_loss(logits: Tensor, targets: Tensor, recipe: Recipe) -> Tensor:
    """``logits`` is ``(N, 2, H, W)``; ``targets`` holds both truths, then both weights."""
    logits = logits.float().contiguous()
    building, edge = (
        _head_loss(logits[:, head], targets[:, head], targets[:, 2 + head], recipe.dice_weight)
        for head in range(2)
    )
    return building + recipe.edge_weight * edge


def _head_loss(logits: Tensor, truth: Tensor, weight: Tensor, dice_weight: float) -> Tensor:
    entropy = F.binary_cross_entropy_with_logits(logits, truth, weight, reduction="sum")
    weighted = logits.sigmoid() * weight
    shared, total = (weighted * truth).sum(), weighted.sum() + (truth * weight).sum()
    dice = 1 - (2 * shared + _SMOOTHING) / (total + _SMOOTHING)
    return entropy / weight.sum().clamp(min=1) + dice_weight * dice
