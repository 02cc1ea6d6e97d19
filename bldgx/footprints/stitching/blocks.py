"""The buildings that lie wholly in a block, and the fragments that reach beyond it.

A cluster is a connected set of building pixels and their surroundings. Clusters never interact.
"""

import zlib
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
from bldgx.footprints.stitching.joiner import Contact, contacts_of
from bldgx.footprints.stitching.large_clusters import is_large
from bldgx.footprints.vectorizer import Vectorizer


class Fragment(NamedTuple):
    box: Box
    packed: bytes
    contacts: list[Contact]


class BlockResult(NamedTuple):
    """What was found in one block.

    ``probability`` is the block's packed map, if asked for. ``skipped`` names the damaged sheets,
    and ``seen`` counts the pixels that had imagery. ``gaps`` is the packed mask of the others, and
    is empty if all or none had. ``tiles`` counts those that were run, and those of open land.
    ``open_land`` has the parts of the block that lack a tile, because a screen left it out.
    """

    box: Box
    buildings: list[Building]
    fragments: list[Fragment]
    probability: bytes | None = None
    skipped: tuple[str, ...] = ()
    seen: int = 0
    gaps: bytes = b""
    tiles: tuple[int, int] = (0, 0)
    open_land: tuple[Box, ...] = ()

    @classmethod
    def with_gaps(cls, box: Box, missing: Array) -> "BlockResult":
        """Return a result without buildings, which has seen all but the missing pixels."""
        seen = box.area - int(np.count_nonzero(missing))
        gaps = zlib.compress(np.packbits(missing).data, 1) if 0 < seen < box.area else b""
        return cls(box, [], [], seen=seen, gaps=gaps)

    def examined(self) -> "BlockResult":
        """Return a result that has seen all but this one's open land."""
        if not self.open_land:
            return BlockResult(self.box, [], [], seen=self.box.area)
        is_open = np.zeros(self.box.shape, bool)
        for part in self.open_land:
            is_open[part.within(self.box)] = True
        return self.with_gaps(self.box, is_open)

    @staticmethod
    def unpack_gaps(box: Box, gaps: bytes) -> Array:
        bits = np.frombuffer(zlib.decompress(gaps) if gaps else b"\0", np.uint8)
        return np.unpackbits(bits, count=box.area).reshape(box.shape).view(bool)


def vectorize_block(probabilities: ProbabilityMap, box: Box, vectorizer: Vectorizer) -> BlockResult:
    """``probabilities`` cover ``box`` and a halo around it, as far as the scene goes."""
    mask = above(probabilities.building, vectorizer.thresholds.low).view(np.uint8)
    result = BlockResult.with_gaps(box, probabilities.cut(box).missing)
    if not mask.any():
        return result
    claimed = cv2.dilate(mask, np.ones((2 * REACH + 1,) * 2, np.uint8))
    in_block = probabilities.cut(box)
    clusters = cv2.connectedComponents(claimed[box.within(probabilities.box)], connectivity=4)[1]
    contacts, whole = _contacts(clusters, box, vectorizer.grid.box), in_block.building.copy()
    for label, local in Regions(clusters).boxes.items():
        extent = local.moved(box.top, box.left)
        if label in contacts or is_large(extent):
            keep = clusters[extent.within(box)] == label
            packed = in_block.cut(extent).only(keep).pack()
            result.fragments.append(Fragment(extent, packed, contacts[label]))
            whole[extent.within(box)] *= ~keep
    del claimed, clusters
    return result._replace(buildings=vectorizer.find([in_block._replace(building=whole)]))


def _contacts(clusters: Array, box: Box, scene: Box) -> dict[int, list[Contact]]:
    contacts: dict[int, list[Contact]] = defaultdict(list)
    for side in range(4):
        if box[side] != scene[side]:
            for label, contact in contacts_of(clusters.take(-(side // 2), side % 2), side):
                contacts[label].append(contact)
    return contacts
