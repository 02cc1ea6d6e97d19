"""``bldgx predict``."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from functools import reduce
from operator import or_
from pathlib import Path

from bldgx.core import limits
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    GDAL_SIDECARS,
    AreaSource,
    Location,
    RasterSource,
    is_location,
    shown,
    suffix,
)
from bldgx.errors import InputError
from bldgx.footprints.building_writer import (
    BuildingWriter,
    output_path,
    resolve_thresholds,
)
from bldgx.footprints.metadata import describe_run
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.stitching.blocks import BlockResult
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.inference.block import BlockJob
from bldgx.inference.journal import Journal
from bldgx.inference.local import LocalRunner, Runner
from bldgx.inference.memory import check_memory
from bldgx.inference.plan import PredictionPlan, plan_prediction
from bldgx.inference.resume import ResumeState
from bldgx.networks.model_file import Model, find_model, load_model
from bldgx.reading.rasters.finding import as_locations
from bldgx.reading.session import reading_session
from bldgx.results import Prediction
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running
from bldgx.writing import vector_file
from bldgx.writing.probability import ProbabilityWriter
from bldgx.writing.workspace import Workspace, check_destination


def predict(
    scenes: RasterSource | Sequence[RasterSource],
    output: Location | None = None,
    *,
    model: Location = DEFAULT_MODEL,
    probability: Location | None = None,
    aoi: AreaSource | None = None,
    overwrite: bool = False,
    restart: bool = False,
    reading: Reading = Reading(),
    running: Running = Running(),
    outlining: Outlining = Outlining(),
    progress: bool = False,
) -> Prediction:
    """Find the buildings in a scene.

    Memory holds a few blocks for each thread, whatever the scene's size. A run that is
    interrupted goes on where it stopped when the call is repeated.

    Args:
        scenes: Files, folders, globs, URLs, web maps or open rasterio datasets, read as one image.
        output: A vector file, whose extension names the format. By default
            ``<scene>_buildings.gpkg`` in the working folder.
        model: A shipped model's name, or a model file.
        probability: A GeoTIFF to write the probabilities to as well.
        aoi: The area to work on: polygons, or west, south, east and north in degrees.
        overwrite: Replace outputs that exist.
        restart: Discard the work of an interrupted run.
        reading: How the scene and its heights are read.
        running: How the network is run.
        outlining: How probabilities become polygons.
        progress: Show progress and warnings on standard error.

    Returns:
        The file that was written, the count and area of its buildings, and any warnings.

    Raises:
        InputError: A file or an option cannot be used, or an output exists.
        BldgxError: The work failed, as on a full disk. What was finished is kept.

    Example:
        ```python
        buildings = bldgx.predict("town.tif", "town.gpkg", model="fast").to_geodataframe()
        ```
    """
    started, feedback, sources = time.monotonic(), Feedback(progress), as_locations(scenes)
    target = output_path(output, sources[0])
    raster_target = None if probability is None else Path(probability)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        model_file = load_model(model)
        plan = plan_prediction(sources, model_file.card, aoi, reading, running)
        inputs = [*plan.files(), find_model(model), aoi]
        _check_targets(target, raster_target, plan, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        raster_space = raster_target and stack.enter_context(Workspace(raster_target))
        # Again under the lock: another run may have finished in between.
        check_destination(target, (), overwrite=overwrite)
        feedback.warn(*plan.warnings)
        for download in plan.scene.downloads:
            feedback.say(download)

        thresholds = resolve_thresholds(model_file.card.thresholds, outlining)
        vectorizer = Vectorizer(plan.scene.grid, thresholds, outlining.outline)
        job = BlockJob(plan.scene, plan.area, plan.tiling, vectorizer, raster_target is not None)
        tiles = plan.tiling.count(plan.covered)
        check_memory(model_file.card, running, tiles)
        runner = stack.enter_context(closing(_open_runner(model_file, running, job, tiles)))
        metadata = _describe(model_file, job, reading, running, runner)
        key = repr(
            (plan.fingerprint(), metadata, runner.device, job.keep_probability, reading.skip_bad)
        )
        journal_path = workspace.folder / "journal"
        if restart:
            Journal.remove(journal_path)
        journal = Journal(journal_path, key, running.block or runner.block_size(tiles))
        stack.callback(journal.close)
        if journal.discarded:
            feedback.warn(
                "The work saved for this output does not fit this run, and was discarded."
            )

        blocks = plan.tiling.blocks(plan.covered, journal.block_size)
        state = ResumeState(journal, blocks, plan.scene.skipped)
        resumed = state.share_done
        stack.callback(lambda: setattr(workspace, "keep", journal.has_work))

        heights = plan.scene.height.fields if plan.scene.height else ()

        def write(results: Iterator[BlockResult]) -> BuildingWriter:
            gaps = {"bldgx_skipped": json.dumps(state.skipped)} if state.skipped else {}
            writer = BuildingWriter(
                workspace, vectorizer, {**metadata, **gaps}, runner.workers, heights
            )
            writer.write(results)
            return writer

        known_gaps = state.skipped
        with closing(runner.run(job, state.remaining)) as fresh:
            writer = write(state.follow(fresh, feedback))
        if state.skipped != known_gaps:
            # Metadata is written before the features, and the new gaps belong in it.
            writer = write(state.saved())
        feedback.warn(
            *runner.warnings, *(f"{name} is damaged, and left a gap." for name in state.skipped)
        )
        if raster_space:
            _write_probability(raster_space.staged, plan, metadata, state.saved())
        writer.publish()
        if raster_space:
            raster_space.publish()
            raster_space.remove_companions(*GDAL_SIDECARS)
    return Prediction(
        output=target,
        buildings=writer.buildings,
        area_m2=round(writer.area, 1),
        megapixels=sum(block.area for block in blocks) / 1e6,
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
        probability=raster_target,
        model=model_file.name,
        device=runner.device,
        precision=runner.precision,
        resumed=resumed,
        skipped=state.skipped,
    )


def _check_targets(
    target: Path,
    raster: Path | None,
    plan: PredictionPlan,
    inputs: Sequence[object],
    *,
    overwrite: bool,
) -> None:
    has_height = plan.scene.height is not None
    vector_file.check_output(
        target, plan.scene.grid.crs, inputs, overwrite=overwrite, has_height=has_height
    )
    if raster is None:
        return
    if suffix(raster) not in (".tif", ".tiff"):
        raise InputError(f"--probability writes a GeoTIFF; end {raster} in .tif.")
    check_destination(raster, inputs, overwrite=overwrite)
    if reduce(or_, plan.covered).area > limits.PROBABILITY_PIXELS:
        raise InputError(
            "The sheets span too much for one --probability raster; narrow it with --aoi."
        )


def _open_runner(model: Model, running: Running, job: BlockJob, tiles: int) -> Runner:
    if running.scheduler is None:
        return LocalRunner(model, running, tiles)
    from bldgx.inference.cluster import ClusterRunner

    return ClusterRunner(model, running, job)


def _describe(
    model: Model, job: BlockJob, reading: Reading, running: Running, runner: Runner
) -> dict[str, str]:
    heights = {name: getattr(reading, name) for name in ("ndsm", "dsm", "dtm")}
    settings = {
        "pixel_size": job.scene.pixel_size,
        "ground_scale": job.scene.grid.ground_scale,
        "precision": runner.precision,
        **{name: getattr(running, name) for name in ("tile", "overlap", "tta")},
        **{name: getattr(reading, name) for name in ("gsd", "bands", "height_unit")},
        **{
            name: Path(shown(path if is_location(path) else path.name)).name
            for name, path in heights.items()
            if path
        },
    }
    return describe_run(job.vectorizer, settings, model=model.name, model_sha256=model.digest)


def _write_probability(
    path: Path, plan: PredictionPlan, tags: dict[str, str], results: Iterator[BlockResult]
) -> None:
    extent = reduce(or_, plan.covered)
    if plan.area is not None:
        # With a rim of nodata, so that vectorize sees the area's border as predict did.
        extent = extent.grown(2 * HALO) & plan.scene.grid.box
    with closing(ProbabilityWriter(path, plan.scene.grid, extent, tags)) as writer:
        for result in results:
            if result.probability is not None:
                writer.write(*ProbabilityMap.unpack(result.box, result.probability)[:4])
        writer.finish()
