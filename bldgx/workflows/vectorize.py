"""``bldgx vectorize``."""

import time
from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

from bldgx.core import limits
from bldgx.core.box import Box
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, RasterSource
from bldgx.core.machine import usable_cores
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.footprints.building_writer import (
    BuildingWriter,
    output_path,
    resolve_thresholds,
)
from bldgx.footprints.metadata import describe_run, stored_settings
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult, vectorize_block
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.networks.card import Thresholds
from bldgx.reading.placement import native_grid
from bldgx.reading.rasters.finding import as_locations, one_raster
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.session import reading_session
from bldgx.results import Vectorized
from bldgx.settings import Outlining, Reading
from bldgx.writing import vector_file
from bldgx.writing.workspace import Workspace, check_destination

_BLOCK = 2048
# A smaller raster is finished before worker processes have started.
_PIXELS_FOR_A_WORKER = 12e6
_HA_UNET_THRESHOLDS = Thresholds(low=0.5, high=0.9, marker_area=0, min_area=0)


def vectorize(
    probability: RasterSource,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    outlining: Outlining = Outlining(),
    gsd: float | None = None,
    crs: str | None = None,
    progress: bool = False,
) -> Vectorized:
    """Turn a probability raster or a mask into buildings.

    Memory holds a few blocks for each core. A large raster is outlined in worker processes.

    Args:
        probability: What ``predict`` wrote, another model's probabilities, or a mask.
        output: A vector file. By default ``<probability>_buildings.gpkg`` in the working folder.
        overwrite: Replace an output that exists.
        outlining: How probabilities become polygons.
        gsd: The ground size of a pixel in metres, instead of the file's.
        crs: The CRS, instead of the file's.
        progress: Show progress and warnings on standard error.

    Returns:
        The file that was written, the count and area of its buildings, and any warnings.

    Raises:
        InputError: The raster is unreadable or is no mask, or the output exists.

    Example:
        ```python
        bldgx.vectorize("seen.tif", outlining=bldgx.Outlining(low=0.4))
        ```
    """
    started, feedback = time.monotonic(), Feedback(progress)
    (location,) = as_locations(probability)
    reading, target = Reading(gsd=gsd, crs=crs), output_path(output, location)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        raster = Raster(one_raster(location), reading.crs)
        grid, warnings = native_grid([Mosaic([raster])], reading.gsd, USUAL_PIXEL_SIZE)
        stored = stored_settings(raster)
        if stored is not None and gsd is None and crs is None:
            grid, warnings = replace(grid, ground_scale=stored.ground_scale), []
        vector_file.check_output(target, grid.crs, [location, *raster.files], overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        check_destination(target, (), overwrite=overwrite)
        source = Mask(raster, graded=True)
        feedback.warn(*warnings, *source.warnings)
        usual = _HA_UNET_THRESHOLDS
        if source.has_edge:
            usual = (
                stored.thresholds if stored else replace(usual, marker_area=Thresholds.marker_area)
            )
        elif outlining.edge is not None:
            feedback.warn(f"{raster.name} has no edge band, so --edge changes nothing.")
        vectorizer = Vectorizer(grid, resolve_thresholds(usual, outlining), outlining.outline)
        origin = {
            k: raster.tags[f"bldgx_{k}"]
            for k in ("model", "model_sha256")
            if f"bldgx_{k}" in raster.tags
        }
        count = min(usable_cores(), limits.WORKERS, int(grid.box.area / _PIXELS_FOR_A_WORKER))
        workers = stack.enter_context(closing(Workers(count if count > 1 else 0)))
        writer = BuildingWriter(
            workspace, vectorizer, describe_run(vectorizer, {}, **origin), workers
        )
        with closing(_results(source, vectorizer, workers, feedback)) as results:
            writer.write(results)
        writer.publish()
    return Vectorized(
        output=target,
        buildings=writer.buildings,
        area_m2=round(writer.area, 1),
        megapixels=grid.box.area / 1e6,
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
    )


def _results(
    source: Mask, vectorizer: Vectorizer, workers: Workers, feedback: Feedback
) -> Generator[BlockResult, None, None]:
    extent = vectorizer.grid.box

    def run(block: Box) -> BlockResult:
        around = block.grown(HALO) & extent
        return workers.call(
            vectorize_block,
            ProbabilityMap(around, *source.probabilities(around)),
            block,
            vectorizer,
        )

    tasks = (partial(run, block) for block in extent.pieces(_BLOCK))
    with (
        closing(
            on_threads(tasks, workers.count + 1 if workers.count else min(usable_cores(), 2))
        ) as results,
        feedback.bar("vectorizing", extent.area / 1e6, "Mpx") as bar,
    ):
        for result in results:
            bar.update(min(result.box.area / 1e6, extent.area / 1e6 - bar.n))
            yield result
