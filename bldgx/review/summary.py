"""The figures beside the report's map. A rejected change counts in none of them."""

import math
from typing import Any

import numpy as np

from bldgx.core.arrays import Array
from bldgx.review.features import Features, Status
from bldgx.scoring.totals import ScoreTotals

_AREA_STEPS = [0.0, 10, 25, 50, 100, 200, 400, 1000]
_RANK_STEPS = {
    "quality": [step / 10 for step in range(10)],
    "confidence": [0, *(step / 20 for step in range(12, 20))],
}


def summary(features: Features, rank: str | None, scores: ScoreTotals | None) -> dict[str, Any]:
    """``rank`` names the field that ``features.confidence`` came from."""
    counted = features.is_counted
    if features.changes is None:
        totals = f"{counted.sum():,} buildings, {features.area[counted].sum():,.0f} m²"
        statuses = [Status.MATCHED, Status.FALSE, Status.MISSED] if scores else [Status.FOUND]
    else:
        totals, statuses = f"{counted.sum():,} changes", list(Status)[Status.NEW :]
    histograms = [_histogram("Area in m²", "area", features.area[counted], _AREA_STEPS)]
    if rank:
        ranks = features.confidence[counted]
        histograms.insert(0, _histogram(rank.capitalize(), "confidence", ranks, _RANK_STEPS[rank]))
    return {
        "totals": totals,
        "statuses": statuses,
        "scores": scores and _score_rows(scores),
        "rank": rank,
        "histograms": histograms,
    }


def _score_rows(totals: ScoreTotals) -> list[tuple[str, str]]:
    pixels, instances = totals.pixels(), totals.instances()
    rows = {
        "IoU": pixels.iou,
        "Boundary IoU": pixels.boundary_iou,
        "Instance F1": instances.f1,
        "Instance precision": instances.precision,
        "Instance recall": instances.recall,
        "PoLiS distance, m": instances.polis_m,
        "N-ratio": instances.n_ratio,
    }
    return [(name, f"{value:.3f}") for name, value in rows.items() if value is not None]


def _histogram(title: str, column: str, values: Array, steps: list[float]) -> dict[str, Any]:
    """By ``column``, the page finds the bar of a change that its reviewer rejects."""
    counts = np.histogram(values, (*steps, math.inf))[0]
    return {"title": f"{title}, from", "column": column, "steps": steps, "counts": counts.tolist()}
