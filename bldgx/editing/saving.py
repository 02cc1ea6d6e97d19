"""Makes a list of edits in a copy of the user's file, or in a new file of another format."""

from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.buildings import LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.tables import Layer
from bldgx.editing.conversion import Conversion
from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.editing.editor import Editor, Refused
from bldgx.editing.geojson import GeoJsonEditor
from bldgx.editing.geopackage import GeoPackageEditor
from bldgx.editing.our_fields import stored_heights
from bldgx.editing.parquet import ParquetEditor
from bldgx.editing.shapefile import ShapefileEditor
from bldgx.editing.vertices import is_solid
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.features import Origin
from bldgx.reading.vectors.shapefile import SHAPEFILE, part
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing import geopackage, vector_file
from bldgx.writing.fitting import named_losses
from bldgx.writing.tables import OWN_WRITERS, choose_driver
from bldgx.writing.workspace import Workspace

_EDITORS: dict[str, type[Editor]] = {
    "GPKG": GeoPackageEditor,
    "GeoJSON": GeoJsonEditor,
    SHAPEFILE: ShapefileEditor,
    "Parquet": ParquetEditor,
}


class Staged(NamedTuple):
    """An output that is ready in its workspace. ``converted`` is None if it is an edited copy.

    ``refused`` gives the reason for each step that was not made, by its place in the list.
    """

    workspace: Workspace
    layer: str
    converted: Layer | None
    refused: dict[int, str]
    buildings: int

    def publish(self, *further: Layer) -> None:
        """``further`` are layers that have been written to the same GeoPackage."""
        if self.converted is None:
            vector_file.publish_file(self.workspace, self.layer)
        else:
            vector_file.publish(self.workspace, self.converted, *further)


def layer_name(stored: StoredLayer) -> str:
    """Return the name of the edited layer in a GeoPackage. One that came from such a file stays."""
    origin = stored.features.origin
    is_named = origin.driver == "GPKG" if origin else bool(stored.features.key == "fid")
    return stored.features.layer or LAYER if is_named else LAYER


def check_output(
    target: Path,
    stored: StoredLayer,
    inputs: Sequence[object],
    *,
    overwrite: bool,
    has_height: bool = False,
    also: Collection[str] = (),
) -> None:
    """Make every check of the output that can be made before the work.

    ``also`` holds those of ``.osm`` and ``.csv`` that it may be.
    """
    origin = stored.features.origin
    driver = choose_driver(target, also)
    is_copy = origin is not None and origin.driver == driver
    if not is_copy:
        stored.check_text()
    has_height = has_height or stored_heights(stored) is not None
    crs = crs_tools.WGS84 if is_copy else stored.crs
    vector_file.check_output(
        target,
        crs,
        inputs,
        overwrite=overwrite,
        layer=layer_name(stored),
        has_height=has_height,
        also=also,
    )


def stage(
    edits: EditList, workspace: Workspace, feedback: Feedback, beside: Collection[str] = ()
) -> Staged:
    """``beside`` names the other layers that the command itself writes to the output."""
    stored, name = edits.stored, layer_name(edits.stored)
    driver = choose_driver(workspace.staged)
    is_copy = _can_be_copied(stored, workspace, [name, *beside])
    if is_copy:
        _check_unchanged(stored)
        editor = _EDITORS[driver](edits, workspace.staged)
    else:
        editor = Conversion(edits, workspace.staged, name)
    with closing(editor):
        refused = _apply(edits, editor, keeps_solids=driver not in OWN_WRITERS)
        editor.finish()
    if is_copy:
        _check_unchanged(stored)
    if isinstance(editor, Conversion):
        extras = stored.features.extras
        left = [f"nothing is carried over of the input's {', '.join(extras)}"] * bool(extras)
        feedback.warn(*named_losses(workspace.destination, editor.losses + left))
    if driver not in OWN_WRITERS:
        feedback.warn(*edits.remarks(has_added=bool(editor.added)))
    buildings = int(stored.counts.sum()) + len(editor.added)
    for row, edit in editor.made.items():
        if row < len(stored) and (count := int(stored.counts[row])):
            parts = int(shapely.get_num_geometries(edit.shape)) if count > 1 else 1
            buildings += (parts if edit.shape else 0) - count
    converted = editor.layer if isinstance(editor, Conversion) else None
    return Staged(workspace, name, converted, refused, buildings)


def _check_unchanged(stored: StoredLayer) -> None:
    """The edits name rows as they were read, so they fit no other state of the file."""
    origin = stored.features.origin
    if origin is not None and Origin.of(origin.path, origin.driver) != origin:
        raise InputError(
            f"{stored.name} has changed since it was read; run the command again, or write the "
            "layer as it was read to another format."
        )


def _can_be_copied(stored: StoredLayer, workspace: Workspace, replaced: Collection[str]) -> bool:
    """A GeoPackage that has other layers of the user's is not replaced, but gets the layer."""
    origin, destination = stored.features.origin, workspace.destination
    if origin is None or origin.driver != choose_driver(destination):
        return False
    if origin.driver == SHAPEFILE:
        return part(origin.path, ".dbf").exists()
    if origin.driver != "GPKG" or not geopackage.has_other_layers(destination, *replaced):
        return True
    others = geopackage.tables_beyond(destination, origin.path, replaced)
    if others and stored.features.extras:
        raise InputError(
            f"{destination.name} holds data that a copy of {stored.name} would replace "
            f"({', '.join(others)}); move it away, or choose another name for the output."
        )
    return not others


def _apply(edits: EditList, editor: Editor, *, keeps_solids: bool) -> dict[int, str]:
    """A step that is refused takes with it the later ones that build on it."""
    stored, refused = edits.stored, {}
    blocked: set[int] = set()
    # These outlines stay although they were to go, so no new one may lie on them.
    staying: list[shapely.Geometry] = []
    bounds = np.empty((sum(map(len, edits.steps)), 4))

    def is_in_the_way(shape: shapely.Geometry | None) -> bool:
        if shape is None or not staying:
            return False
        boxes = bounds[: len(staying)]
        meets = ((boxes[:, :2] < shape.bounds[2:]) & (boxes[:, 2:] > shape.bounds[:2])).all(axis=1)
        shared = (shape.intersection(staying[index]).area for index in np.flatnonzero(meets))
        return sum(shared) > 1e-3 * shape.area

    def check(edit: RowEdit) -> None:
        if edit.row in blocked or edit.parent in blocked or is_in_the_way(edit.shape):
            raise Refused("it builds on another edit, which the file did not take")
        if keeps_solids and edit.parent is not None and is_solid(stored.features.wkb[edit.parent]):
            raise Refused("its building is a 3D model, which a new outline would flatten")

    for place, step in enumerate(edits.steps):
        try:
            for edit in step:
                check(edit)
            editor.apply(step)
        except Refused as error:
            refused[place] = str(error)
            for row in {edit.row for edit in step} - blocked:
                blocked.add(row)
                kept = editor.made[row].shape if row in editor.made else None
                if row < len(stored) and row not in editor.made and stored.is_building[row]:
                    kept = stored.shapes(np.array([row]))[0]
                if kept is not None:
                    bounds[len(staying)] = kept.bounds
                    staying.append(kept)
    return refused
