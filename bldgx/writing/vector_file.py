"""A vector output, from the first check to taking its name."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from bldgx.core.buildings import LAYER
from bldgx.core.locations import Location, ending, is_gdal_name, shown, web_map_kind
from bldgx.core.tables import Layer
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors import shapefile
from bldgx.reading.vectors.shapefile import SHAPEFILE
from bldgx.writing import geopackage
from bldgx.writing.tables import DRIVERS, check_format, choose_driver, write_records
from bldgx.writing.workspace import Workspace, check_destination

_SHAPEFILE_PARTS = (".dbf", ".shx", ".cpg", ".bldgx.json", ".prj", ".qix", ".sbn", ".sbx", ".qpj")
# The last five are world files, which stand for the image that they place.
_USERS_OF_PRJ = (
    ".shp",
    ".dxf",
    ".csv",
    ".asc",
    ".bil",
    ".flt",
    ".tfw",
    ".jgw",
    ".pgw",
    ".j2w",
    ".wld",
)


def output_path(output: Location | None, source: Location, layer: str = LAYER) -> Path:
    """The output that was asked for, or else ``<source>_<layer>.gpkg`` in the working folder."""
    if output is not None:
        return Path(output)
    if web_map_kind(source):
        return Path(f"web_map_{layer}.gpkg")
    name = re.split(r'[:"]', shown(source).rstrip('"}'))[-1] if is_gdal_name(source) else source
    stem = Path(name).absolute().stem
    return Path(f"{'scene' if set(stem) & set('*?{}<>|') else stem}_{layer}.gpkg")


def check_replaceable(
    path: Path, layer: str = LAYER, inputs: Sequence[object] = (), *, overwrite: bool = True
) -> None:
    """Refuses what ``check_destination`` cannot see: other files and layers that would be lost."""
    if choose_driver(path) == "GPKG":
        geopackage.has_other_layers(path, layer)
    for part in _parts(path):
        check_destination(part, inputs, overwrite=overwrite)


def _parts(path: Path) -> list[Path]:
    """The other files that belong to an output of this name."""
    suffixes = {SHAPEFILE: _SHAPEFILE_PARTS, "DXF": (".prj",)}.get(
        DRIVERS.get(ending(path), ""), ()
    )
    parts = map(path.with_suffix, suffixes)
    return [part for part in parts if part.suffix != ".prj" or not _prj_owner(path)]


def _prj_owner(path: Path) -> Path | None:
    """Another file of the output's name, which takes its CRS from the ``.prj`` file."""
    others = (shapefile.part(path, suffix) for suffix in _USERS_OF_PRJ if suffix != ending(path))
    return next(filter(Path.exists, others), None)


def check_output(
    path: Path,
    crs: str | None,
    inputs: Sequence[object],
    *,
    overwrite: bool,
    layer: str = LAYER,
    has_height: bool = False,
    also: Collection[str] | None = None,
) -> None:
    """Every check that can be made of a vector output before the work.

    ``also`` holds the further endings that it may have. By default, buildings may be ``.osm``.
    """
    if also is None:
        also = [".osm"] if layer == LAYER else []
    check_format(path, crs, has_height=has_height, also=also)
    check_destination(path, inputs, overwrite=overwrite)
    check_replaceable(path, layer, inputs, overwrite=overwrite)


def publish(workspace: Workspace, layer: Layer, *further: Layer) -> None:
    """Give the staged layer, and any further layers of its GeoPackage, the destination's name."""
    destination, staged = workspace.destination, workspace.staged
    if choose_driver(destination) == "GPKG":
        # Looked at only now, so that layers which the user added during the run are kept too.
        if geopackage.has_other_layers(destination, *(each.name for each in (layer, *further))):
            merged = staged.with_stem("merged")
            geopackage.copy_database(destination, merged)
            for each in (layer, *further):
                write_records(merged, each, geopackage.read_records(staged, each))
            merged.replace(staged)
        geopackage.add_style(staged, layer)
    publish_file(workspace, layer.name)


def publish_file(workspace: Workspace, layer: str) -> None:
    """Put the staged file and its parts in the place of the destination and its parts.

    The old .shp is set aside first, so that no reader pairs it with the new parts.
    """
    destination, staged = workspace.destination, workspace.staged
    if ending(destination) == ".gpkg":
        check_replaceable(destination, layer)
        if not destination.exists():
            # SQLite would replay the journal of a deleted file into the new one.
            workspace.remove_companions("-wal", "-shm", "-journal")
    places = (
        {
            part: destination.with_name(destination.stem + part.name.removeprefix(staged.stem))
            for part in workspace.stage.glob(f"{staged.stem}.*")
            if part != staged
        }
        if ending(destination) in (".shp", ".dxf")
        else {}
    )
    old = [path for path in (destination, *_parts(destination)) if path.exists()]
    _check_shared_prj(staged, destination)
    # Any other file that is there already, such as a style, is not this output's to replace.
    places = {part: place for part, place in places.items() if place in old or not place.exists()}
    for path in old:
        workspace.refuse_newcomer(path)
    is_in_parts = ending(destination) == ".shp"
    aside = {path: workspace.folder / f"old-{path.name}" for path in old if is_in_parts}
    try:
        for path, hidden in aside.items():
            workspace.publish(path, hidden)
        for part, place in places.items():
            workspace.publish(part, place)
        workspace.publish()
    except BaseException:
        for path, hidden in aside.items():
            if hidden.exists():
                hidden.replace(path)
        raise


def _check_shared_prj(staged: Path, destination: Path) -> None:
    """One ``.prj`` file serves every file of its name, so it must be right for them all."""
    if ending(destination) not in (".shp", ".dxf") or not (owner := _prj_owner(destination)):
        return
    ours, theirs = (crs_tools.beside(str(path)) for path in (staged, destination))
    is_adopted = theirs is None and ours is not None and ending(owner) == ".shp"
    if is_adopted or (theirs and not (ours and crs_tools.same(ours, theirs))):
        raise InputError(
            f"{destination.name} would share its .prj file with {owner.name}, which is in another "
            "CRS and may be an input; choose another name for the output."
        )
