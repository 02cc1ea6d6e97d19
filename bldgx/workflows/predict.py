"""``bldgx predict``."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from bldgx.core import limits
from bldgx.core.account import GuideKind
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    GDAL_SIDECARS,
    AreaSource,
    CardSource,
    Location,
    ModelSource,
    RasterSource,
    VectorSource,
    suffix,
)
from bldgx.errors import InputError
from bldgx.footprints.guides.source import GuideSource
from bldgx.inference.run import PreparedRun
from bldgx.inference.saved_run import SavedRun
from bldgx.networks.opening import open_model
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.session import reading_session
from bldgx.results import Prediction
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running
from bldgx.writing import vector_file
from bldgx.writing.workspace import Workspace, check_destination


def predict(
    scenes: RasterSource | Sequence[RasterSource],
    output: Location | None = None,
    *,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    probability: Location | None = None,
    aoi: AreaSource | None = None,
    guide: VectorSource | None = None,
    guide_is: GuideKind | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    id_field: str | None = None,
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
        scenes: Files, folders, globs, URLs, web maps, open rasterio datasets or
            ``(array, transform, crs)``, read as one image.
        output: A vector file, whose extension names the format. By default
            ``<scene>_buildings.gpkg`` in the working folder.
        model: A shipped model's name, a model file, an ONNX file, a torch module or a function.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        probability: A GeoTIFF to write the probabilities to as well.
        aoi: The area to work on: polygons, or west, south, east and north in degrees.
        guide: Dots, addresses, parcels or rough footprints that say where buildings end.
        guide_is: Which of those it is, instead of a guess.
        layer: The guide's layer, in a file that has several.
        where: An OGR SQL condition that chooses among the guide's features.
        encoding: The code page of the guide's text, if that is not UTF-8.
        id_field: The guide's field that gives each building its ``guide_id``.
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
    started, feedback = time.monotonic(), Feedback(progress)
    raster = None if probability is None else Path(probability)
    guiding = GuideSource.of(guide, guide_is, layer, where, encoding, id_field)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        sources = as_locations(scenes)
        target = vector_file.output_path(output, sources[0])
        run = PreparedRun(
            sources,
            open_model(model, model_card, running),
            feedback,
            aoi=aoi,
            reading=reading,
            running=running,
            outlining=outlining,
            keep_probability=raster is not None,
        )
        stack.enter_context(closing(run))
        _check_targets(target, raster, run, [aoi, guide], overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        raster_space = raster and stack.enter_context(Workspace(raster))
        # Check again under the lock, since another run may have finished in between.
        check_destination(target, (), overwrite=overwrite)

        # The run's threads must stop before its workspace goes.
        stack.callback(run.close)
        if guiding:
            run.follow(guiding, feedback)
        saved = stack.enter_context(closing(SavedRun(run, workspace, "journal", restart=restart)))
        buildings = saved.buildings()
        buildings.write(workspace)
        if raster_space:
            saved.write_probabilities(raster_space.staged, buildings)

        buildings.publish(workspace)
        if raster_space:
            raster_space.publish()
            raster_space.remove_companions(*GDAL_SIDECARS)
    if not buildings.count:
        feedback.warn(*run.model.hints_for_nothing_found)
    input_pixels_in_one = abs(
        run.scene.grid.transform.determinant / run.scene.native.transform.determinant
    )
    return Prediction(
        output=target,
        buildings=buildings.count,
        area_m2=round(buildings.area, 1),
        area_km2=round(buildings.seen_m2 / 1e6, 6),
        megapixels=round(buildings.seen_pixels * input_pixels_in_one / 1e6, 6),
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
        probability=raster,
        model=run.model.name,
        device=run.runner.device,
        precision=run.runner.precision,
        resumed=saved.resumed,
        skipped=saved.skipped,
        too_low=buildings.too_low,
        flat=buildings.flat,
        pixel_size_m=run.scene.pixel_size,
        tiles_run=buildings.tiles_run,
        tiles_skipped=buildings.tiles_skipped,
    )


def _check_targets(
    target: Path, raster: Path | None, run: PreparedRun, vectors: list[object], *, overwrite: bool
) -> None:
    inputs, scene = [*run.plan.files(), *run.model.files, *vectors], run.scene
    vector_file.check_output(
        target, scene.grid.crs, inputs, overwrite=overwrite, has_height=scene.height is not None
    )
    if raster is None:
        return
    if suffix(raster) not in (".tif", ".tiff"):
        raise InputError(f"--probability writes a GeoTIFF; end {raster} in .tif.")
    check_destination(raster, inputs, overwrite=overwrite)
    if run.extent.area > limits.PROBABILITY_PIXELS:
        raise InputError(
            "The sheets span too much for one --probability raster; narrow it with --aoi."
        )
