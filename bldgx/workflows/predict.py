"""``bldgx predict``."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from functools import reduce
from operator import or_
from pathlib import Path

from bldgx import limits
from bldgx.errors import InputError
from bldgx.feedback import Feedback
from bldgx.geo.raster import UnreadableRaster, release_files
from bldgx.inference.block import Job
from bldgx.inference.journal import Journal
from bldgx.inference.ledger import Ledger
from bldgx.inference.local import LocalRunner, Runner
from bldgx.instances.blocks import BlockResult
from bldgx.instances.footprints import Footprints
from bldgx.instances.surface import HALO, Surface
from bldgx.locations import Location, is_remote, shown, suffix
from bldgx.modelfile.store import Model, find_model, load_model
from bldgx.outputs import vector_file
from bldgx.outputs.probability import GDAL_SIDECARS, ProbabilityWriter
from bldgx.outputs.tables import check_format
from bldgx.outputs.workspace import Workspace, check_destination
from bldgx.results import Prediction
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running
from bldgx.workflows.delivery import Delivery, describe_run, output_path, resolve_thresholds
from bldgx.workflows.survey import Survey, as_list, survey


def predict(
    scenes: Location | Sequence[Location],
    output: Location | None = None,
    *,
    model: Location = DEFAULT_MODEL,
    probability: Location | None = None,
    aoi: Location | None = None,
    overwrite: bool = False,
    restart: bool = False,
    reading: Reading = Reading(),
    running: Running = Running(),
    outlining: Outlining = Outlining(),
    progress: bool = False,
) -> Prediction:
    """Find the buildings in a scene: files, folders, globs or URLs, read as one image.

    Memory holds a few blocks for each thread, whatever the scene's size. A run that is
    interrupted goes on where it stopped when called again with the same arguments.
    """
    started, feedback, scenes = time.monotonic(), Feedback(progress), as_list(scenes)
    target = output_path(output, scenes[0])
    raster_target = None if probability is None else Path(probability)
    with ExitStack() as stack:
        stack.callback(release_files)
        loaded = load_model(model)
        found = survey(scenes, loaded.card, aoi, reading, running)
        inputs = [*found.files(), find_model(model), *filter(None, [aoi])]
        _check_targets(target, raster_target, found, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        raster_space = raster_target and stack.enter_context(Workspace(raster_target))
        # Again under the lock: another run may have finished in between.
        check_destination(target, (), overwrite=overwrite)
        feedback.note(*found.notes)

        thresholds = resolve_thresholds(loaded.card.thresholds, outlining)
        footprints = Footprints(found.scene.grid, thresholds, outlining.outline)
        job = Job(found.scene, found.area, found.tiling, footprints, raster_target is not None)
        tiles = found.tiling.count(found.covered)
        runner = stack.enter_context(closing(_open_runner(loaded, running, job, tiles)))
        metadata = _describe(loaded, job, reading, running, runner)
        key = repr(
            (found.fingerprint(), metadata, runner.device, job.keep_probability, reading.skip_bad)
        )
        journal_path = workspace.folder / "journal"
        if restart:
            Journal.remove(journal_path)
        journal = Journal(journal_path, key, running.block or runner.block_size(tiles))
        stack.callback(journal.close)
        if journal.discarded:
            feedback.note(
                "The work saved for this output does not fit this run, and was discarded."
            )

        blocks = found.tiling.blocks(found.covered, journal.block_size)
        ledger = Ledger(journal, blocks, found.scene.skipped)
        resumed = ledger.share_done
        workspace.keep = True

        def deliver(results: Iterator[BlockResult]) -> Delivery:
            gaps = {"bldgx_skipped": json.dumps(ledger.skipped)} if ledger.skipped else {}
            with_height = found.scene.height is not None
            delivery = Delivery(
                workspace, footprints, {**metadata, **gaps}, with_height=with_height
            )
            delivery.write(results)
            return delivery

        known_gaps = ledger.skipped
        try:
            with closing(runner.run(job, ledger.remaining)) as fresh:
                delivery = deliver(ledger.follow(fresh, feedback))
        except UnreadableRaster:
            # Mending a local file changes its fingerprint, so the saved work would be of no use.
            workspace.keep = any(is_remote(raster.location) for raster in found.rasters)
            raise
        if ledger.skipped != known_gaps:
            # Metadata is written before the features, and the new gaps belong in it.
            delivery = deliver(ledger.saved())
        feedback.note(
            *runner.notes, *(f"{name} is damaged, and left a gap." for name in ledger.skipped)
        )
        if raster_space:
            _write_probability(raster_space.staged, found, metadata, ledger.saved())
        delivery.publish()
        if raster_space:
            raster_space.publish()
            raster_space.remove_companions(*GDAL_SIDECARS)
    return Prediction(
        output=target,
        buildings=delivery.buildings,
        area_m2=round(delivery.area, 1),
        megapixels=sum(block.area for block in blocks) / 1e6,
        seconds=time.monotonic() - started,
        warnings=feedback.notes,
        probability=raster_target,
        model=loaded.name,
        device=runner.device,
        precision=runner.precision,
        resumed=resumed,
        skipped=ledger.skipped,
    )


def _check_targets(
    target: Path, raster: Path | None, found: Survey, inputs: list[Location], *, overwrite: bool
) -> None:
    check_format(target, found.scene.grid.crs)
    check_destination(target, inputs, overwrite=overwrite)
    vector_file.check_replaceable(target)
    if raster is None:
        return
    if suffix(raster) not in (".tif", ".tiff"):
        raise InputError(f"--probability writes a GeoTIFF; end {raster} in .tif.")
    check_destination(raster, inputs, overwrite=overwrite)
    if reduce(or_, found.covered).area > limits.PROBABILITY_PIXELS:
        raise InputError(
            "The sheets span too much for one --probability raster; narrow it with --aoi."
        )


def _open_runner(model: Model, running: Running, job: Job, tiles: int) -> Runner:
    if running.scheduler is None:
        return LocalRunner(model, running, tiles)
    from bldgx.inference.cluster import ClusterRunner

    return ClusterRunner(model, running, job)


def _describe(
    model: Model, job: Job, reading: Reading, running: Running, runner: Runner
) -> dict[str, str]:
    heights = {name: getattr(reading, name) for name in ("ndsm", "dsm", "dtm")}
    settings = {
        "pixel_size": job.scene.pixel_size,
        "ground_scale": job.scene.grid.ground_scale,
        "precision": runner.precision,
        **{name: getattr(running, name) for name in ("tile", "overlap", "tta")},
        **{name: getattr(reading, name) for name in ("gsd", "bands", "height_unit")},
        **{name: Path(shown(path)).name for name, path in heights.items() if path},
    }
    return describe_run(job.footprints, settings, model=model.name, model_sha256=model.digest)


def _write_probability(
    path: Path, found: Survey, tags: dict[str, str], results: Iterator[BlockResult]
) -> None:
    extent = reduce(or_, found.covered)
    if found.area is not None:
        # With a rim of nodata, so that vectorize sees the area's border as predict did.
        extent = extent.grown(2 * HALO) & found.scene.grid.box
    with closing(ProbabilityWriter(path, found.scene.grid, extent, tags)) as writer:
        for result in results:
            if result.probability is not None:
                writer.write(*Surface.unpack(result.box, result.probability)[:4])
        writer.finish()
