"""``bldgx vectorize``."""

import time
from contextlib import ExitStack, closing

from bldgx.core.account import GuideKind
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, RasterSource, VectorSource
from bldgx.footprints.guides.source import GuideSource
from bldgx.footprints.mask_run import MaskRun
from bldgx.reading.clouds.files import find_clouds
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.results import Vectorized
from bldgx.settings import HeightUnit, Outlining, Reading
from bldgx.writing import vector_file
from bldgx.writing.workspace import Workspace, check_destination


def vectorize(
    probability: RasterSource,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    outlining: Outlining = Outlining(),
    gsd: float | None = None,
    crs: str | None = None,
    height_unit: HeightUnit | None = None,
    mask_value: MaskValue | None = None,
    guide: VectorSource | None = None,
    guide_is: GuideKind | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    id_field: str | None = None,
    progress: bool = False,
) -> Vectorized:
    """Turn a probability raster, a mask or a classified point cloud into buildings.

    Memory holds a few blocks for each core. A large raster is outlined in worker processes.

    Args:
        probability: What ``predict`` wrote, another model's probabilities, a mask, or a LAS or
            LAZ file or a folder of them.
        output: A vector file. By default ``<probability>_buildings.gpkg`` in the working folder.
        overwrite: Replace an output that exists.
        outlining: How probabilities become polygons.
        gsd: The ground size of a pixel in metres, instead of the file's.
        crs: The CRS, instead of the file's.
        height_unit: The unit of a point cloud's elevations, instead of its header's.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        guide: Dots, addresses, parcels or rough footprints that say where buildings end.
        guide_is: Which of those it is, instead of a guess.
        layer: The guide's layer, in a file that has several.
        where: An OGR SQL condition that chooses among the guide's features.
        encoding: The code page of the guide's text, if that is not UTF-8.
        id_field: The guide's field that gives each building its ``guide_id``.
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
    guiding = GuideSource.of(guide, guide_is, layer, where, encoding, id_field)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        (location,) = as_locations(probability)
        target = vector_file.output_path(output, location)
        surface = location if find_clouds(location) else None
        reading = Reading(gsd=gsd, crs=crs, dsm=surface, height_unit=height_unit)
        selection = Selection.of(None, None, mask_value)
        run = MaskRun(
            location,
            reading,
            outlining,
            feedback,
            selection,
            role="raster",
            beside=guiding.extent if guiding else None,
        )
        selection.refuse_unused()
        inputs = [location, *run.raster.files, guide]
        vector_file.check_output(
            target, run.grid.crs, inputs, overwrite=overwrite, has_height=run.has_heights
        )
        workspace = stack.enter_context(Workspace(target))
        # Check again under the lock, since another run may have finished in between.
        check_destination(target, (), overwrite=overwrite)
        if guiding:
            run.follow(guiding, feedback)
        buildings = stack.enter_context(closing(run)).buildings()
        buildings.write(workspace)
        buildings.publish(workspace)
    if not buildings.count and run.kind == "probabilities":
        feedback.warn(
            "No building was found. Probabilities must run from 0 to 1 as floats, or from 0 to 255 "
            "as whole numbers, and reach --high."
        )
    return Vectorized(
        output=target,
        buildings=buildings.count,
        area_m2=round(buildings.area, 1),
        area_km2=round(buildings.seen_m2 / 1e6, 6),
        megapixels=buildings.seen_pixels / 1e6,
        seconds=time.monotonic() - started,
        too_low=buildings.too_low,
        flat=buildings.flat,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )
