"""Pixel-level scores, computed from a confusion matrix."""

import numpy as np

from bldgx.core.arrays import Array
from bldgx.results import PixelScores


def ratio(part: float, whole: float, *, when_empty: float = 1.0) -> float:
    """Return ``part / whole``, or ``when_empty`` if ``whole`` is zero.

    The default of 1 is a perfect score, since there was no error to make.
    """
    return float(part / whole) if whole else when_empty


def precision_recall_f1(tp: float, fp: float, fn: float) -> tuple[float, float, float]:
    """Return precision, recall and F1.

    All three are 0 if only the prediction or only the truth is empty, and 1 if both are.
    """
    nothing = float(not (tp or fp or fn))
    return (
        ratio(tp, tp + fp, when_empty=nothing),
        ratio(tp, tp + fn, when_empty=nothing),
        ratio(2 * tp, 2 * tp + fp + fn),
    )


def confusion(predicted: Array, truth: Array, known: Array) -> Array:
    """Count the true positives, false positives, false negatives and true negatives.

    Only the pixels where ``known`` is true are counted.
    """
    predicted, truth = predicted & known, truth & known
    tp = np.count_nonzero(predicted & truth)
    fp, fn = np.count_nonzero(predicted) - tp, np.count_nonzero(truth) - tp
    return np.array([tp, fp, fn, np.count_nonzero(known) - tp - fp - fn])


def pixel_scores(counts: Array, boundary_iou: float = 0.0) -> PixelScores:
    """Return the scores for counts in the order of ``confusion``. A negative kappa becomes 0."""
    tp, fp, fn, tn = map(float, counts)
    iou = ratio(tp, tp + fp + fn)
    precision, recall, f1 = precision_recall_f1(tp, fp, fn)
    return PixelScores(
        iou,
        precision,
        recall,
        f1,
        miou=(iou + ratio(tn, tn + fp + fn)) / 2,
        accuracy=ratio(tp + tn, tp + fp + fn + tn),
        kappa=max(
            ratio(2 * (tp * tn - fp * fn), (tp + fp) * (fp + tn) + (tp + fn) * (fn + tn)), 0.0
        ),
        boundary_iou=boundary_iou,
    )
