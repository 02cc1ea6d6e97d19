"""bldgx's vector outputs as GeoDataFrames."""

from pathlib import Path
from typing import TYPE_CHECKING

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
FULL_NAMES = {own: name for name, short in SHAPEFILE_NAMES.items() for own in (short, name[:10])}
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
        return geopandas.read_parquet(path)
    with plain_path(path) as plain:
        frame = geopandas.read_file(plain, layer=layer if suffix(path) == ".gpkg" else None)
    return frame.rename(columns=FULL_NAMES)
