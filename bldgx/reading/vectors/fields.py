"""Recognises fields by their names: a layer's ids, and the fields that bldgx writes."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow

from bldgx.core.buildings import CORRECTED, HEIGHT_FIELDS, SHAPE_FIELDS
from bldgx.core.frames import FULL_NAMES
from bldgx.errors import InputError
from bldgx.reading.vectors.columns import is_number

OUR_FIELDS = "bldgx_fields"
# A field of ours has one of these before its name if the user has a field of that name.
PREFIX, SHORT_PREFIX = "bldgx_", "bx_"
# Only a field with one of the first two kinds of name surely identifies the building itself. Any
# other may hold the key of another table, such as that of the parcels.
_ID_NAMES = (
    r"@?id|full_id",
    r"(build(ing)?|bldg?|bat|geb|gebaeude|pand|reg(ister)?|obj(ect)?|global|feature|structure)"
    r"[_ ]?(id|no|nr|num(ber)?|code|ref)|(house|b)_?id|[gu]?u?id|ref|identificatie|egid|toid"
    r"|cleabs",
    r"osm_id|apn|pin",
    r"(?!fid$).*(_id|ident.*)|id_.*",
    r"(?!fid$).*(id|ref|key|code|number|nr|no)",
    r"fid",
)
_ADDRESS = re.compile(
    r"(?i)addr|adress|street|stra(ss|ß|at)|calle|^(rue|voie|nom_voie|via|rua)$"
    r"|(house?|haus|huis|hus)_?(n[or]|num)|^hnr|post_?code|postal|^(plz|zip|unit|flat|apt|apartment)"
)
_SAMPLE = 1000


def choose_id_field(table: pyarrow.Table, name: str, asked: str | None) -> str | None:
    """Return the field that was asked for, or else the first whose name and values suit an id."""
    if asked is not None:
        if asked not in table.column_names:
            raise InputError(
                f"{name} has no field {asked}; "
                f"its fields for --id-field are {', '.join(table.column_names) or 'none'}."
            )
        return asked
    named = (
        field
        for pattern in _ID_NAMES
        for field in table.column_names
        if re.fullmatch(pattern, field, re.IGNORECASE)
    )
    found = [field for field in named if holds_ids(table, field)]
    # The id that `measure` adds gives way to one that the register had already.
    earlier = [field for field in found if is_building_id(field) and not is_our_id(table, field)]
    return next(iter(earlier or found), None)


def holds_ids(table: pyarrow.Table, field: str) -> bool:
    """Whether the values seldom repeat. A building's own id may be missing from many rows."""
    texts = list(map(id_text, table[field][:_SAMPLE].to_pylist()))
    filled = list(filter(None, texts))
    least = 0.5 * len(filled) if is_building_id(field) else 0.9 * len(texts)
    return not texts or len(set(filled)) > least


def is_building_id(field: str) -> bool:
    return bool(re.fullmatch("|".join(_ID_NAMES[:2]), field, re.IGNORECASE))


def is_address_field(field: str) -> bool:
    return bool(_ADDRESS.search(field))


def is_our_id(table: pyarrow.Table, field: str) -> bool:
    return (
        field == "id"
        and field in table.column_names
        and is_random_id(table[field][:100].to_pylist())
    )


def is_random_id(values: Sequence[Any]) -> bool:
    """Whether most of them are 16 hexadecimal digits, as bldgx's own ids are."""
    texts = list(map(str, filter(None, values)))
    return 2 * sum(bool(re.fullmatch(r"(?=.*[a-f])[0-9a-f]{16}", text)) for text in texts) > len(
        texts
    )


def id_text(value: Any) -> str:
    """An id as text. Some programs store whole numbers as floats, which are given without .0."""
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else str(value)
    return "" if value is None else str(value)


def our_fields(schema: pyarrow.Schema, metadata: Mapping[str, str]) -> dict[str, str]:
    """Map each of our fields that a layer has to the name that it is stored under.

    ``measure``, ``correct`` and ``update`` record that. Without the record, a name counts only
    beside the others that bldgx writes with it, since anyone's ``height_m`` may mean anything.
    """
    usable = {
        field.name: field.type
        for field in schema
        if is_number(field.type) or field.type in ("bool", "null")
    }
    stored = {FULL_NAMES.get(name, name): name for name in usable}
    stored |= {name.removeprefix(PREFIX): name for name in usable if name.startswith(PREFIX)}

    def together(names: tuple[str, ...], *more: str) -> dict[str, str]:
        is_whole = all(name in stored for name in names)
        return {name: stored[name] for name in (*names, *more) if is_whole and name in stored}

    # The panel adds this field, and cannot record that.
    fields = together((CORRECTED,))
    with suppress(KeyError, ValueError, AttributeError):
        recorded = json.loads(metadata[OUR_FIELDS]).items()
        # A Shapefile's short names are given back whole in a GeoDataFrame.
        found = {
            name: field if field in usable else FULL_NAMES.get(field) for name, field in recorded
        }
        return fields | {name: field for name, field in found.items() if field and field in usable}
    fields |= together(("truncated", "confidence"), "quality") | together(SHAPE_FIELDS)
    return fields | together((*SHAPE_FIELDS, *HEIGHT_FIELDS[:3]), "ground_m")
