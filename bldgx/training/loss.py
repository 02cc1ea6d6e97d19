"""The losses: cross-entropy and Dice against the labels, and agreement between two scales."""

import torch
from torch import Tensor
from torch.nn import functional as F

from bldgx.core.arrays import Array
from bldgx.training.data.targets import HEADS
from bldgx.training.recipe import Recipe

# In pixels: keeps a batch without buildings from dominating the Dice term.
_SMOOTHING = 200.0
_DISTANCE_WEIGHT = 2.0


def segmentation_loss(logits: Tensor, targets: Tensor, recipe: Recipe) -> Tensor:
    """``logits`` has pairs of building and edge channels, then perhaps one for the distance."""
    planes = list(logits.float().contiguous().unbind(1))
    truths, weights = targets[:, :HEADS].unbind(1), targets[:, HEADS:].unbind(1)
    losses = []
    if len(planes) % 2:
        losses.append(_DISTANCE_WEIGHT * _entropy(planes.pop(), truths[2], weights[2]))
    losses += (
        _head_loss(plane, truths[index % 2], weights[index % 2], recipe)
        * (recipe.edge_weight if index % 2 else 1)
        for index, plane in enumerate(planes)
    )
    return torch.stack(losses).sum()


def consistency_loss(logits: Tensor, parts: Array) -> Tensor:
    """How far each crop of a pair is from the mean of both, on the ground that they share.

    Each row of ``parts`` holds the bounds of a pair's second crop as shares of its first.
    """
    top, left, bottom, right = torch.from_numpy(parts).to(logits.device).unbind(1)
    zero = torch.zeros_like(top)
    rows = [right - left, zero, left + right - 1, zero, bottom - top, top + bottom - 1]
    whole, part = logits[0::2].float(), logits[1::2].float()
    grid = F.affine_grid(torch.stack(rows, 1).view(-1, 2, 3), list(part.shape), align_corners=False)
    both = torch.stack([F.grid_sample(whole, grid, "bilinear", "border", False), part])
    mean = both.detach().sigmoid().mean(dim=0).expand_as(both)
    divergence = F.binary_cross_entropy_with_logits(both, mean) - F.binary_cross_entropy(mean, mean)
    return divergence * logits.shape[1]


def _entropy(logits: Tensor, truth: Tensor, weight: Tensor) -> Tensor:
    total = F.binary_cross_entropy_with_logits(logits, truth, weight, reduction="sum")
    return total / weight.sum().clamp(min=_SMOOTHING)


def _head_loss(logits: Tensor, truth: Tensor, weight: Tensor, recipe: Recipe) -> Tensor:
    weighted = logits.sigmoid() * weight
    shared, total = (weighted * truth).sum(), weighted.sum() + (truth * weight).sum()
    dice = 1 - (2 * shared + _SMOOTHING) / (total + _SMOOTHING)
    return recipe.entropy_weight * _entropy(logits, truth, weight) + recipe.dice_weight * dice
