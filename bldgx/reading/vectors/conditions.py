"""The OGR SQL conditions of ``--where``, whatever file the features came from."""

import io
import re
import warnings

import numpy as np
import pyarrow

from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.features import Features

ALL = '--where "1 = 1"'
_TEXT = re.compile(r"'[^']*'")
_POINT = b"\1\1\0\0\0" + bytes(16)


def names_field(where: str | None, field: str) -> bool:
    return bool(re.search(rf"(?i)(?<!\w){re.escape(field)}(?!\w)", _TEXT.sub("", where or "")))


def takes_all(where: str | None) -> bool:
    """Whether the condition names no field, as in ``1 = 1``, and so takes each row as it is."""
    return where is not None and not re.search(r"[^\W\d]", where)


def quoted(text: str, mark: str) -> str:
    """Return text as an SQL literal or name. A plain name needs no quotes."""
    is_plain = mark == '"' and text.isidentifier()
    return text if is_plain else mark + text.replace(mark, 2 * mark) + mark


def rows_where(name: str, features: Features, where: str) -> Array:
    """Return a mask of the features that the condition holds for."""
    import pyogrio

    count, table = len(features.wkb), features.attributes
    if not count:
        return np.zeros(0, bool)
    # GDAL evaluates the condition on a copy in memory that holds only what the condition names.
    table = table.select([field for field in table.column_names if names_field(where, field)])
    shapes = [_POINT] * count
    if re.search("(?i)ogr_geom", where):
        shapes = [shape or _POINT for shape in wkb_tools.straightened(features.wkb)]
    fields = [
        field.with_type(pyarrow.string()) if pyarrow.types.is_null(field.type) else field
        for field in table.schema
    ]
    columns = [*table.columns, shapes]
    if features.numbers is not None and "fid" not in map(str.lower, table.column_names):
        fields.append(pyarrow.field("fid", "int64"))
        columns.insert(-1, features.numbers)
    copy = io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore"):
            pyogrio.raw.write_arrow(
                pyarrow.table(columns, schema=pyarrow.schema([*fields, ("_shape", "binary")])),
                copy,
                driver="FlatGeobuf",
                geometry_name="_shape",
                geometry_type="Unknown",
                spatial_index=False,
            )
            numbers = pyogrio.raw.read(copy, where=where, return_fids=True)[1]
    except (ValueError, RuntimeError) as error:
        names = ", ".join(features.attributes.column_names) or "none"
        raise InputError(
            f"--where does not fit {name}, whose fields are {names}; write an OGR SQL condition "
            "with text in single quotes, such as status = 'in use'."
        ) from error
    return np.isin(np.arange(count), numbers)
