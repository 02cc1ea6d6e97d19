"""``bldgx sample``."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
import pyarrow

from bldgx.core import limits
from bldgx.core.arrays import Array
from bldgx.core.buildings import CELLS_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import AreaSource, Location, RasterSource, VectorSource, is_location
from bldgx.core.tables import FeatureBatch, Layer, table_of
from bldgx.counting import survey
from bldgx.counting.cells import CELL_FIELDS, Cells, packed
from bldgx.counting.census import Census
from bldgx.counting.frame import Frame, imagery_area, lay_cells, sampled_area
from bldgx.counting.inputs import read_cells, read_counted
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons, place_near
from bldgx.reading.vectors.reader import with_crs
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Sample
from bldgx.settings import Reading, check_range
from bldgx.writing import vector_file
from bldgx.writing.fitting import fitted, named_losses
from bldgx.writing.tables import choose_driver, write_layer
from bldgx.writing.workspace import Workspace, check_destination


def sample(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    image: RasterSource | Sequence[RasterSource] | None = None,
    aoi: AreaSource | None = None,
    cells: int = 30,
    size: float | None = None,
    more: VectorSource | None = None,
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
        output: A vector file. By default ``<buildings>_cells.gpkg`` in the working folder, or
            ``<more>_more.gpkg``.
        image: The imagery in which they were found. Cells are drawn where it has data. Buildings
            from ``predict`` or ``vectorize`` need neither this nor ``aoi``.
        aoi: The area to draw in instead: polygons, or west, south, east and north in degrees.
        cells: How many to draw, or to add to ``more``, up to a million.
        size: The side of a cell, in metres. By default, one that holds about six buildings.
        more: A sample to enlarge. Its cells, their ticks, their size and their area are kept.
        seed: The same seed gives the same cells.
        layer: The layer of ``buildings`` to read, if that file has several.
        where: An OGR SQL condition that chooses among the buildings.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        reading: How the imagery is read.
        progress: Show warnings on standard error.

    Returns:
        The file that was written, the number and size of the cells, and the buildings in them.

    Raises:
        InputError: No area is given, it misses the buildings, or the output exists.

    Example:
        ```python
        bldgx.sample("town.gpkg", "cells.gpkg", image="town.tif", seed=1)
        ```
    """
    _check_numbers(cells, size, seed, is_added=more is not None)
    if image is not None and aoi is not None:
        raise InputError("--image contradicts --aoi; give one of them.")
    feedback = Feedback(progress)
    namesake, kind = (buildings, CELLS_LAYER) if more is None else (more, "more")
    usual_name = "buildings" if more is None else CELLS_LAYER
    target = vector_file.output_path(
        output, namesake if is_location(namesake) else usual_name, kind
    )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        images = [] if image is None else as_locations(image)
        inputs = [buildings, aoi, more, *images]
        check_destination(target, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        selection = Selection(layer, where, encoding=encoding)
        stored = read_counted(buildings, selection)
        selection.refuse_unused()
        given = None if aoi is None else place_near(read_area(aoi), stored.sample())
        feedback.account(*[given.account("aoi")] if given else ())
        given = imagery_area(images, reading, feedback) if images else given
        earlier = None if more is None else read_cells(more, stored.crs, feedback)
        if earlier is not None:
            given, size = given or earlier.area, _kept_size(earlier, size)
        guess = None if stored.crs or given is None else given.crs
        census = Census.of(with_crs(stored, guess, feedback, is_guess=True))
        feedback.account(stored.account("buildings"))
        frame = _frame(census, given, size, feedback)
        vector_file.check_output(target, frame.crs, inputs, overwrite=overwrite, layer=CELLS_LAYER)
        kept = np.empty(0, int) if earlier is None else _kept_cells(earlier, frame, census)
        if len(kept) + cells > len(frame.cells):
            feedback.warn(
                f"The area has only {len(frame.cells)} cells of {frame.size:g} m, so all are taken."
            )
        drawn, table = _draw(frame, census, given, earlier, kept, cells, seed)
        _write(workspace, frame, drawn, table, feedback)
    is_done = np.zeros(len(drawn), bool)
    if earlier is not None:
        is_done[: len(kept)] = earlier.is_ticked | ~earlier.is_ticked.any()
    return Sample(
        output=target,
        cells=len(drawn),
        kept=len(kept),
        all_cells=len(frame.cells),
        size_m=float(frame.size),
        buildings=int(frame.found[drawn].sum()),
        buildings_to_check=int(frame.found[drawn[~is_done]].sum()),
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _check_numbers(cells: int, size: float | None, seed: int, *, is_added: bool) -> None:
    check_range("--cells", cells, 1 if is_added else 2)
    if cells > limits.SAMPLE_CELLS:
        raise InputError(
            f"--cells must be at most {limits.SAMPLE_CELLS:,}, not {cells:,}; a few dozen are "
            "enough for an interval."
        )
    check_range("--size", size, 5, 10_000)
    check_range("--seed", seed, 0)


def _frame(census: Census, given: Polygons | None, size: float | None, feedback: Feedback) -> Frame:
    name = census.layer.name
    if (area := sampled_area(census, given)) is None:
        raise InputError(
            f"{name} does not record where its buildings were looked for; say that with --image "
            "or --aoi."
        )
    feedback.warn(*area.warnings)
    frame = lay_cells(area.geometries, area.crs or census.layer.crs, size, census)
    outside = len(census.rows) - int(frame.found.sum())
    if not len(frame.cells) or (outside and not frame.found.any()):
        raise InputError(f"{area.name} misses {name}; check that both have the right CRS.")
    if outside:
        feedback.warn(f"{outside:,} buildings lie outside {area.name}, and are not sampled.")
    return frame


def _kept_size(earlier: Cells, size: float | None) -> float:
    """Return the size of the earlier cells, if more can be added to them."""
    if earlier.size is None:
        raise InputError(
            f"{earlier.name} does not record its grid, as those of bldgx 0.3 do not, so no cells "
            "can be added; draw a new sample."
        )
    if not np.array_equal(earlier.numbers, np.arange(earlier.planned) + 1):
        raise InputError(
            f"Some of the {earlier.planned} cells of {earlier.name} are deleted; give the whole "
            "sample as --more."
        )
    if size not in (None, earlier.size):
        raise InputError(
            f"The cells of {earlier.name} have a side of {earlier.size:g} m; leave --size out."
        )
    return earlier.size


def _kept_cells(earlier: Cells, frame: Frame, census: Census) -> Array:
    """Return where the frame has the earlier cells, if it is the one that they were drawn from."""
    kept = frame.index_of(earlier.shapes, earlier.crs)
    recorded = earlier.all_cells, earlier.found_total, earlier.in_layer or 0
    is_same = recorded == (len(frame.cells), frame.found.sum(), len(census.rows))
    if not is_same or kept.min() < 0 or (frame.found[kept] != earlier.found).any():
        raise InputError(
            f"{earlier.name} was drawn for other buildings or another area; give the buildings as "
            "they were then, with the same --where, and the same --aoi or --image."
        )
    if len(kept) == len(frame.cells):
        raise InputError(f"{earlier.name} has every cell of its area, so its count is exact.")
    return kept


def _draw(
    frame: Frame,
    census: Census,
    given: Polygons | None,
    earlier: Cells | None,
    kept: Array,
    added: int,
    seed: int,
) -> tuple[Array, pyarrow.Table]:
    """Return the indices of the kept cells and then of the added ones, and their attributes."""
    count = min(len(kept) + added, len(frame.cells))
    before, after = (survey.inclusion_chances(frame.loads, number) for number in (len(kept), count))
    random = np.random.default_rng([seed, len(kept)])
    drawn = np.append(kept, survey.draw_more(frame.cells, kept, before, after, random))
    count = len(drawn)
    ticked = [] if earlier is None else earlier.is_ticked.tolist()
    columns = (
        range(1, count + 1),
        ticked + [False] * (count - len(kept)),
        frame.found[drawn],
        after[drawn],
        *([value] * count for value in (count, frame.found.sum(), len(census.rows))),
        *([value] * count for value in (len(frame.cells), frame.size)),
        before[drawn],
        [len(kept)] * count,
        [given and packed(given)] + [None] * (count - 1),
    )
    table = table_of(CELL_FIELDS, columns)
    # Fields that the user has added, such as notes, stay with their cells.
    for field in earlier.table.schema if earlier else ():
        if earlier and field.name not in (*CELL_FIELDS.names, "fid"):
            blank = pyarrow.nulls(count - len(kept), field.type)
            values = pyarrow.chunked_array([*earlier.table[field.name].chunks, blank])
            table = table.append_column(field.with_nullable(True), values)
    return drawn, table


def _write(
    workspace: Workspace, frame: Frame, drawn: Array, table: pyarrow.Table, feedback: Feedback
) -> None:
    table, losses = fitted(table, choose_driver(workspace.staged))
    feedback.warn(*named_losses(workspace.destination, losses))
    layer = Layer(CELLS_LAYER, frame.crs, table.schema, describe_layer(), multi=True)
    write_layer(workspace.staged, layer, [FeatureBatch(frame.shapes(drawn), table)])
    vector_file.publish(workspace, layer)
