"""A probability raster, a mask or a point cloud, opened once and ready to become buildings."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

from bldgx.core import limits
from bldgx.core.account import Kind
from bldgx.core.box import Box
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location
from bldgx.core.machine import usable_cores
from bldgx.core.privacy import file_name
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.errors import InputError
from bldgx.footprints.building_layer import BuildingLayer
from bldgx.footprints.guides.fitting import Readable, guided
from bldgx.footprints.metadata import describe_run, stored_settings
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.seen_area import EXAMINED_KEY, entries
from bldgx.footprints.stitching.blocks import BlockResult, vectorize_block
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.networks.card import WITHOUT_EDGE, Thresholds
from bldgx.reading.clouds.cloud import Cloud
from bldgx.reading.height.above_ground import Height
from bldgx.reading.placement import native_grid
from bldgx.reading.rasters.finding import one_raster
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Outlining, Reading

_BLOCK = 2048
# A dormer or a stair tower is too small to be a building of its own.
_FOR_A_CLOUD = Thresholds(marker_area=12)
# A smaller raster is finished before worker processes have started.
_PIXELS_FOR_A_WORKER = 12e6


class MaskRun:
    """Opening reads the header and a few samples. Close it to end its worker processes."""

    def __init__(
        self,
        location: Location,
        reading: Reading,
        outlining: Outlining,
        feedback: Feedback,
        selection: Selection,
        *,
        role: str,
        kind: Kind | None = None,
        beside: Callable[[], Polygons] | None = None,
    ) -> None:
        """``kind`` overrules the guess of whether the raster is a mask or probabilities.

        ``beside`` gives another input, whose CRS a point cloud takes if it has none.
        """
        self._feedback, self._stack, self._min_height = feedback, ExitStack(), outlining.min_height
        cloud = Cloud.open(location, reading, feedback, beside=beside)
        self.is_cloud = cloud is not None
        if outlining.min_height is not None and (cloud is None or cloud.rasters.is_only_roofs):
            raise InputError("--min-height needs heights, which this input lacks.")
        self.raster = raster = cloud.roofs if cloud else Raster(one_raster(location), reading.crs)
        self.grid, warnings = native_grid([Mosaic([raster])], reading.gsd, USUAL_PIXEL_SIZE)
        stored = None if cloud else stored_settings(raster)
        if stored is not None and reading.gsd is None and reading.crs is None:
            self.grid, warnings = replace(self.grid, ground_scale=stored.ground_scale), []
        self._mask = Mask(raster, selection, graded=True, kind=kind)
        feedback.account(
            cloud.account("cloud" if role == "raster" else role)
            if cloud
            else self._mask.account(role)
        )
        if cloud and warnings:
            warnings = [
                f"{cloud.name} has no CRS, so outputs have none (--crs), and its "
                f" unit is taken as the metre."
            ]
        feedback.warn(*warnings, *self._mask.warnings)
        usual, self._height = WITHOUT_EDGE, None
        if cloud:
            usual, place = _FOR_A_CLOUD, (self.grid, self.grid, [self.grid.box])
            if cloud.rasters.is_only_roofs:
                feedback.warn(f"{cloud.name} holds only roofs, so they get no heights.")
            else:
                self._height = Height(Reading(dsm=location), *place, cloud)
        elif self._mask.has_edge:
            usual = (
                stored.thresholds if stored else replace(usual, marker_area=Thresholds.marker_area)
            )
        elif outlining.edge is not None:
            feedback.warn(f"{raster.name} has no edge band, so --edge changes nothing.")
        calibration = stored.calibration if stored and self._mask.has_edge else None
        outline = outlining.outline or (stored.outline if stored else "regular")
        self._vectorizer = Vectorizer(
            self.grid, usual.overridden(outlining), outline, calibration, is_sharp=self.is_cloud
        )

    @property
    def has_heights(self) -> bool:
        return self._height is not None

    @property
    def kind(self) -> str:
        """What the raster is taken for, in words."""
        if self.is_cloud:
            return "a point cloud"
        return "probabilities" if self._mask.is_graded else "a mask"

    @property
    def is_plain(self) -> bool:
        """Whether it can hardly be anything else: our own output, or one band of a mask."""
        is_simple = self.raster.count == 1 and not self._mask.is_graded
        return is_simple or "bldgx_format" in self.raster.tags

    def probabilities(self, box: Box) -> ProbabilityMap:
        """The probabilities over a box that lies within ``grid``."""
        return ProbabilityMap(box, *self._mask.probabilities(box))

    def follow(self, source: Readable, feedback: Feedback) -> None:
        """Fit the guide to a sample of the raster, and use it from now on."""
        self._vectorizer = guided(
            self._vectorizer, source, self.grid.box, self.probabilities, feedback
        )

    def buildings(self) -> BuildingLayer:
        """Starts outlining. The work is done as the layer is written or gathered."""
        count = min(usable_cores(), limits.WORKERS, int(self.grid.box.area / _PIXELS_FOR_A_WORKER))
        workers = self._stack.enter_context(closing(Workers(count if count > 1 else 0)))
        blocks = self._stack.enter_context(closing(self._blocks(workers)))
        tags, keys = self.raster.tags, ("model", "model_sha256")
        origin = {key: file_name(tags[f"bldgx_{key}"]) for key in keys if f"bldgx_{key}" in tags}
        metadata = describe_run(self._vectorizer, {}, **origin) | entries(tags, EXAMINED_KEY)
        heights = self._height.fields if self._height else ()
        return BuildingLayer(
            blocks,
            self.grid.box,
            self._vectorizer,
            workers,
            metadata,
            heights,
            self._feedback,
            None,
            self._min_height,
        )

    def close(self) -> None:
        self._stack.close()

    def _blocks(self, workers: Workers) -> Generator[BlockResult, None, None]:
        extent = self.grid.box

        def run(block: Box) -> BlockResult:
            around = self.probabilities(block.grown(HALO) & extent)
            if self._height is not None and around.building.any():
                above, ground = self._height.read(around.box)
                around = around._replace(height=above, ground=ground)
            return workers.call(vectorize_block, around, block, self._vectorizer.near(block))

        tasks = (partial(run, block) for block in extent.pieces(_BLOCK))
        threads = workers.count + 1 if workers.count else min(usable_cores(), 2)
        with (
            closing(on_threads(tasks, threads)) as results,
            self._feedback.bar("vectorizing", extent.area / 1e6, "Mpx") as bar,
        ):
            for result in results:
                bar.update(min(result.box.area / 1e6, extent.area / 1e6 - bar.n))
                yield result
