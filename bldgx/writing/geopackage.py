"""What a GeoPackage needs beyond its features: a style, and care for the user's other layers."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow

from bldgx.core.arrays import Array
from bldgx.core.buildings import CELLS_LAYER, CHANGES_LAYER, LAYER, MATCHES_LAYER, STYLE_NAME
from bldgx.core.locations import plain_path
from bldgx.core.tables import Layer
from bldgx.errors import InputError
from bldgx.reading.vectors.geopackage import (
    has_user_style,
    identifier,
    is_content,
    open_unchanged,
    table_names,
)
from bldgx.writing.fitting import field_names
from bldgx.writing.workspace import held_elsewhere

# A layer's style is the first of these whose field the layer has. Each is a file, FIELD.qml.
_STYLED_FIELDS = {
    LAYER: ("quality", "confidence"),
    CHANGES_LAYER: ("status",),
    CELLS_LAYER: ("cell",),
    MATCHES_LAYER: ("iou",),
}
_STYLE_TABLE = """
CREATE TABLE IF NOT EXISTS layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256),
    styleName TEXT(30), styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT(30), ui TEXT(30), update_time DATETIME
)"""
# These are from the viridis ramp, light to dark.
_RAMP = ("253,231,37", "94,201,98", "33,145,140", "59,82,139", "68,1,84")


def add_style(path: Path, layer: Layer) -> None:
    """QGIS applies the default entry of this table on opening. A user's own style stays default."""
    fields = [name for name in _STYLED_FIELDS.get(layer.name, ()) if name in layer.schema.names]
    if not (fields or layer.style):
        return
    style = layer.style or files(__package__).joinpath("styles", f"{fields[0]}.qml").read_text(
        "utf-8"
    )
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA synchronous = OFF")
        database.execute(_STYLE_TABLE)
        database.execute(
            "INSERT OR IGNORE INTO gpkg_contents (table_name, data_type, identifier) "
            "VALUES ('layer_styles', 'attributes', 'layer_styles')"
        )
        # An earlier style of ours may name a field that the layer no longer has.
        database.execute(
            "UPDATE layer_styles SET styleQML = ? WHERE f_table_name = ? AND styleName = ?",
            [style, layer.name, STYLE_NAME],
        )
        if not database.execute(
            "SELECT 1 FROM layer_styles WHERE f_table_name = ?", [layer.name]
        ).fetchone():
            database.execute(
                "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, "
                "f_geometry_column, styleName, styleQML, styleSLD, useAsDefault, description) "
                "VALUES ('', '', ?, 'geom', ?, ?, '', 1, ?)",
                [layer.name, STYLE_NAME, style, "The style that bldgx suggests"],
            )


def has_other_layers(path: Path, layer: str, *further: str) -> bool:
    """Whether the user's own layers or styles are there. Refuses a held or damaged file."""
    if not path.exists() or not path.stat().st_size:
        return False
    try:
        with closing(sqlite3.connect(path, timeout=0.2, isolation_level=None)) as database:
            # In WAL mode, which QGIS uses, only this mode notices a program that merely reads.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            database.execute("BEGIN EXCLUSIVE")
            tables, styled = table_names(database), has_user_style(database)
            database.execute("ROLLBACK")
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            raise held_elsewhere(path) from error
        if error.sqlite_errorname == "SQLITE_NOTADB":
            return False
        raise InputError(
            f"{path} is a damaged GeoPackage ({error}), and may hold other layers; move it away."
        ) from error
    if twin := next(
        (name for name in tables if name != layer and name.lower() == layer.lower()), None
    ):
        raise InputError(
            f"{path} has a layer named {twin}, which the layer {layer} would replace; "
            "rename that layer, or choose another file."
        )
    return styled or any(map(is_content, tables - {layer, *further}))


def tables_beyond(path: Path, source: Path, replaced: Collection[str]) -> list[str]:
    """Return the tables that would lose something if a copy of ``source`` took the file's place."""
    with closing(open_unchanged(path)) as database, closing(open_unchanged(source)) as other:
        names = list(filter(is_content, table_names(database) - {*replaced}))
        names += ["layer_styles"] * has_user_style(database)
        database.text_factory = other.text_factory = bytes
        return [
            name for name in sorted(names) if _row_hashes(database, name) - _row_hashes(other, name)
        ]


def _row_hashes(database: sqlite3.Connection, table: str) -> set[int]:
    """A view counts as its definition alone, since its rows are those of other tables."""
    query = "SELECT sql, type = 'table' FROM sqlite_master WHERE name = ?"
    definition, is_table = database.execute(query, [table]).fetchone() or (None, False)
    rows = database.execute(f"SELECT * FROM {identifier(table)}") if is_table else ()
    return {hash(definition), *map(hash, rows)}


def copy_database(source: Path, target: Path) -> None:
    with closing(open_unchanged(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)
        new.execute("PRAGMA journal_mode = DELETE")


def read_records(path: Path, layer: Layer) -> Iterator[tuple[Array, pyarrow.Table]]:
    """Streams a layer that bldgx has just written."""
    from pyogrio.raw import open_arrow

    with (
        plain_path(path) as plain,
        open_arrow(
            str(plain), layer.name, use_pyarrow=True, return_fids=True, datetime_as_string=True
        ) as (about, reader),
    ):
        for batch in reader:
            wkb = batch[about["geometry_name"]].to_numpy(zero_copy_only=False)
            yield wkb, pyarrow.table(batch.select(field_names(layer.schema.names, "GPKG")))


def choropleth(field: str, values: Array, unit: str) -> str:
    """Return a QML style that shades polygons by a number, with about as many in each class."""
    quantiles = np.quantile(values, np.linspace(0, 1, len(_RAMP) + 1)) if len(values) else [0]
    top = float(np.floor(quantiles[-1]) + 1)
    rounded = (float(f"{quantile:.2g}") for quantile in quantiles[1:-1])
    breaks = sorted({0.0, top, *(min(limit, top) for limit in rounded)})
    ranges = "".join(
        f'<range lower="{low}" upper="{high}" symbol="{n}" label="{low:,g} to {high:,g} {unit}" '
        'render="true"/>'
        for n, (low, high) in enumerate(pairwise(breaks))
    )
    symbols = "".join(
        f'<symbol type="fill" name="{n}" alpha="0.7"><layer class="SimpleFill" enabled="1">'
        f'<Option type="Map"><Option type="QString" name="color" value="{colour},255"/>'
        '<Option type="QString" name="outline_color" value="255,255,255,255"/></Option></layer>'
        "</symbol>"
        for n, colour in enumerate(_RAMP[: len(breaks) - 1])
    )
    return (
        '<!DOCTYPE qgis><qgis version="3.28" styleCategories="Symbology">'
        f'<renderer-v2 type="graduatedSymbol" attr="{field}" graduatedMethod="GraduatedColor">'
        f"<ranges>{ranges}</ranges><symbols>{symbols}</symbols></renderer-v2></qgis>"
    )
