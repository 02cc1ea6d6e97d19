"""The unit of work: a pure function of the scene, the model and a box."""

from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.processes import Workers
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult, vectorize_block
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.engine import Engine
from bldgx.inference.tiling import Index, SharedTiles, Strip, Tiling, containing, strip_boxes
from bldgx.reading.scene import Patch, Scene
from bldgx.reading.vectors.shapes import Shapes

# Each pass of mirroring at least doubles the depth to which a gap is filled.
_MIRROR_PASSES = 3


@dataclass(frozen=True)
class BlockJob:
    """Everything about a run but the engine. It pickles, so it can be sent to a worker.

    ``ready`` holds tiles that have been run beforehand, each until a block takes it.
    """

    scene: Scene
    area: Shapes | None
    tiling: Tiling
    vectorizer: Vectorizer
    keep_probability: bool
    ready: dict[Index, Strip] = field(default_factory=dict)

    def run(
        self,
        block: Box,
        engine: Engine,
        shared: SharedTiles | None = None,
        workers: Workers | None = None,
    ) -> BlockResult:
        """Predicts and vectorizes one block. ``shared`` saves running border tiles twice."""
        shared = shared or SharedTiles({}, {})
        try:
            probabilities = self._predict(block, engine, shared)
        except BaseException as error:
            for future in shared.lent.values():
                if not future.done():
                    future.set_exception(error)
            raise
        result = BlockResult(block, [], [])
        if probabilities is not None:
            result = (workers or Workers()).call(
                vectorize_block, probabilities, block, self.vectorizer.near(block)
            )
            if self.keep_probability:
                result = result._replace(
                    probability=probabilities.cut(block)._replace(height=None, ground=None).pack()
                )
        return result._replace(skipped=tuple(self.scene.skipped))

    def run_tile(self, index: Index, engine: Engine) -> Strip | None:
        """One tile's probabilities, or None if a whole run would pass it over."""
        box = self.tiling.box(index)
        is_wanted = self.area is None or self.area.meets(self.tiling.support(index))
        patch = self.scene.read(box) if is_wanted else None
        return patch and self._infer([index], patch, box, engine).get(index)

    def _predict(self, block: Box, engine: Engine, shared: SharedTiles) -> ProbabilityMap | None:
        """The blended probabilities over a block and its halo, or None if it holds no data."""
        tiling = self.tiling
        around = block.grown(HALO) & tiling.extent
        tiles = tiling.covering(around)
        to_run = [index for index in tiles if index not in shared.borrowed]
        if self.area is not None:
            to_run = [index for index in to_run if self.area.meets(tiling.support(index))]
        region = reduce(or_, map(tiling.box, to_run), around)
        patch = self.scene.read(region)
        strips = {index: strip for index in to_run if (strip := self.ready.pop(index, None))}
        if patch:
            strips |= self._infer([i for i in to_run if i not in strips], patch, region, engine)
        for index, future in shared.lent.items():
            boxes = strip_boxes(tiling.support(index), block, tiling.extent)
            future.set_result(
                [_cut(strips[index], box) for box in boxes] if index in strips else []
            )
        if patch is None:
            return None
        for index, future in shared.borrowed.items():
            offered = future.result()
            chosen = containing((strip.box for strip in offered), tiling.support(index) & around)
            if chosen is not None:
                strips[index] = offered[chosen]
        return self.assemble(strips, patch, region, around)

    def assemble(
        self, strips: dict[Index, Strip], patch: Patch, region: Box, around: Box
    ) -> ProbabilityMap:
        """Blends the tiles over ``around``, with the gaps and heights of the region's patch."""
        missing = ~patch.valid[around.within(region)]
        if self.area is not None:
            missing |= self.area.burn(around) == 0
        building, edge = blended = self._blend(strips, around)
        blended *= ~missing
        heights = [
            plane[around.within(region)] for plane in patch.height or () if plane is not None
        ]
        return ProbabilityMap(around, building, edge, missing, *heights)

    def _infer(
        self, tiles: list[Index], patch: Patch, region: Box, engine: Engine
    ) -> dict[Index, Strip]:
        tiles = [i for i in tiles if patch.valid[self.tiling.support(i).within(region)].any()]
        boxes = [self.tiling.box(index) for index in tiles]
        parts = [box.within(region) for box in boxes]
        results = engine([mirror_into_gaps(patch.bands[part], patch.valid[part]) for part in parts])
        return dict(zip(tiles, map(Strip, boxes, results), strict=True))

    def _blend(self, strips: dict[Index, Strip], around: Box) -> Array:
        blended = np.zeros((2, *around.shape), np.uint8)
        for part, tiles in self.tiling.parts(around):
            values = {
                index: strips[index].probabilities[:, *part.within(strips[index].box)]
                for index in tiles
                if index in strips
            }
            if values and len(tiles) == 1:
                blended[:, *part.within(around)] = values[tiles[0]]
            elif values:
                # Always in the same order, because sums of floats depend on it.
                shares = (
                    predicted * self.tiling.weights(index, part)
                    for index, predicted in values.items()
                )
                blended[:, *part.within(around)] = sum(shares, 0.5)
        return blended


def _cut(strip: Strip, box: Box) -> Strip:
    return Strip(box, strip.probabilities[:, *box.within(strip.box)].copy())


def mirror_into_gaps(bands: Array, valid: Array) -> Array:
    """Each gap mirrors the data across its nearest border. Flat grey would hide grey roofs."""
    if valid.all():
        return bands
    filled, known = bands.copy(), valid.copy()
    pixels = filled.reshape(valid.size, -1)
    for _ in range(_MIRROR_PASSES):
        gaps, sources = _reflections(known)
        pixels[gaps], known.flat[gaps] = pixels[sources], True
        if known.all():
            break
    return filled


def _reflections(known: Array) -> tuple[Array, Array]:
    """Flat indices of the unknown pixels whose mirror image is known, and of those images."""
    _, owners = cv2.distanceTransformWithLabels(
        (~known).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    gaps = np.flatnonzero(~known)
    # OpenCV numbers the known pixels row by row, from 1.
    nearest = np.flatnonzero(known)[np.asarray(owners, np.int32).ravel()[gaps] - 1]
    height, width = known.shape
    rows = _mirrored(gaps // width, nearest // width, height)
    columns = _mirrored(gaps % width, nearest % width, width)
    found = known[rows, columns]
    return gaps[found], (rows * width + columns)[found]


def _mirrored(places: Array, pivots: Array, length: int) -> Array:
    """What falls outside the tile is folded back in."""
    return length - 1 - np.abs(length - 1 - np.abs(2 * pivots - places))
