"""The unit of work: a pure function of the scene, the model and a box."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import chain
from operator import or_

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.processes import Workers
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult, vectorize_block
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.engine import Engine
from bldgx.inference.mirroring import mirror_into_gaps
from bldgx.inference.screening import Cell, Screen
from bldgx.inference.tiling import Index, SharedTiles, Strip, Tiling, containing, strip_boxes
from bldgx.reading.scene import Patch, Scene
from bldgx.reading.vectors.shapes import Shapes

# A guide's features may lie this many pixels from their buildings.
_GUIDE_REACH = 64


@dataclass(frozen=True)
class BlockJob:
    """Everything about a run but the engine. It pickles, so it can be sent to a worker.

    ``ready`` holds tiles that have been run beforehand, each until a block takes it. With a
    ``screen``, a block leaves out its tiles of open land, whose probabilities are then zero.
    """

    scene: Scene
    area: Shapes | None
    tiling: Tiling
    vectorizer: Vectorizer
    keep_probability: bool
    ready: dict[Index, Strip] = field(default_factory=dict)
    screen: Screen | None = None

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
            probabilities, were_run, lacking = self._predict(block, engine, shared)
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
        return result._replace(
            skipped=tuple(self.scene.skipped),
            tiles=(sum(were_run), were_run.count(False)),
            open_land=tuple(self.tiling.support(i) & block for i in lacking if self.screen),
        )

    def run_tile(self, engine: Engine, index: Index) -> Strip | None:
        """One tile's probabilities, or None if it has no data or lies outside the area."""
        box = self.tiling.box(index)
        patch = self.scene.read(box) if self.is_wanted(index) else None
        if patch is None or not self._with_data([index], patch, box):
            return None
        return self._infer([index], patch, box, engine)[index]

    def screen_cell(self, engine: Engine, screen: Screen, cell: Cell) -> set[Index]:
        """The tiles of a cell that are open land, whether or not they have data."""
        patch = self.scene.read(box := screen.box(cell))
        return screen.open_land([cell], patch, box, engine) if patch else set()

    def _predict(
        self, block: Box, engine: Engine, shared: SharedTiles
    ) -> tuple[ProbabilityMap | None, list[bool], list[Index]]:
        """The blended probabilities over a block and its halo, or None if it holds no data.

        They come with whether each of the block's own tiles was run, and the tiles that they lack.
        """
        tiling = self.tiling
        around = block.grown(HALO) & tiling.extent
        tiles = [
            i for i in tiling.covering(around) if i not in shared.borrowed and self.is_wanted(i)
        ]
        cells = self._cells_to_screen(tiles)
        region = reduce(or_, map(tiling.box, chain(tiles, *cells)), around)
        strips: dict[Index, Strip] = {}
        if patch := self.scene.read(region):
            tiles = self._with_data(tiles, patch, region)
            open_land = self._open_land(cells, tiles, patch, region, engine)
            to_run = [index for index in tiles if index not in open_land]
            strips = {index: strip for index in to_run if (strip := self.ready.pop(index, None))}
            strips |= self._infer([i for i in to_run if i not in strips], patch, region, engine)
        for index, future in shared.lent.items():
            boxes = strip_boxes(tiling.support(index), block, tiling.extent)
            future.set_result(
                [_cut(strips[index], box) for box in boxes] if index in strips else []
            )
        if patch is None:
            return None, [], []
        were_run = [index in strips for index in tiles if tiling.starts_in(index, block)]
        for index, future in shared.borrowed.items():
            offered = future.result()
            chosen = containing((strip.box for strip in offered), tiling.support(index) & around)
            if chosen is not None:
                strips[index] = offered[chosen]
        lacking = [index for index in tiling.covering(block) if index not in strips]
        return self.assemble(strips, patch, region, around), were_run, lacking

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

    def is_wanted(self, index: Index) -> bool:
        return self.area is None or self.area.meets(self.tiling.support(index))

    def _with_data(self, tiles: list[Index], patch: Patch, region: Box) -> list[Index]:
        return [i for i in tiles if patch.valid[self.tiling.support(i).within(region)].any()]

    def _needs_screening(self, index: Index) -> bool:
        """The user's guide outweighs the screen, unless it is parcels, which lie everywhere."""
        guide, near = self.vectorizer.guide, self.tiling.support(index).grown(_GUIDE_REACH)
        is_marked = guide is not None and guide.kind != "parcels" and len(guide.rows_near(near))
        return self.is_wanted(index) and not is_marked

    def _cells_to_screen(self, tiles: list[Index]) -> list[Cell]:
        """Screening a cell costs one tile, so it must be able to save two."""
        cells = dict.fromkeys(map(self.screen.cell_of, tiles)) if self.screen else {}
        return [cell for cell in cells if sum(map(self._needs_screening, cell)) > 1]

    def _open_land(
        self,
        cells: list[Cell],
        tiles: list[Index],
        patch: Patch,
        region: Box,
        engine: Engine,
    ) -> set[Index]:
        if (screen := self.screen) is None:
            return set()
        cells = [cell for cell in cells if set(cell).intersection(tiles)]
        found = screen.open_land(cells, patch, region, engine)
        return set(filter(self._needs_screening, found))

    def _infer(
        self, tiles: list[Index], patch: Patch, region: Box, engine: Engine
    ) -> dict[Index, Strip]:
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
