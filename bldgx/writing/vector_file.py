"""A vector output, from the first check to taking its name."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

from bldgx.core.buildings import LAYER
from bldgx.core.locations import Location, is_gdal_name, shown, web_map_kind
from bldgx.core.tables import Layer
from bldgx.writing import geopackage
from bldgx.writing.tables import check_format, choose_driver, write_layer
from bldgx.writing.workspace import Workspace, check_destination

_STALE_SHAPEFILE_PARTS = (".prj", ".qix", ".sbn", ".sbx", ".qpj")


def output_path(output: Location | None, source: Location, layer: str = LAYER) -> Path:
    """The output that was asked for, or else ``<source>_<layer>.gpkg`` in the working folder."""
    if output is not None:
        return Path(output)
    if web_map_kind(source):
        return Path(f"web_map_{layer}.gpkg")
    name = re.split(r'[:"]', shown(source).rstrip('"}'))[-1] if is_gdal_name(source) else source
    stem = Path(name).absolute().stem
    return Path(f"{'scene' if set(stem) & set('*?{}<>|') else stem}_{layer}.gpkg")


def check_replaceable(path: Path, layer: str = LAYER, *, overwrite: bool = True) -> None:
    """Refuses what ``check_destination`` cannot see: other files and layers that would be lost."""
    driver = choose_driver(path)
    if driver == "GPKG":
        geopackage.has_other_layers(path, layer)
    elif driver == "ESRI Shapefile":
        for part in (".dbf", ".shx", ".cpg", ".bldgx.json", *_STALE_SHAPEFILE_PARTS):
            check_destination(path.with_suffix(part), (), overwrite=overwrite)
    elif driver == "DXF" and not _shares_its_name(path):
        check_destination(path.with_suffix(".prj"), (), overwrite=overwrite)


def _shares_its_name(drawing: Path) -> bool:
    """Whether a Shapefile has the drawing's name, and so owns the ``.prj`` file."""
    return drawing.with_suffix(".shp").exists()


def check_output(
    path: Path,
    crs: str | None,
    inputs: Iterable[object],
    *,
    overwrite: bool,
    layer: str = LAYER,
    has_height: bool = False,
) -> None:
    """Every check that can be made of a vector output before the work."""
    check_format(path, crs, has_height=has_height)
    check_destination(path, inputs, overwrite=overwrite)
    check_replaceable(path, layer, overwrite=overwrite)


def publish(workspace: Workspace, layer: Layer, *further: Layer) -> None:
    """Give the staged layer, and any further layers of its GeoPackage, the destination's name."""
    destination, staged = workspace.destination, workspace.staged
    driver = choose_driver(destination)
    if driver == "GPKG":
        # Looked at only now, so that layers which the user added during the run are kept too.
        if geopackage.has_other_layers(destination, *(own.name for own in (layer, *further))):
            merged = staged.with_stem("merged")
            geopackage.copy_database(destination, merged)
            for own in (layer, *further):
                write_layer(merged, own, geopackage.read_batches(staged, own))
            staged = merged
        geopackage.add_style(staged, layer)
        check_replaceable(destination, layer.name)
        if not destination.exists():
            # SQLite would replay the journal of a deleted file into the new one.
            workspace.remove_companions("-wal", "-shm", "-journal")
    if driver == "ESRI Shapefile":
        _publish_sidecars(workspace, layer)
    if (
        driver == "DXF"
        and staged.with_suffix(".prj").exists()
        and not _shares_its_name(destination)
    ):
        workspace.publish(staged.with_suffix(".prj"), destination.with_suffix(".prj"))
    workspace.publish(staged)


def _publish_sidecars(workspace: Workspace, layer: Layer) -> None:
    """The old .shp is set aside first, so that no reader pairs it with the new parts."""
    destination, staged = workspace.destination, workspace.staged
    staged.with_suffix(".bldgx.json").write_text(json.dumps(dict(layer.metadata)), encoding="utf-8")
    parts = {
        part: destination.with_name(destination.stem + part.name.removeprefix(staged.stem))
        for part in workspace.stage.glob(f"{staged.stem}.*")
        if part != staged
    }
    old = [destination, *parts.values(), *map(destination.with_suffix, _STALE_SHAPEFILE_PARTS)]
    aside = {path: workspace.folder / f"old-{path.name}" for path in old if path.exists()}
    try:
        for path, hidden in aside.items():
            workspace.publish(path, hidden)
        for part, place in parts.items():
            workspace.publish(part, place)
    except BaseException:
        for path, hidden in aside.items():
            if hidden.exists():
                hidden.replace(path)
        raise
