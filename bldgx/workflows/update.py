"""``bldgx update``."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow
import shapely

from bldgx.changes.accepted import ChangeLayer
from bldgx.changes.applying import Step, apply_changes
from bldgx.core.buildings import CHANGES_LAYER, EDITS_LAYER, LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, ending, is_location, suffix
from bldgx.core.tables import NUMBER, TEXT, FeatureBatch, Layer, table_of
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.fields import choose_id_field, id_text
from bldgx.reading.vectors.files import is_folder_of_files
from bldgx.reading.vectors.stored import CHUNK, StoredLayer, read_stored
from bldgx.results import UnsettledChange, Update
from bldgx.settings import check_range
from bldgx.writing import vector_file
from bldgx.writing.edited_layer import EditedLayer
from bldgx.writing.osm_edits import OsmEdits
from bldgx.writing.tables import write_layer
from bldgx.writing.workspace import Workspace, check_destination

_LOG = pyarrow.schema(
    {
        "edit": TEXT,
        "register_id": TEXT,
        "row": "int64",
        "status": TEXT,
        "detail": TEXT,
        "confidence": NUMBER,
        "reason": TEXT,
    }
)
_MOST_LISTED = 10


def update(
    register: VectorSource,
    changes: VectorSource,
    output: Location | None = None,
    *,
    accept: float | None = None,
    layer: str | None = None,
    id_field: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Update:
    """Apply the accepted rows of ``compare`` to a register, and write the result to a new file.

    A building that no accepted row concerns keeps every attribute and vertex.

    Args:
        register: The polygons that ``compare`` took as ``before``.
        changes: What ``compare`` wrote, with ``accept`` or ``reject`` in the field ``decision``.
        output: A vector file, or ``.osm`` for a register in that format. By default
            ``<register>_updated.gpkg`` in the working folder.
        accept: Also accept the rows without a decision whose confidence is at least this.
        layer: The layer of ``register`` to read, if that file has several.
        id_field: The field in which new buildings get an id. By default, that of ``compare``.
        overwrite: Replace outputs that exist.
        progress: Show progress and warnings on standard error.

    Returns:
        The files that were written, the count of each edit, and the rows that were left unsettled.

    Raises:
        InputError: Nothing is accepted, the register is not the one compared, or an output exists.

    Example:
        ```python
        bldgx.update("cadastre.gpkg", "changes.gpkg", "cadastre_2026.gpkg", accept=0.9)
        ```
    """
    check_range("--accept", accept, 0, 1)
    started, feedback = time.monotonic(), Feedback(progress)
    target = vector_file.output_path(
        output, register if is_location(register) else "register", "updated"
    )
    is_one_file, is_osm = suffix(target) == ".gpkg", suffix(target) == ".osm"
    log = (
        target
        if is_one_file
        else target.with_name(f"{target.name[: -len(ending(target))]}_{EDITS_LAYER}.gpkg")
    )
    if is_location(register) and is_folder_of_files(Path(register)):
        raise InputError(
            f"{register} is a folder; merge its files into one, and compare with that."
        )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        for path in (target, log):
            check_destination(path, [register, changes], overwrite=overwrite)
        decided = ChangeLayer(read_stored(changes, Selection(CHANGES_LAYER)))
        rows, selection = decided.accepted(accept), Selection(layer)
        stored = read_stored(register, selection)
        selection.refuse_unused()
        feedback.warn(*stored.warnings)
        feedback.account(stored.account("register"), decided.account())
        name = stored.layer or LAYER
        if not is_osm:
            has_height = "height_m" in stored.attributes.column_names
            vector_file.check_output(
                target, stored.crs, (), overwrite=overwrite, layer=name, has_height=has_height
            )
        osm = OsmEdits(Path(register if is_location(register) else "")) if is_osm else None
        known = decided.id_field if decided.id_field in stored.attributes.column_names else None
        field = choose_id_field(stored.attributes, stored.name, id_field or known)
        accepted = decided.changes(rows, stored, field, feedback)
        del decided
        workspace = stack.enter_context(Workspace(target))
        log_space = workspace if is_one_file else stack.enter_context(Workspace(log))

        edited, steps, ids = EditedLayer(stored, field), [], []
        with feedback.bar("updating", len(accepted), " changes") as bar:
            for step in apply_changes(accepted, stored):
                steps.append(step := _edit_osm(osm, stored, step) if osm else step)
                ids.append(_edit(edited, step))
                bar.update(bar.n < len(accepted))
        updated = edited.layer(name, describe_layer())
        edits = Layer(EDITS_LAYER, stored.crs, _LOG, describe_layer(), multi=True)
        if osm:
            osm.write(workspace.staged)
        else:
            edited.write(workspace.staged, updated, feedback)
        write_layer(log_space.staged, edits, _log(steps, ids))
        if not is_one_file:
            vector_file.publish(log_space, edits)
        if osm:
            workspace.publish()
        else:
            vector_file.publish(workspace, updated, *[edits] * is_one_file)
    unsettled = [
        UnsettledChange(s.change.number, s.change.register_id, s.reason) for s in steps if s.reason
    ]
    feedback.warn(
        *(f"Row {own.row} was left as it was: {own.reason}." for own in unsettled[:_MOST_LISTED])
    )
    counts = Counter(step.edit for step in steps)
    return Update(
        output=target, log=log, layer=name, buildings=len(edited), added=counts["added"],
        removed=counts["removed"], changed=counts["changed"], unsettled=unsettled,
        seconds=time.monotonic() - started, warnings=feedback.warnings, inputs=feedback.inputs,
    )  # fmt: skip


def _edit(edited: EditedLayer, step: Step) -> str | None:
    """Make one edit, and return the id of the building that it concerns."""
    if step.edit == "unsettled":
        return step.change.register_id
    if step.edit == "added":
        return id_text(edited.id_of(edited.add(step.after, {}, step.row))) or None
    assert step.row is not None
    if step.edit == "removed":
        edited.remove(step.row)
    else:
        edited.change(step.row, step.after, {})
    return id_text(edited.id_of(step.row)) or step.change.register_id


def _edit_osm(osm: OsmEdits, stored: StoredLayer, step: Step) -> Step:
    """Make one edit, and return the step, which is unsettled if it would harm other map data."""
    if step.edit == "added":
        osm.add(step.after)
    elif step.row is not None:
        name = stored.attributes["id"][step.row].as_py()
        if reason := osm.obstacle(name, step.after):
            return step._replace(edit="unsettled", row=None, after=None, reason=reason)
        if step.after is None:
            osm.remove(name)
        else:
            osm.change(name, step.after)
    return step


def _log(steps: list[Step], ids: list[str | None]) -> Iterator[FeatureBatch]:
    """Yield a row for each edit, with the old outline, or for an added building the new one."""
    logged = [
        (step, own) for step, own in zip(steps, ids, strict=True) if step.before or step.after
    ]
    for start in range(0, len(logged), CHUNK):
        part = logged[start : start + CHUNK]
        rows = [(step.edit, own, *step.change[:4], step.reason) for step, own in part]
        shapes = np.array([step.before or step.after for step, _ in part], shapely.Geometry)
        yield FeatureBatch(shapes, table_of(_LOG, zip(*rows, strict=True)))
