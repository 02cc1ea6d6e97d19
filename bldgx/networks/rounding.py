"""Weights as whole numbers with one scale for each channel, for model files and int8 graphs."""

import numpy as np

from bldgx.core.arrays import Array


def round_weights(weights: Array, axis: int, levels: int) -> tuple[Array, Array]:
    """int8 values within ``levels`` of zero, and the scales along ``axis`` that restore them."""
    others = tuple(index for index in range(weights.ndim) if index != axis)
    scale = np.maximum(np.abs(weights).max(axis=others, keepdims=True), np.float32(1e-6)) / levels
    return np.rint(weights / scale).astype(np.int8), scale
