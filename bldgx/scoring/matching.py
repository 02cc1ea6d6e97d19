"""One-to-one matching of buildings."""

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
# An IoU of exactly the threshold is no match, however it was rounded.
_TIE = 1e-9


class Matches(NamedTuple):
    predicted: Array
    truth: Array
    iou: Array


def match(predicted: Array, truth: Array, overlaps: Overlaps, threshold: float) -> Matches:
    """One-to-one pairs with an IoU above ``threshold``, chosen from the best down."""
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
    """``(sizes, 3)`` counts from three arrays of areas."""
    return np.column_stack(
        [
            np.bincount(np.digitize(a, SIZE_LIMITS[1:]), minlength=len(SIZE_LIMITS))
            for a in (matched, false, missed)
        ]
    )


def match_scores(counts: Array) -> MatchScores:
    tp, fp, fn = counts.tolist()
    return MatchScores(tp, fp, fn, *precision_recall_f1(tp, fp, fn))
