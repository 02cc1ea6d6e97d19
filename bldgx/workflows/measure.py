"""``bldgx measure``."""

import hashlib
import time
from collections import Counter
from contextlib import ExitStack
from typing import Literal

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import SHAPE_FIELDS, Drawn
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, is_location
from bldgx.editing import saving
from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.editing.our_fields import measured_shapes, stored_heights
from bldgx.errors import InputError
from bldgx.footprints.heights import height_oddity, height_warnings
from bldgx.footprints.polygon_heights import PolygonHeights
from bldgx.footprints.polygon_squaring import square_layer
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.columns import as_numbers
from bldgx.reading.vectors.reader import read_buildings, with_crs
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.results import Measurement
from bldgx.settings import Reading, check_choice, check_range
from bldgx.writing import vector_file
from bldgx.writing.workspace import Workspace, check_destination


def measure(
    polygons: VectorSource,
    output: Location | None = None,
    *,
    outline: Literal["keep", "regular"] = "keep",
    min_height: float | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    reading: Reading = Reading(),
    progress: bool = False,
) -> Measurement:
    """Add areas and heights to anyone's polygons, square them if asked, and write any format.

    Args:
        polygons: A file or a GeoDataFrame. Its attributes are kept.
        output: A vector file, whose extension names the format, or a ``.csv`` of the attributes.
            By default ``<polygons>_measured.gpkg`` in the working folder.
        outline: ``"regular"`` gives straight walls and square corners, and keeps shared walls.
        min_height: Leave out the buildings that are lower, in metres.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that chooses among the polygons.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        reading: The heights, as ``ndsm`` or as ``dsm`` and ``dtm``. Its ``crs`` is the polygons'.
        progress: Show progress and warnings on standard error.

    Returns:
        The file that was written, and the count and area of its buildings.

    Raises:
        InputError: A file cannot be read, the heights miss the polygons, or the output exists.

    Example:
        ```python
        bldgx.measure("drawn.gpkg", "blocks.glb", reading=bldgx.Reading(dsm="surface.tif"))
        ```
    """
    check_choice("--outline", outline, ("keep", "regular"))
    check_range("--min-height", min_height, 0)
    started, feedback = time.monotonic(), Feedback(progress)
    target = vector_file.output_path(
        output, polygons if is_location(polygons) else "polygons", "measured"
    )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        check_destination(target, [polygons], overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        selection = Selection(layer, where, encoding=encoding)
        stored = with_crs(read_buildings(polygons, selection), reading.crs, feedback)
        selection.refuse_unused()
        feedback.account(stored.account("polygons"))
        heights = PolygonHeights(stored, reading, feedback) if reading.ndsm or reading.dsm else None
        levels = stored_heights(stored)
        if min_height is not None and heights is None and levels is None:
            raise InputError("--min-height needs heights; give --ndsm or --dsm.")
        inputs = [polygons, *(heights.files if heights else ())]
        saving.check_output(
            target,
            stored,
            inputs,
            overwrite=overwrite,
            has_height=bool(heights),
            also=(".osm", ".csv"),
        )

        edits = EditList(stored)
        areas = _fill_shapes(edits, feedback)
        if heights is not None:
            levels = _fill_heights(edits, heights, areas, feedback)
        is_low = np.zeros(len(stored), bool)
        if min_height is not None and levels is not None:
            is_low = (levels < min_height) & stored.chosen
        edits.edit(np.flatnonzero(is_low | ~stored.chosen).tolist())
        squares = square_layer(stored, outline, feedback) if outline == "regular" else {}
        squared = _redraw(edits, {row: squares[row] for row in squares if not is_low[row]})
        staged = saving.stage(edits, workspace, feedback)
        if 0 in staged.refused:
            raise InputError(
                f"{stored.name} cannot be written without the rows that --where or --min-height "
                f"leave out, since {staged.refused[0]}; write another format."
            )
        staged.publish()
    for reason, count in Counter(staged.refused.values()).items():
        feedback.warn(f"{count:,} polygons were not squared, since for each of them {reason}.")
    squared = [edit for place, edit in enumerate(squared, 1) if place not in staged.refused]
    for edit in squared:
        areas[edit.row] = edit.values[edits.ours["area_m2"]]
    return Measurement(
        output=target,
        layer=staged.layer,
        buildings=int(stored.counts[~is_low].sum()),
        area_m2=round(float(areas[stored.is_building & ~is_low].sum()), 1),
        squared=len(squared),
        too_low=int(stored.counts[is_low].sum()),
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _fill_shapes(edits: EditList, feedback: Feedback) -> Array:
    """Fill in the ids and the fields of each polygon's shape, and return the areas."""
    layer = edits.stored
    if "id" not in map(str.lower, layer.attributes.column_names):
        edits.fill("id", pyarrow.array(_ids(layer), "string"))
    values = np.full((len(SHAPE_FIELDS), len(layer)), np.nan)
    with feedback.bar("measuring", len(layer), " buildings") as bar:
        for chunk in layer.chunks():
            rows = chunk.start + np.flatnonzero((layer.areas[chunk] > 0) & layer.chosen[chunk])
            values[:, rows] = list(measured_shapes(layer.shapes(rows), layer.crs).values())
            bar.update(chunk.stop - chunk.start)
    for name, column in zip(SHAPE_FIELDS, values, strict=True):
        edits.fill(name, pyarrow.array(column, from_pandas=True))
    return np.array(values[0])


def _redraw(edits: EditList, shapes: dict[int, shapely.Geometry]) -> list[RowEdit]:
    """Give rows new outlines, each in a step of its own."""
    measured = measured_shapes(np.array(list(shapes.values())), edits.stored.crs)
    return [
        edits.edit((), {row: Drawn(shape, dict(zip(measured, values, strict=True)))})[0]
        for (row, shape), *values in zip(shapes.items(), *measured.values(), strict=True)
    ]


def _ids(layer: StoredLayer) -> list[str]:
    return [
        hashlib.blake2b(b"%d%s" % (row, wkb or b""), digest_size=8).hexdigest()
        for row, wkb in enumerate(layer.features.wkb.tolist())
    ]


def _fill_heights(
    edits: EditList, heights: PolygonHeights, areas: Array, feedback: Feedback
) -> Array:
    """Fill in the heights, and return them. A building beyond the raster keeps what it had."""
    layer = edits.stored
    measured = heights.measure(layer, np.where(layer.is_building, areas, np.nan))
    known = measured[layer.is_building, 0].tolist()
    feedback.warn(*height_warnings(Counter(map(height_oddity, known))))
    for name, column in zip(heights.fields, measured.T, strict=False):
        if name in edits.ours:
            column = np.where(np.isnan(column), as_numbers(edits.table[edits.ours[name]]), column)
        edits.fill(name, pyarrow.array(column, from_pandas=True))
    return as_numbers(edits.table[edits.ours["height_m"]])
