"""A scene, a model and an engine, opened once and shared by every command that predicts."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, lru_cache, partial, reduce
from operator import or_

import numpy as np

from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.core.locations import AreaSource, Location, is_location
from bldgx.core.privacy import file_name
from bldgx.core.threads import on_threads
from bldgx.errors import InputError
from bldgx.footprints.building_layer import BuildingLayer
from bldgx.footprints.guides.fitting import Readable, guided
from bldgx.footprints.metadata import describe_run
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.block import BlockJob
from bldgx.inference.local import LocalRunner, Runner
from bldgx.inference.plan import check_memory, plan_prediction
from bldgx.inference.tiling import Index, Strip
from bldgx.networks.opening import AnyModel
from bldgx.reading.sheet_index import SheetIndex
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Outlining, Reading, Running

_CACHED_TILES = 64
_MOST_READY_TILES = 100
_WHOLLY_SEEN, _BARELY_SEEN = 0.98, 0.02


class PreparedRun:
    """Opening reads headers and samples, and refuses what cannot work; no network runs yet.

    Use it within a reading session, and close it to let go of its engine and workers.
    """

    def __init__(
        self,
        scenes: Sequence[Location],
        model: AnyModel,
        feedback: Feedback,
        *,
        aoi: AreaSource | Polygons | None = None,
        reading: Reading = Reading(),
        running: Running = Running(),
        outlining: Outlining = Outlining(),
        keep_probability: bool = False,
        role: str = "scene",
    ) -> None:
        """With ``keep_probability``, each block's result also holds its probabilities.

        ``role`` is the scene's name in the account of the inputs.
        """
        self.model, self.feedback, self.reading, self.running = model, feedback, reading, running
        self.plan = plan = plan_prediction(scenes, model, aoi, reading, running)
        self.scene, self._role, self._min_height = plan.scene, role, outlining.min_height
        if outlining.min_height is not None and plan.scene.height is None:
            raise InputError("--min-height needs heights; give --ndsm or --dsm.")
        self._tiles, self._stack = plan.tiling.count(plan.covered), ExitStack()
        check_memory(model, running, self._tiles)
        thresholds = model.thresholds_under(outlining)
        self.vectorizer = Vectorizer(
            plan.scene.grid, thresholds, outlining.outline or "regular", model.calibration
        )
        self.job = BlockJob(plan.scene, plan.area, plan.tiling, self.vectorizer, keep_probability)
        self._tile = lru_cache(_CACHED_TILES)(self._run_tile)

    @property
    def extent(self) -> Box:
        """The part of the scene's grid that the run covers."""
        extent = reduce(or_, self.plan.covered)
        # A rim of missing pixels lets `vectorize` see the area's border as the run did.
        return extent if self.plan.area is None else extent.grown(2 * HALO) & self.scene.grid.box

    @cached_property
    def runner(self) -> Runner:
        """The threads or the cluster that run the network, started on first use."""
        self.feedback.warn(*self.plan.warnings)
        for download in self.scene.downloads:
            self.feedback.say(download)
        if self.running.scheduler is None:
            runner: Runner = LocalRunner(self.model, self.running, self._tiles)
        else:
            from bldgx.inference.cluster import ClusterRunner

            runner = ClusterRunner(self.model, self.running, self.job, self._tiles)
        return self._stack.enter_context(closing(runner))

    @property
    def block_size(self) -> int:
        """The side of the unit of work, in tiles."""
        return self.running.block or self.runner.block_size(self._tiles)

    @property
    def metadata(self) -> dict[str, str]:
        """What an output says of this run."""
        heights = {name: getattr(self.reading, name) for name in ("ndsm", "dsm", "dtm")}
        settings = {
            "pixel_size": self.scene.pixel_size,
            "ground_scale": self.scene.grid.ground_scale,
            "precision": self.runner.precision,
            "tile": self.plan.tiling.tile,
            **{name: getattr(self.running, name) for name in ("overlap", "tta")},
            **{name: getattr(self.reading, name) for name in ("gsd", "bands", "height_unit")},
            **{name: _short_name(source) for name, source in heights.items() if source},
            **self.model.settings,
        }
        model = self.model
        return describe_run(self.vectorizer, settings, model=model.name, model_sha256=model.digest)

    def probabilities(self, box: Box) -> ProbabilityMap:
        """The probabilities that a whole run would give over any box of the scene's grid.

        Only the tiles under the box are run, and the latest results are kept for the next call.
        """
        return self._blended(box, self._tile)

    def follow(self, source: Readable, feedback: Feedback) -> None:
        """Fit the guide to a sample of the scene, and use it from now on.

        The tiles of the sample are kept, so that a small scene is not run twice.
        """
        ready: dict[Index, Strip] = {}

        def tile(index: Index) -> Strip | None:
            strip = ready.get(index) or self._run_tile(index)
            if strip and len(ready) < _MOST_READY_TILES:
                ready[index] = strip
            return strip

        sample = partial(self._blended, tile=tile)
        self.vectorizer = guided(self.vectorizer, source, self.extent, sample, feedback)
        self.job = replace(self.job, vectorizer=self.vectorizer, ready=ready)

    def run(self, blocks: Sequence[Box], done: float = 0) -> Generator[BlockResult, None, None]:
        """Predicts and outlines the blocks. Progress counts on from ``done`` megapixels."""
        total = done + megapixels(blocks)
        with (
            closing(self.runner.run(self.job, blocks)) as results,
            self.feedback.bar("predicting", total, "Mpx", done) as bar,
        ):
            for result in results:
                bar.update(min(megapixels([result.box]), total - bar.n))
                yield result
                self.feedback.warn(*(f"{n} is damaged, and left a gap." for n in result.skipped))
        self.feedback.warn(*self.runner.warnings)

    def buildings(self, results: Iterable[BlockResult] | None = None) -> BuildingLayer:
        """The layer that the results make: by default those of a new run, which saves nothing."""
        if results is None:
            blocks = self.plan.tiling.blocks(self.plan.covered, self.block_size)
            results = self._stack.enter_context(closing(self.run(blocks)))
        heights = self.scene.height.fields if self.scene.height else ()
        sheets = SheetIndex(self.scene, self.reading.date) if self._role == "scene" else None
        self.feedback.warn(*sheets.warnings if sheets else ())
        return BuildingLayer(
            self._accounted(results),
            self.extent,
            self.vectorizer,
            self.runner.workers,
            self.metadata,
            heights,
            self.feedback,
            sheets,
            self._min_height,
        )

    def close(self) -> None:
        self._stack.close()
        self._tile.cache_clear()

    def _accounted(self, results: Iterable[BlockResult]) -> Iterator[BlockResult]:
        """Passes the results on, and at their end says how much of the area had imagery."""
        seen, asked = 0, self.plan.asked
        for result in results:
            seen += result.seen
            yield result
        share = min(seen / max(self.plan.wanted_pixels, 1), 1)
        self.feedback.account(*self.scene.accounts(self._role, share))
        if asked is not None:
            self.feedback.account(asked.account("aoi"))
        # Without an area of interest, a collar of nodata around the imagery is nothing unusual.
        if share < (_WHOLLY_SEEN if asked is not None else _BARELY_SEEN):
            self.feedback.warn(
                f"{1 - share:.0%} of the area has no imagery in {self.scene.name}, so buildings "
                "there are missing."
            )

    def _blended(self, box: Box, tile: Callable[[Index], Strip | None]) -> ProbabilityMap:
        result, inside = ProbabilityMap.unseen(box), box & self.scene.grid.box
        if inside.area and (patch := self.scene.read(inside)) is not None:
            indices, threads = self.plan.tiling.covering(inside), self.runner.threads
            tiles = zip(
                indices, on_threads((partial(tile, i) for i in indices), threads), strict=True
            )
            strips = {index: strip for index, strip in tiles if strip is not None}
            found = self.job.assemble(strips, patch, inside, inside)
            result = result._replace(
                height=None if found.height is None else np.full(box.shape, np.nan, np.float32),
                ground=None if found.ground is None else np.full(box.shape, np.nan, np.float32),
            )
            result.paste(found)
        return result

    def _run_tile(self, index: Index) -> Strip | None:
        return self.runner.run_tile(self.job, index)


def megapixels(blocks: Iterable[Box]) -> float:
    return sum(block.area for block in blocks) / 1e6


def _short_name(source: object) -> str:
    return file_name(str(source if is_location(source) else getattr(source, "name", "array")))
