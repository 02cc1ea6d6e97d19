"""bldgx's vector outputs as GeoDataFrames."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bldgx.core.locations import plain_path, suffix
from bldgx.core.machine import require
from bldgx.errors import InputError

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# A Shapefile's field names have ten characters at most.
SHAPEFILE_NAMES = {
    "perimeter_m": "perim_m",
    "orientation_deg": "orient_deg",
    "height_max_m": "h_max_m",
    "area_now_m2": "now_m2",
    "area_before_m2": "before_m2",
    "register_id": "reg_id",
    "register_key": "reg_key",
    "register_state": "reg_state",
    "shift_east_m": "shift_e_m",
    "shift_north_m": "shift_n_m",
    "found_total": "found_all",
    "built_share": "built_part",
}
# Other programs cut the names off instead.
FULL_NAMES = {
    stored: name for name, short in SHAPEFILE_NAMES.items() for stored in (short, name[:10])
}
# That one is as likely to be the register's field status.
del FULL_NAMES["register_s"]


def read_frame(path: Path | None, layer: str) -> "GeoDataFrame":
    require("A GeoDataFrame", "geopandas")
    import geopandas

    if path is None:
        raise InputError("This result wrote no layer; ask for one with matches= or output=.")
    if path.name.lower().endswith((".city.json", ".osm", ".glb", ".csv", ".html")):
        raise InputError(f"{path} is not a table of polygons; write a .gpkg instead.")
    if suffix(path) in (".parquet", ".geoparquet"):
        from pyarrow.parquet import read_metadata

        frame, entries = geopandas.read_parquet(path), read_metadata(path).metadata
        frame.attrs = our_metadata(
            {
                key.decode(): value.decode()
                for key, value in entries.items()
                if key.startswith(b"bldgx_")
            }
        )
        return frame
    from pyogrio import read_info

    with plain_path(path) as plain:
        name = layer if suffix(path) == ".gpkg" else None
        frame, entries = (
            geopandas.read_file(plain, layer=name),
            read_info(plain, name)["layer_metadata"],
        )
    frame = frame.rename(columns=FULL_NAMES)
    # With these, the frame tells compare and count what its file would.
    frame.attrs = our_metadata(entries or {})
    return frame


def our_metadata(entries: Mapping[Any, Any]) -> dict[str, str]:
    """Return what bldgx recorded in a layer. Some formats keep it as JSON in their description."""
    with suppress(KeyError, ValueError, TypeError):
        entries = {**json.loads(entries["DESCRIPTION"]), **entries}
    return {key: str(value) for key, value in entries.items() if str(key).startswith("bldgx_")}
