"""Divides each roof into houses, and opens the gaps between them."""

import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.guides.guide import GuideMap
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.markers import find_markers
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.footprints.splitting.watershed import Borders, Roof, above, components, flood
from bldgx.networks.card import Thresholds

_SMALLEST_PIECE = 2.0  # m2


def split(
    probabilities: ProbabilityMap,
    thresholds: Thresholds,
    scale: GroundScale,
    guide: GuideMap | None = None,
) -> Array:
    """Return an int32 array in which each building is a 4-connected region with its own label.

    A roof is a connected area above ``low``. One with several markers is divided among them, and
    the guide then has its say. The parts share a wall, unless the building probability between them
    is below the ``gap``. Each roof is divided without regard to any other.
    """
    labels = components(above(probabilities.building, thresholds.low))
    boxes = Regions(labels).boxes
    last = len(boxes)
    for label, (top, left, bottom, right) in boxes.items():
        where = np.s_[top:bottom, left:right]
        pixel = scale(probabilities.box.top + top, probabilities.box.left + left)
        roof = Roof(
            labels[where] == label,
            probabilities.building[where],
            probabilities.edge[where],
            pixel.area,
            (1 - pixel.skew.real) / (1 + pixel.skew.real),
        )
        markers = find_markers(roof, thresholds)
        is_crowded = np.count_nonzero(np.bincount(markers.ravel())[1:]) >= 2
        parts = flood(roof.relief, markers, roof.mask) if is_crowded else roof.mask.astype(np.int32)
        if guide is not None:
            parts = guide.divide(roof, parts, where)
        if ((parts != parts.max()) & roof.mask).any():
            parts = _set_apart(roof, parts, thresholds.gap)
            np.copyto(labels[where], np.where(parts > 0, parts + last, 0), where=roof.mask)
            last += int(parts.max())
    return labels


def _set_apart(roof: Roof, parts: Array, gap: float) -> Array:
    """Clear both sides of each border whose mean building probability is below ``gap``."""
    if not gap:
        return relabel(parts, connectivity=4)
    borders = Borders(parts)
    parts.put(borders.pixels(borders.mean(roof.building) < gap), 0)
    parts = relabel(parts, connectivity=4)
    # A gap can cut a thin end off its building. It is dropped if it is small.
    return parts * (roof.areas(parts) >= _SMALLEST_PIECE).take(parts)
