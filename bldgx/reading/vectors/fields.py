"""Recognises fields by their names: a layer's ids, and the fields that bldgx writes."""

import re
from typing import Any

import numpy as np
import pyarrow

from bldgx.core.buildings import CORRECTED, HEIGHT_FIELDS
from bldgx.core.frames import FULL_NAMES
from bldgx.errors import InputError

_ID_NAMES = (
    r"@?id|full_id|osm_id",
    r"(building|bldg|register|object|global)_?id|uuid|guid|ref",
    r"(?!fid$).*(_id|ident.*)|id_.*",
    r"(?!fid$).*(id|ref|key|code|number|nr|no)",
    r"fid",
)
_NUMBER, _FLAG = ("double", "float"), ("bool", "int", "uint")
_MEASURED = ("area_m2", "perimeter_m", "orientation_deg")


def choose_id_field(table: pyarrow.Table, name: str, asked: str | None) -> str | None:
    """Return the field that was asked for, or else the first whose name says that it holds ids."""
    if asked is not None:
        if asked not in table.column_names:
            raise InputError(
                f"{name} has no field {asked}; "
                f"its fields for --id-field are {', '.join(table.column_names) or 'none'}."
            )
        return asked
    for rank, pattern in enumerate(_ID_NAMES):
        for field in table.column_names:
            if re.fullmatch(pattern, field, re.IGNORECASE):
                values = table[field][:1000].to_pylist()
                sample = set(filter(None, map(id_text, values)))
                if (sample or not values) and (rank < 2 or len(sample) > 0.9 * len(values)):
                    return field
    return None


def id_text(value: Any) -> str:
    """An id as text. Some programs store whole numbers as floats, which are given without .0."""
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else str(value)
    return "" if value is None else str(value)


def our_fields(schema: pyarrow.Schema) -> dict[str, str]:
    """Map each of our fields that a layer has to the name that it is stored under.

    Another maker's ``confidence``, ``quality`` or ``height_m`` may mean anything, so those count
    only in a layer that has the other fields of ours too.
    """
    stored = {FULL_NAMES.get(field.name, field.name): field for field in schema}

    def present(names: tuple[str, ...], kinds: tuple[str, ...]) -> dict[str, str]:
        return {
            n: stored[n].name
            for n in names
            if n in stored and str(stored[n].type).startswith(kinds)
        }

    fields = present(_MEASURED, _NUMBER) | present((CORRECTED,), _FLAG)
    if fields.keys() >= set(_MEASURED):
        fields |= present(HEIGHT_FIELDS, _NUMBER)
    predicted = present(("truncated",), _FLAG) | present(("confidence",), _NUMBER)
    return fields | predicted | present(("quality",), _NUMBER) if len(predicted) == 2 else fields
