"""A scene, a model and an engine, opened once and shared by every command that predicts."""

import time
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
from bldgx.core.text import duration, km2
from bldgx.core.threads import on_threads
from bldgx.errors import InputError
from bldgx.footprints.building_layer import BuildingLayer
from bldgx.footprints.guides.fitting import Readable, guided
from bldgx.footprints.metadata import describe_run
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.block import BlockJob
from bldgx.inference.choosing import Choice, choose_device
from bldgx.inference.local import LocalRunner, Runner
from bldgx.inference.plan import PredictionPlan, check_memory, lay_tiles, plan_prediction
from bldgx.inference.sampling import (
    ROUND,
    SampleTile,
    has_small_houses,
    is_mostly_open,
    lets_houses_choose,
    rounds,
    seconds_for_a_tile,
    spread,
)
from bldgx.inference.screening import Screen
from bldgx.inference.tiling import Index, Strip
from bldgx.networks.opening import AnyModel
from bldgx.reading.sheet_index import SheetIndex
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Outlining, Reading, Running

_CACHED_TILES = 64
_MOST_READY_TILES = 100
_FEWEST_SCREENED = 48  # tiles
# The screen must save more than the noise of its sample.
_MOST_PASSES = 0.85
_STARTING_SECONDS = 1.5
_WHOLLY_SEEN, _BARELY_SEEN = 0.98, 0.02


