"""Matches predicted buildings to true buildings, one to one."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.results import MatchScores
from bldgx.scoring.overlaps import Overlaps
from bldgx.scoring.pixels import precision_recall_f1

SIZE_LIMITS = (0, 25, 100, 400)  # m2
SIZE_NAMES = (*(f"{low}-{high}" for low, high in pairwise(SIZE_LIMITS)), f"{SIZE_LIMITS[-1]}+")
# This margin ensures that an IoU equal to the threshold is not a match, however it was rounded.
_TIE = 1e-9


class Matches(NamedTuple):
    """For each matched pair, the indices of the predicted and the true building, and their IoU."""

    predicted: Array
    truth: Array
    iou: Array


def match(predicted: Array, truth: Array, overlaps: Overlaps, threshold: float) -> Matches:
    """Return one-to-one pairs with an IoU above ``threshold``, taking the highest IoU first."""
    first, second, shared = overlaps
    iou = shared / (shapely.area(predicted)[first] + shapely.area(truth)[second] - shared)
    good = np.flatnonzero(iou > threshold + _TIE)
    taken_predicted, taken_truth, chosen = set(), set(), []
    for index in good[np.argsort(-iou[good], kind="stable")].tolist():
        if first[index] not in taken_predicted and second[index] not in taken_truth:
            taken_predicted.add(first[index])
            taken_truth.add(second[index])
            chosen.append(index)
    return Matches(first[chosen], second[chosen], iou[chosen])


def count_by_size(matched: Array, false: Array, missed: Array) -> Array:
    """Count the matched, false and missed buildings in each size class, given their areas.

    The result has shape ``(size classes, 3)``.
    """
    return np.column_stack(
        [
            np.bincount(np.digitize(a, SIZE_LIMITS[1:]), minlength=len(SIZE_LIMITS))
            for a in (matched, false, missed)
        ]
    )


def match_scores(counts: Array) -> MatchScores:
    """Return the scores for counts of true positives, false positives and false negatives."""
    tp, fp, fn = counts.tolist()
    return MatchScores(tp, fp, fn, *precision_recall_f1(tp, fp, fn))
