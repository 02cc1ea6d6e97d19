"""The buildings that lie wholly in a block, and the fragments that reach beyond it.

A cluster is a connected set of building pixels and their surroundings. Clusters never interact.
"""

from collections import defaultdict
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.footprints.probability_map import REACH, ProbabilityMap
from bldgx.footprints.splitting.regions import Regions
from bldgx.footprints.splitting.watershed import above
from bldgx.footprints.stitching.large_clusters import is_large
from bldgx.footprints.vectorizer import Vectorizer

Contact = tuple[int, int, int]
"""Axis, line and start of a stretch where a cluster crosses a block border. Both sides name it."""


class Fragment(NamedTuple):
    box: Box
    packed: bytes
    contacts: list[Contact]


class BlockResult(NamedTuple):
    """``probability`` is the block's packed surface, if asked for; ``skipped`` names bad sheets."""

    box: Box
    buildings: list[Building]
    fragments: list[Fragment]
    probability: bytes | None = None
    skipped: tuple[str, ...] = ()


def vectorize_block(probabilities: ProbabilityMap, box: Box, vectorizer: Vectorizer) -> BlockResult:
    """``surface`` covers ``box`` and a halo around it, as far as the scene goes."""
    mask = above(probabilities.building, vectorizer.thresholds.low).view(np.uint8)
    result = BlockResult(box, [], [])
    if not mask.any():
        return result
    claimed = cv2.dilate(mask, np.ones((2 * REACH + 1,) * 2, np.uint8))
    own = probabilities.cut(box)
    clusters = cv2.connectedComponents(claimed[box.within(probabilities.box)], connectivity=4)[1]
    contacts, whole = _contacts(claimed, probabilities.box, clusters, box), own.building.copy()
    for label, local in Regions(clusters).boxes.items():
        extent = local.moved(box.top, box.left)
        if label in contacts or is_large(extent):
            keep = clusters[extent.within(box)] == label
            packed = own.cut(extent).only(keep).pack()
            result.fragments.append(Fragment(extent, packed, contacts[label]))
            whole[extent.within(box)] *= ~keep
    del claimed, clusters
    return result._replace(buildings=vectorizer.find([own._replace(building=whole)]))


def _contacts(claimed: Array, around: Box, labels: Array, box: Box) -> dict[int, list[Contact]]:
    contacts: dict[int, list[Contact]] = defaultdict(list)
    for axis in (0, 1):
        along = box.within(around)[1 - axis]
        for line, inner, outer in (
            (box[axis], 0, box[axis] - 1),
            (box[axis + 2], -1, box[axis + 2]),
        ):
            if around[axis] <= outer < around[axis + 2]:
                own = labels.take(inner, axis)
                crossing = (own > 0) & (claimed.take(outer - around[axis], axis)[along] > 0)
                for start in np.flatnonzero(np.diff(crossing, prepend=False) & crossing).tolist():
                    contacts[int(own[start])].append((axis, line, box[1 - axis] + start))
    return contacts