class PreparedRun:
    """Opening refuses what cannot work. On fine imagery, it runs a few tiles to choose a grid.

    Use it within a reading session, and close it to let go of its engine and workers.
    """

    vectorizer: Vectorizer
    job: BlockJob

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
        runner: Runner | None = None,
    ) -> None:
        """With ``keep_probability``, each block's result also holds its probabilities.

        ``role`` is the scene's name in the account of the inputs. A ``runner`` of the same model
        saves starting another.
        """
        self.model, self.feedback, self.reading, self.running = model, feedback, reading, running
        began = time.perf_counter()
        plan = plan_prediction(scenes, model, aoi, reading, running, feedback)
        if outlining.min_height is not None and plan.scene.height is None:
            raise InputError("--min-height needs heights; give --ndsm or --dsm.")
        check_memory(model, running, plan.tiles)
        self._role, self._outlining, self._keeps = role, outlining, keep_probability
        self._stack, self._runner, self._is_lent = ExitStack(), runner, runner is not None
        # If the houses chose the pixel size, this says whether they are "small" or "large".
        self.houses: str | None = None
        self._lay(plan)
        if running.pixel_size is None and lets_houses_choose(model, plan.scene.pixel_size):
            with ExitStack() as on_failure:
                on_failure.callback(self.close)
                self._choose_grid(plan)
                on_failure.pop_all()
        self._opening_seconds = time.perf_counter() - began

    @property
    def extent(self) -> Box:
        """The part of the scene's grid that the run covers."""
        extent = reduce(or_, self.plan.covered)
        # A rim of missing pixels lets `vectorize` see the area's border as the run did.
        return extent if self.plan.area is None else extent.grown(2 * HALO) & self.scene.grid.box

    @property
    def runner(self) -> Runner:
        """The threads or the cluster that run the network, started on first use."""
        if self._runner is None:
            self.feedback.warn(*self.plan.warnings)
            for download in self.scene.downloads:
                self.feedback.say(download)
            if self.running.scheduler is None:
                runner: Runner = LocalRunner(self.model, self.running, self._tiles)
            else:
                from bldgx.inference.cluster import ClusterRunner

                runner = ClusterRunner(self.model, self.running, self.job, self._tiles)
            self._runner = self._stack.enter_context(closing(runner))
        return self._runner

    @cached_property
    def screen(self) -> Screen | None:
        """The coarse pass of a whole run, if a sample shows enough open land to pay for it."""
        screen = Screen.of(self.model, self.plan.tiling, self.scene.pixel_size)
        may_pay = not self.running.every_tile and self._tiles >= _FEWEST_SCREENED
        if screen is None or not (may_pay and is_mostly_open(self._sample())):
            return None
        self._try_out(screen)
        return screen if screen.passes < _MOST_PASSES else None

    def resume(self, *, is_screened: bool) -> None:
        """Go on as the interrupted run had decided, without taking its sample again."""
        screen = Screen.of(self.model, self.plan.tiling, self.scene.pixel_size)
        self.screen = screen if is_screened else None

    @property
    def block_size(self) -> int:
        """The side of the unit of work, in tiles. It holds whole cells of the screen."""
        side = self.screen.side if self.screen else 1
        return self.running.block or side * max(
            round(self.runner.block_size(self._tiles) / side), 1
        )

    def estimate_seconds(self) -> float:
        """The time of a whole run on this computer, from that of a sample."""
        for _ in self._sample():
            if sum(tile.strip is not None for tile in self._sampled.values()) >= ROUND:
                break
        if self.screen and not self.screen.known:
            self._try_out(self.screen)
        # The sample has run tiles that the screen then leaves out.
        passes = self.screen.passes + len(self._sampled) / self._tiles if self.screen else 1
        box = self.plan.tiling.box(self.plan.tiling.covering(self.plan.covered[0])[0])
        began = time.perf_counter()
        self.scene.read(box)
        reading = time.perf_counter() - began
        network = self.device.tile_seconds
        sample, threads = list(self._sampled.values()), self.runner.threads
        each = seconds_for_a_tile(sample, self.vectorizer, passes, threads, reading, network)
        return _STARTING_SECONDS + self._opening_seconds + each * self._tiles

    @property
    def device(self) -> Choice:
        """Where the network runs, and what was found of the GPUs."""
        return choose_device(self.model, self.running, self._tiles)

    @property
    def metadata(self) -> dict[str, str]:
        """What an output says of this run."""
        heights = {name: getattr(self.reading, name) for name in ("ndsm", "dsm", "dtm")}
        settings = {
            "pixel_size": self.scene.pixel_size,
            "ground_scale": self.scene.grid.ground_scale,
            "precision": self.runner.precision,
            "tile": self.plan.tiling.tile,
            **{name: getattr(self.running, name) for name in ("overlap", "tta", "every_tile")},
            **{name: getattr(self.reading, name) for name in ("gsd", "bands", "height_unit")},
            **{name: _short_name(source) for name, source in heights.items() if source},
            **self.model.settings,
        }
        model = self.model
        return describe_run(self.vectorizer, settings, model=model.name, model_sha256=model.digest)

    def probabilities(self, box: Box) -> ProbabilityMap:
        """The probabilities that a run of every tile would give over any box of the scene's grid.

        Only the tiles under the box are run, and the latest results are kept for the next call.
        """
        return self._blended(box, self._tile)

    def follow(self, source: Readable, feedback: Feedback) -> None:
        """Fit the guide to a sample of the scene, and use it from now on.

        The tiles of the sample are kept, so that a small scene is not run twice.
        """
        sample = partial(self._blended, tile=self._kept_tile)
        self.vectorizer = guided(self.vectorizer, source, self.extent, sample, feedback)
        self.job = replace(self.job, vectorizer=self.vectorizer)

    def run(self, blocks: Sequence[Box], done: float = 0) -> Generator[BlockResult, None, None]:
        """Predicts and outlines the blocks. Progress counts on from ``done`` megapixels."""
        total, self.job = done + megapixels(blocks), replace(self.job, screen=self.screen)
        if self.feedback.is_shown:
            self.feedback.say(self._in_words(1 - done / total))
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
            self._outlining.min_height,
        )

    def close(self) -> None:
        self._stack.close()
        # The cache refers back to the run, which would keep the model until garbage collection.
        vars(self).pop("_tile", None)

    def _lay(self, plan: PredictionPlan) -> None:
        model, outline = self.model, self._outlining.outline or "regular"
        self.plan, self.scene, self._tiles = plan, plan.scene, plan.tiles
        thresholds = model.thresholds_under(self._outlining)
        self.vectorizer = Vectorizer(plan.scene.grid, thresholds, outline, model.calibration)
        self.job = BlockJob(plan.scene, plan.area, plan.tiling, self.vectorizer, self._keeps)
        self._sampled: dict[Index, SampleTile] = {}

    def _choose_grid(self, fine: PredictionPlan) -> None:
        """Keep the fine grid only for small houses, whatever the area, heights and settings."""
        model, running, size = self.model, self.running, self.model.card.pixel_size
        colours = fine.scene.at(size, with_heights=False)
        self._lay(lay_tiles(colours, fine.asked, model, running, fine.warnings))
        tiling, job = self.plan.tiling, replace(self.job, area=None)
        covered = self.plan.covered if colours.web_maps else colours.layer.boxes
        plain, taken = replace(running, tta=False, scheduler=None), dict[Index, SampleTile]()
        with ExitStack() as stack:
            runner = (
                self.runner
                if running == plain
                else stack.enter_context(closing(LocalRunner(model, plain, ROUND)))
            )
            sample = rounds(
                spread(tiling, covered), partial(_run_tile, runner, job), runner.threads, taken
            )
            vectorizer = Vectorizer(colours.grid, model.thresholds_under(Outlining()), "raw")
            is_small = has_small_houses(sample, vectorizer, tiling.count(covered))
        self.houses = "small" if is_small else "large"
        if is_small:
            # The threads and the device suit a number of tiles, which is now larger.
            if not self._is_lent:
                self._stack.close()
                self._runner = None
            self._lay(fine)
        elif fine.scene.height:
            self._lay(replace(self.plan, scene=fine.scene.at(size)))
        elif running == plain:
            self.job.ready.update({i: tile.strip for i, tile in taken.items() if tile.strip})
            self._sampled = {i: tile for i, tile in taken.items() if self.job.is_wanted(i)}

    def _sample(self) -> Iterator[list[SampleTile]]:
        indices = spread(self.plan.tiling, self.plan.covered)
        return rounds(indices, self._kept_tile, self.runner.threads, self._sampled)

    def _try_out(self, screen: Screen) -> None:
        """Screen the cells of the tiles that have been sampled."""
        seen = (tile.place for tile in self._sampled.values() if tile.strip is not None)
        cells = list(dict.fromkeys(map(screen.cell_of, seen)))
        works = (partial(BlockJob.screen_cell, screen=screen, cell=cell) for cell in cells)
        tasks = (partial(self.runner.call, self.job, work) for work in works)
        screen.known.update(zip(cells, on_threads(tasks, self.runner.threads), strict=True))

    def _in_words(self, share_left: float) -> str:
        words = f"up to {km2(self.plan.area_km2)} at {self.scene.pixel_size:g} m a pixel"
        words += f", as the houses are {self.houses}" * bool(self.houses)
        words += ", skipping open land" * bool(self.screen)
        if self._tiles > ROUND and self.running.scheduler is None:
            words += f"; about {duration(share_left * self.estimate_seconds())}"
        return f"{self.scene.name}: {words}"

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

    @cached_property
    def _tile(self) -> Callable[[Index], Strip | None]:
        return lru_cache(_CACHED_TILES)(self._run_tile)

    def _run_tile(self, index: Index) -> Strip | None:
        return self.job.ready.get(index) or _run_tile(self.runner, self.job, index)

    def _kept_tile(self, index: Index) -> Strip | None:
        """Run a tile, and keep it for the block that will need it."""
        if (strip := self._run_tile(index)) and len(self.job.ready) < _MOST_READY_TILES:
            self.job.ready[index] = strip
        return strip


def _run_tile(runner: Runner, job: BlockJob, index: Index) -> Strip | None:
    return runner.call(job, partial(BlockJob.run_tile, index=index))


def megapixels(blocks: Iterable[Box]) -> float:
    return sum(block.area for block in blocks) / 1e6


def _short_name(source: object) -> str:
    return file_name(str(source if is_location(source) else getattr(source, "name", "array")))
