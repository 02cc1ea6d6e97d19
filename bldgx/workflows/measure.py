"""``bldgx measure``."""

import hashlib
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, is_location
from bldgx.errors import InputError
from bldgx.footprints.heights import height_oddity, height_warnings
from bldgx.footprints.measures import SHAPE_FIELDS, on_ground, shape_fields
from bldgx.footprints.metadata import describe_layer
from bldgx.footprints.polygon_heights import PolygonHeights
from bldgx.footprints.polygon_squaring import square_layer
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.fields import our_fields
from bldgx.reading.vectors.stored import StoredLayer, read_stored, with_crs
from bldgx.results import Measurement
from bldgx.settings import Reading, check_choice, check_range
from bldgx.writing import vector_file
from bldgx.writing.edited_layer import EditedLayer
from bldgx.writing.tables import unused_name
from bldgx.writing.workspace import Workspace


def measure(
    polygons: VectorSource,
    output: Location | None = None,
    *,
    outline: Literal["keep", "regular"] = "keep",
    min_height: float | None = None,
    layer: str | None = None,
    where: str | None = None,
    overwrite: bool = False,
    reading: Reading = Reading(),
    progress: bool = False,
) -> Measurement:
    """Add areas and heights to anyone's polygons, square them if asked, and write any format.

    Args:
        polygons: A file or a GeoDataFrame. Its attributes are kept.
        output: A vector file, whose extension names the format. By default
            ``<polygons>_measured.gpkg`` in the working folder.
        outline: ``"regular"`` gives straight walls and square corners, and keeps shared walls.
        min_height: Leave out the buildings that are lower, in metres.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that chooses among the polygons.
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
        selection = Selection(layer, where)
        stored = with_crs(read_stored(polygons, selection), reading.crs, feedback)
        selection.refuse_unused()
        feedback.account(stored.account("polygons"))
        heights = PolygonHeights(stored, reading, feedback) if reading.ndsm or reading.dsm else None
        has_height = heights is not None or _stored_heights(stored) is not None
        if not has_height and "height_m" in stored.attributes.column_names:
            feedback.warn(
                f"The field height_m of {stored.name} holds text, so it gives no heights."
            )
        if min_height is not None and not has_height:
            raise InputError("--min-height needs heights; give --ndsm or --dsm.")
        inputs = [polygons, *(heights.files if heights else ())]
        vector_file.check_output(
            target, stored.crs, inputs, overwrite=overwrite, has_height=has_height
        )
        workspace = stack.enter_context(Workspace(target))

        stored = stored.take(stored.chosen)
        squares = square_layer(stored, outline, feedback) if outline == "regular" else {}
        stored = EditedLayer(stored, None).with_shapes(squares)
        columns = _shape_columns(stored, feedback)
        if heights is not None:
            columns |= zip(
                heights.fields, heights.measure(stored, columns["area_m2"]).T, strict=False
            )
            known = columns["height_m"][stored.is_building].tolist()
            feedback.warn(*height_warnings(Counter(map(height_oddity, known))))
        stored = replace(stored, attributes=_with_columns(stored, columns, feedback))
        is_low, levels = np.zeros(len(stored), bool), _stored_heights(stored)
        if min_height is not None and levels is not None:
            is_low[levels < min_height] = True
        edited = EditedLayer(stored.take(~is_low), None)
        written = edited.layer(LAYER, {**stored.metadata, **describe_layer()})
        edited.write(workspace.staged, written, feedback)
        vector_file.publish(workspace, written)
    areas = columns["area_m2"][~is_low]
    return Measurement(
        output=target, buildings=int((areas > 0).sum()), area_m2=round(float(np.nansum(areas)), 1),
        squared=len(squares), too_low=int(is_low.sum()), seconds=time.monotonic() - started,
        warnings=feedback.warnings, inputs=feedback.inputs,
    )  # fmt: skip


def _stored_heights(layer: StoredLayer) -> Array | None:
    table = layer.attributes
    if "height_m" not in table.column_names or not str(table["height_m"].type).startswith(
        ("double", "float", "int")
    ):
        return None
    return np.asarray(table["height_m"].cast("float64").to_numpy())


def _shape_columns(layer: StoredLayer, feedback: Feedback) -> dict[str, Array]:
    values = np.full((len(SHAPE_FIELDS), len(layer)), np.nan)
    with feedback.bar("measuring", len(layer), " buildings") as bar:
        for rows in layer.chunks():
            shapes = layer.shapes(rows)
            if (is_there := ~shapely.is_missing(shapes)).any():
                measured = shape_fields(
                    on_ground(shapes[is_there], layer.crs),
                    is_placed=not crs_tools.is_placeholder(layer.crs),
                )
                values[:, rows][:, is_there] = list(measured.values())
            bar.update(len(shapes))
    return dict(zip(SHAPE_FIELDS, values, strict=True))


def _with_columns(
    layer: StoredLayer, columns: dict[str, Array], feedback: Feedback
) -> pyarrow.Table:
    """Add our fields. Values that bldgx measured earlier are replaced, and no others."""
    table, ours = layer.attributes, our_fields(layer.attributes.schema)
    ours = ours if ours.keys() >= set(SHAPE_FIELDS) else {}
    fields, arrays = list(table.schema), list(table.columns)
    if "id" not in map(str.lower, table.column_names):
        places = enumerate(layer.wkb.tolist())
        ids = [
            hashlib.blake2b(b"%d%s" % (row, wkb or b""), digest_size=8).hexdigest()
            for row, wkb in places
        ]
        fields.append(pyarrow.field("id", "string"))
        arrays.append(pyarrow.array(ids, "string"))
    for name, values in columns.items():
        field, array = pyarrow.field(name, "float64"), pyarrow.array(values, from_pandas=True)
        names = [own.name.lower() for own in fields]
        if name in ours:
            fields[place := names.index(ours[name].lower())], arrays[place] = field, array
            continue
        if name in names:
            renamed = unused_name(f"old_{name}", pyarrow.schema(fields))
            fields[names.index(name)] = fields[names.index(name)].with_name(renamed)
            feedback.warn(
                f"{layer.name} has a field {name} of its own, which is kept as {renamed}."
            )
        fields.append(field)
        arrays.append(array)
    return pyarrow.table(arrays, schema=pyarrow.schema(fields, table.schema.metadata))
