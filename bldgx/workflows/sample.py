"""``bldgx sample``."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import shapely

from bldgx.core import limits
from bldgx.core.buildings import CELLS_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import AreaSource, Location, RasterSource, VectorSource, is_location
from bldgx.core.tables import FeatureBatch, Layer, table_of
from bldgx.counting import survey
from bldgx.counting.census import Census
from bldgx.counting.checked_sample import CELL_FIELDS
from bldgx.counting.frame import imagery_area, lay_cells
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading import crs as crs_tools
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons, place_near, repair
from bldgx.reading.vectors.reader import read_buildings, with_crs
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Sample
from bldgx.settings import Reading, check_range
from bldgx.writing import vector_file
from bldgx.writing.tables import write_layer
from bldgx.writing.workspace import Workspace, check_destination


def sample(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    image: RasterSource | Sequence[RasterSource] | None = None,
    aoi: AreaSource | None = None,
    cells: int = 30,
    size: float = 50.0,
    seed: int = 0,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    reading: Reading = Reading(),
    progress: bool = False,
) -> Sample:
    """Draw square cells at random, in which to check the buildings for ``count``.

    Args:
        buildings: The buildings as they were found: a file or a GeoDataFrame.
        output: A vector file. By default ``<buildings>_cells.gpkg`` in the working folder.
        image: The imagery in which they were found. Cells are drawn where it has data. Buildings
            from ``predict`` or ``vectorize`` need neither this nor ``aoi``.
        aoi: The area to draw in instead: polygons, or west, south, east and north in degrees.
        cells: How many to draw, up to a million.
        size: The side of a cell, in metres.
        seed: The same seed gives the same cells.
        layer: The layer of ``buildings`` to read, if that file has several.
        where: An OGR SQL condition that chooses among the buildings.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        reading: How the imagery is read.
        progress: Show warnings on standard error.

    Returns:
        The file that was written, the number of cells, and the number of found buildings in them.

    Raises:
        InputError: No area is given, it misses the buildings, or the output exists.

    Example:
        ```python
        bldgx.sample("town.gpkg", "cells.gpkg", image="town.tif", seed=1)
        ```
    """
    check_range("--cells", cells, 2)
    if cells > limits.SAMPLE_CELLS:
        raise InputError(
            f"--cells must be at most {limits.SAMPLE_CELLS:,}, not {cells:,}; a few dozen are "
            "enough for an interval."
        )
    check_range("--size", size, 5, 10_000)
    check_range("--seed", seed, 0)
    if image is not None and aoi is not None:
        raise InputError("--image contradicts --aoi; give one of them.")
    feedback = Feedback(progress)
    target = vector_file.output_path(
        output, buildings if is_location(buildings) else "buildings", CELLS_LAYER
    )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        images = [] if image is None else as_locations(image)
        inputs = [buildings, aoi, *images]
        check_destination(target, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        selection = Selection(layer, where, encoding=encoding)
        stored = read_buildings(buildings, selection).separated()
        selection.refuse_unused()
        given = None if aoi is None else place_near(read_area(aoi), stored.sample())
        feedback.account(*[given.account("aoi")] if given else ())
        given = imagery_area(images, reading, feedback) if images else given
        guess = None if stored.crs or given is None else given.crs
        census = Census.of(with_crs(stored, guess, feedback, is_guess=True))
        area = _area_to_sample(census, given)
        feedback.warn(*area.warnings)
        feedback.account(stored.account("buildings"))
        frame = lay_cells(area.geometries, area.crs or census.layer.crs, size, census)
        vector_file.check_output(target, frame.crs, inputs, overwrite=overwrite, layer=CELLS_LAYER)
        if (total := int(frame.found.sum())) < len(census.rows):
            if not total:
                raise InputError(
                    f"{area.name} misses {stored.name}; check that both have the right CRS."
                )
            feedback.warn(
                f"{len(census.rows) - total:,} buildings lie outside {area.name}, and are not "
                "sampled."
            )
        if cells > len(frame.cells):
            feedback.warn(
                f"The area has only {len(frame.cells)} cells of {size:g} m, so all are taken."
            )

        chances = survey.inclusion_chances(frame.found, frame.shares, min(cells, len(frame.cells)))
        drawn = survey.draw(frame.cells, chances, np.random.default_rng(seed))
        shapes = frame.shapes(drawn)
        count = len(drawn)
        columns = (
            range(1, count + 1),
            [False] * count,
            frame.found[drawn],
            chances[drawn],
            [count] * count,
            [total] * count,
            [len(census.rows)] * count,
        )
        written = Layer(CELLS_LAYER, frame.crs, CELL_FIELDS, describe_layer(), multi=True)
        write_layer(
            workspace.staged, written, [FeatureBatch(shapes, table_of(CELL_FIELDS, columns))]
        )
        vector_file.publish(workspace, written)
    return Sample(
        output=target,
        cells=count,
        all_cells=len(frame.cells),
        buildings=int(frame.found[drawn].sum()),
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _area_to_sample(census: Census, given: Polygons | None) -> Polygons:
    """Return the area that was given, as far as the buildings were looked for in it."""
    layer, seen = census.layer, census.seen_area()
    if seen is None:
        if given is None:
            raise InputError(
                f"{layer.name} does not record where its buildings were looked for; say that with "
                "--image or --aoi."
            )
        return given
    if given is None:
        return Polygons("the area that was seen", np.array([seen]), layer.crs)
    within = shapely.union_all(repair(crs_tools.reproject(given.geometries, given.crs, layer.crs)))
    shared = repair(np.array([within & seen]))
    if not shapely.area(shared).sum():
        raise InputError(f"{given.name} misses {layer.name}; check that both have the right CRS.")
    return replace(given, geometries=shared, crs=layer.crs)
