"""Squares polygons from any source, by burning them into pixels and outlining those again."""

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.outlines.fallbacks import draw_outlines
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.shapes import Shapes
from bldgx.settings import Outline

_FINER = 3
_MOST_FINE_PIXELS = 2_000_000
_BLUR = 1.2  # pixels


def squared(polygons: Array, scale: GroundScale, kind: Outline = "regular") -> Array:
    """Redraw polygons that are given in pixels. Those that touch come to share their walls.

    A polygon that covers no pixel, or lies under the later ones, becomes None.
    """
    box = box_around(*shapely.total_bounds(polygons)).grown(HALO)
    finer = _FINER if box.area < _MOST_FINE_PIXELS else 1
    fine = Shapes(polygons).burn(box, finer)
    cover = cv2.resize((fine > 0) * np.uint8(255), box.shape[::-1], interpolation=cv2.INTER_AREA)
    labels = fine[finer // 2 :: finer, finer // 2 :: finer] * (cover > 127)
    # A blurred border tells the wall fitting that small steps are noise.
    cover = cv2.GaussianBlur(cover, (0, 0), _BLUR)
    cover = np.where(labels > 0, cover.clip(128), cover.clip(max=127))
    return outline_labels(
        ProbabilityMap(box, cover, 0 * cover, cover < 0), labels, len(polygons), scale, kind
    )


def outline_labels(
    probabilities: ProbabilityMap, labels: Array, count: int, scale: GroundScale, kind: Outline
) -> Array:
    """Outline the largest part of each label from 1 to ``count``, or give None if it has none."""
    parts, outlines = relabel(labels, connectivity=4), np.full(count, None)
    regions = Regions(parts)
    owners = labels[*regions.anchors.T]
    largest = {owners[i] - 1: regions.numbers[i] for i in np.argsort(regions.pixels, kind="stable")}
    boxes = {int(part): regions.boxes[part] for part in largest.values()}
    drawn = draw_outlines([LabelMap(probabilities, parts, boxes)], 127.5, scale, kind)
    outlines[list(largest)] = [None if outline.is_empty else outline for outline in drawn]
    return outlines
