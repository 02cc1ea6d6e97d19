"""A prepared run that saves each finished block, and so can be taken up again."""

import heapq
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import lru_cache
from pathlib import Path

import numpy as np

from bldgx.core.box import Box
from bldgx.footprints.building_layer import BuildingLayer
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.inference.journal import Journal
from bldgx.inference.run import PreparedRun, megapixels
from bldgx.reading.rasters.mosaic import meeting
from bldgx.writing.probability import ProbabilityWriter
from bldgx.writing.workspace import Workspace, failing_clearly

_CACHED_BLOCKS = 4


class SavedRun:
    """``resumed`` is the share of the work that an earlier run had saved under the same name."""

    def __init__(self, run: PreparedRun, workspace: Workspace, name: str, *, restart: bool) -> None:
        self._run, self._workspace, self._stack = run, workspace, ExitStack()
        facts = run.plan.fingerprint(), run.metadata, run.runner.device
        key = repr((*facts, run.job.keep_probability, run.reading.skip_bad))
        if restart:
            Journal.remove(workspace.folder / name)
        self._journal = Journal(workspace.folder / name, key, run.block_size)
        self._stack.callback(self._journal.close)
        if self._journal.discarded:
            run.feedback.warn(
                "The work saved for this output does not fit this run, and was discarded."
            )
        self._blocks = run.plan.tiling.blocks(run.plan.covered, self._journal.block_size)
        self._corners, self._skipped = np.array(self._blocks), set(run.scene.skipped)
        self._earlier = [block for block in self._blocks if block in self._journal]
        self.megapixels = megapixels(self._blocks)
        self.resumed = megapixels(self._earlier) / self.megapixels
        self._saved_probabilities = lru_cache(_CACHED_BLOCKS)(self._load_probabilities)

    @property
    def skipped(self) -> list[str]:
        """The damaged sheets met so far, by this run or an earlier one."""
        return sorted(self._skipped)

    def buildings(self) -> BuildingLayer:
        """Starts the remaining work, which is done as the layer is written or gathered."""
        return self._run.buildings(self._results())

    def probabilities(self, box: Box) -> ProbabilityMap:
        """The saved probabilities over any box. The run must have kept them, and have ended."""
        result = ProbabilityMap.unseen(box)
        for index in meeting(self._corners, box):
            result.paste(self._saved_probabilities(self._blocks[index]))
        return result

    def write_probabilities(self, path: Path) -> None:
        """Writes the saved probabilities as a Cloud Optimized GeoTIFF."""
        run = self._run
        with (
            failing_clearly("the probability raster"),
            closing(ProbabilityWriter(path, run.scene.grid, run.extent, run.metadata)) as writer,
        ):
            for block in self._blocks:
                if (packed := self._journal.load(block).probability) is not None:
                    writer.write(*ProbabilityMap.unpack(block, packed)[:4])
            writer.finish()

    def close(self) -> None:
        self._stack.close()

    def _results(self) -> Iterator[BlockResult]:
        """Every block once, row by row: loaded if it was saved, and else predicted and saved."""
        remaining = [block for block in self._blocks if block not in self._journal]
        fresh = self._run.run(remaining, megapixels(self._earlier))
        saving = map(self._save, self._stack.enter_context(closing(fresh)))
        earlier = map(self._journal.load, self._earlier)
        for result in heapq.merge(earlier, saving, key=lambda result: result.box):
            self._skipped.update(result.skipped)
            yield result
        self._run.feedback.warn(*(f"{name} is damaged, and left a gap." for name in self.skipped))

    def _save(self, result: BlockResult) -> BlockResult:
        self._journal.save(result)
        self._workspace.keep = True
        return result

    def _load_probabilities(self, block: Box) -> ProbabilityMap:
        packed = self._journal.load(block).probability
        return ProbabilityMap.unpack(block, packed) if packed else ProbabilityMap.unseen(block)
