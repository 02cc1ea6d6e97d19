"""Matches predicted to true buildings, and adds up the scores over any number of files."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.results import InstanceScores, MatchScores, PixelScores
from bldgx.scoring import shape
from bldgx.scoring.frame import ScoringFrame
from bldgx.scoring.overlaps import Overlaps, dissolve, find_overlaps
from bldgx.scoring.pixels import pixel_scores, precision_recall_f1, ratio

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


class Outcomes(NamedTuple):
    """The result for each scored building of either the prediction or the truth.

    It holds the buildings' indices in the frame, their areas, and their IoU (0 if unmatched).
    """

    indices: Array
    areas: Array
    iou: Array


class ScoreTotals:
    """Running totals from which the pixel scores and the instance scores are computed.

    Two buildings match if their IoU is above ``threshold``. Buildings smaller than ``min_area`` m2
    are left out of the instance scores.
    """

    def __init__(self, threshold: float = 0.5, min_area: float = 0.0) -> None:
        self._threshold, self._min_area = threshold, min_area
        self._confusion = np.zeros(4)
        self._boundary = np.zeros(2)
        self._by_size = np.zeros((len(SIZE_NAMES), 3), int)
        self._outline_sums = np.zeros(2)

    def add(self, frame: ScoringFrame, *, instances: bool) -> tuple[Outcomes, Outcomes] | None:
        """Add one prediction and its truth to the totals.

        With ``instances``, also match the buildings, and return the outcomes of the predicted and
        of the true ones.
        """
        region = np.array([] if frame.region is None else [frame.region], object)
        predicted, truth, region = frame.in_metres(
            frame.predicted.polygons, frame.truth.polygons, region
        )
        merged = dissolve(predicted), dissolve(truth)
        overlaps = find_overlaps(*merged)
        self._boundary += shape.boundary_areas(*merged, overlaps)
        if frame.grid is not None:
            self._confusion += frame.count_pixels()
        else:
            self._confusion += _confusion_of_areas(*merged, overlaps, region)
        if not instances:
            return None
        if merged[0] is not predicted or merged[1] is not truth:
            overlaps = find_overlaps(predicted, truth)
        return self._add_instances(frame, predicted, truth, overlaps)

    @property
    def is_empty(self) -> bool:
        """Whether no pixel or area at all has been compared."""
        return not self._confusion.any()

    def pixels(self) -> PixelScores:
        """Return the pixel scores of everything added so far."""
        if not np.isfinite([*self._confusion, *self._boundary]).all():
            raise InputError("The areas of these polygons are not finite; check their CRS.")
        return pixel_scores(self._confusion, min(ratio(*self._boundary), 1))

    def instances(self) -> InstanceScores:
        """Return the instance scores of everything added so far, overall and by size class."""
        total = match_scores(self._by_size.sum(axis=0))
        polis, n_ratio = (self._outline_sums / total.tp).tolist() if total.tp else (None, None)
        by_size = dict(zip(SIZE_NAMES, map(match_scores, self._by_size), strict=True))
        return InstanceScores(**vars(total), polis_m=polis, n_ratio=n_ratio, by_size=by_size)

    def _add_instances(
        self, frame: ScoringFrame, predicted: Array, truth: Array, overlaps: Overlaps
    ) -> tuple[Outcomes, Outcomes]:
        areas = [frame.ground_areas(side.polygons) for side in (frame.predicted, frame.truth)]
        large = [side_areas >= self._min_area for side_areas in areas]
        counted = large[0][overlaps.first] & large[1][overlaps.second]
        pairs = match(predicted, truth, Overlaps(*(c[counted] for c in overlaps)), self._threshold)
        outcomes = []
        for side_areas, kept, matched in zip(areas, large, pairs[:2], strict=True):
            iou = np.zeros(len(side_areas))
            iou[matched] = pairs.iou
            outcomes.append(Outcomes(np.flatnonzero(kept), side_areas[kept], iou[kept]))
        found, true = outcomes
        self._by_size += count_by_size(
            true.areas[true.iou > 0], found.areas[found.iou == 0], true.areas[true.iou == 0]
        )
        if len(pairs.iou):
            step = shape.sample_step(len(pairs.iou))
            sample = predicted[pairs.predicted[::step]], truth[pairs.truth[::step]]
            means = np.array([shape.polis(*sample).mean(), shape.n_ratio(*sample).mean()])
            self._outline_sums += means * len(pairs.iou)
        return found, true


def _confusion_of_areas(predicted: Array, truth: Array, overlaps: Overlaps, region: Array) -> Array:
    """Return the confusion matrix in m2.

    If ``region`` is empty, the bounding box of all the polygons is used as the region.
    """
    both = np.concatenate([predicted, truth])
    if not len(region) and len(both):
        region = np.array([shapely.box(*shapely.total_bounds(both))])
    shared = overlaps.area.sum()
    false, missed = (shapely.area(side).sum() - shared for side in (predicted, truth))
    areas = np.array([shared, false, missed, shapely.area(region).sum() - shared - false - missed])
    return np.where(areas > 1e-9 * areas[:3].max(), areas, 0)
