"""``bldgx update``."""

import time
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any

from bldgx.changes.accepted import Change, ChangeLayer
from bldgx.changes.applying import Step, apply_changes
from bldgx.core.buildings import CHANGES_LAYER, EDITS_LAYER, HEIGHT_FIELDS, LAYER, Drawn
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, ending, is_location, suffix
from bldgx.editing import saving
from bldgx.editing.edit_list import EditList
from bldgx.editing.log import log_name, write_log
from bldgx.errors import InputError
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.files import is_folder_of_files
from bldgx.reading.vectors.reader import read_layer
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.results import UnsettledChange, Update
from bldgx.settings import check_range
from bldgx.writing import vector_file
from bldgx.writing.osm import OsmEdits
from bldgx.writing.workspace import Workspace, check_destination

_MOST_LISTED = 10
# What the model once said of an outline does not hold for the one that takes its place.
_UNSCORED = {"confidence": None, "quality": None, "truncated": False}


def update(
    register: VectorSource,
    changes: VectorSource,
    output: Location | None = None,
    *,
    accept: float | None = None,
    layer: str | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Update:
    """Apply the accepted rows of ``compare`` to a register, and write the result to a new file.

    An output in the register's format is a copy of it, in which only the edited rows differ.

    Args:
        register: The polygons that ``compare`` took as ``before``.
        changes: What ``compare`` wrote, with ``accept``, ``reject`` or ``separate`` in the
            field ``decision``.
        output: A vector file, or ``.osm`` for a register in that format. By default
            ``<register>_updated.gpkg`` in the working folder.
        accept: Also accept the rows without a decision whose confidence is at least this.
        layer: The layer of ``register`` to read, if that file has several. By default, that of
            ``compare``.
        id_field: The field in which new buildings get an id. By default, the one that was named
            for ``compare``, or one whose name says that it holds the ids of buildings.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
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
    is_one_file, inputs = suffix(target) == ".gpkg", [register, changes]
    stem = target.name[: len(target.name) - len(ending(target))]
    log = target if is_one_file else target.with_name(f"{stem}_{EDITS_LAYER}.gpkg")
    if is_location(register) and is_folder_of_files(Path(register)):
        raise InputError(
            f"{register} is a folder; merge its files into one, and compare with that."
        )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        for path in (target, log):
            check_destination(path, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        log_space = workspace if is_one_file else stack.enter_context(Workspace(log))
        decided = ChangeLayer(read_layer(changes, Selection.named(CHANGES_LAYER, encoding)))
        rows = decided.accepted(accept)
        stored = decided.register(register, layer, encoding)
        feedback.warn(*stored.warnings)
        feedback.account(stored.account("register"), decided.account())
        osm = None
        if suffix(target) == ".osm":
            osm = OsmEdits(Path(register if is_location(register) else ""))
        else:
            saving.check_output(target, stored, inputs, overwrite=overwrite)
        edits = EditList(stored, id_field or decided.named_id_field(stored))
        accepted = decided.changes(rows, stored, edits.id_field, feedback)
        del decided

        steps = _planned(accepted, stored, osm, feedback)
        ids = [_edit(edits, group) for group in steps]
        log_layer = log_name(stored) if is_one_file else EDITS_LAYER
        if osm:
            osm.write(workspace.staged)
        staged = None if osm else saving.stage(edits, workspace, feedback, [log_layer])
        for place, reason in staged.refused.items() if staged else ():
            first = steps[place][0]
            steps[place] = [
                Step("unsettled", first.change, None, first.change.outline, None, reason)
            ]
            ids[place] = [first.change.register_id]
        logged = write_log(log_space.staged, log_layer, stored.crs, _entries(steps, ids))
        if not is_one_file:
            vector_file.publish(log_space, logged)
        if staged:
            staged.publish(*[logged] * is_one_file)
        else:
            workspace.publish()
    unsettled = _unsettled(steps, f"the layer {log_layer} of {log.name}", feedback)
    counts = Counter(step.edit for group in steps for step in group)
    standing = int(stored.counts.sum()) + counts["added"] - counts["removed"]
    return Update(
        output=target,
        layer=staged.layer if staged else LAYER,
        log=log,
        log_layer=log_layer,
        buildings=staged.buildings if staged else standing,
        added=counts["added"],
        removed=counts["removed"],
        changed=counts["changed"],
        unsettled=unsettled,
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _planned(
    accepted: list[Change], register: StoredLayer, osm: OsmEdits | None, feedback: Feedback
) -> list[list[Step]]:
    """Return the steps of each change. Those of OpenStreetMap's data are made at once."""
    steps = []
    with feedback.bar("updating", len(accepted), " changes") as bar:
        for _, group in groupby(apply_changes(accepted, register), lambda step: step.change.number):
            planned = list(group)
            steps.append(_edit_osm(osm, register, planned) if osm else planned)
            bar.update()
    return steps


def _edit(edits: EditList, steps: list[Step]) -> list[str | None]:
    """Note one change's edits, and return the id of the building that each step concerns."""
    change = steps[0].change
    values = _UNSCORED | dict.fromkeys(HEIGHT_FIELDS if change.detail == "rebuilt" else ())
    made = edits.edit(
        [step.row for step in steps if step.edit == "removed" and step.row is not None],
        {s.row: Drawn(s.after, values) for s in steps if s.edit == "changed" and s.row is not None},
        [(Drawn(step.after, values), None) for step in steps if step.edit == "added"],
    )
    added = (edit.row for edit in made if edit.row >= len(edits.stored))
    rows = [next(added) if step.edit == "added" else step.row for step in steps]
    return [
        (None if row is None else edits.id_of(row))
        or (None if step.edit == "added" else change.register_id)
        for step, row in zip(steps, rows, strict=True)
    ]


def _edit_osm(osm: OsmEdits, stored: StoredLayer, steps: list[Step]) -> list[Step]:
    """Make one change's edits, or leave it unsettled if it would harm other map data."""
    ways: dict[int | None, str] = {
        s.row: stored.attributes["id"][s.row].as_py() for s in steps if s.row is not None
    }
    for step in steps:
        is_old = step.edit in ("removed", "changed") and step.row is not None
        if is_old and (reason := osm.obstacle(ways[step.row], step.after)):
            return [step._replace(edit="unsettled", row=None, after=None, reason=reason)]
    for step in steps:
        if step.edit == "added":
            osm.add(step.after)
        elif step.edit == "removed":
            osm.remove(ways[step.row])
        elif step.edit == "changed":
            osm.change(ways[step.row], step.after)
    return steps


def _unsettled(steps: list[list[Step]], log: str, feedback: Feedback) -> list[UnsettledChange]:
    """Return the changes, and the parts of changes, that were left, and warn of the first."""
    unsettled = [
        UnsettledChange(step.change.number, step.change.register_id, step.reason)
        for group in steps
        for step in group
        if step.reason
    ]
    for left in unsettled[:_MOST_LISTED]:
        feedback.warn(f"Row {left.row} was left as it was: {left.reason}.")
    if (more := len(unsettled) - _MOST_LISTED) > 0:
        feedback.warn(f"So were {more:,} more; {log} lists them all.")
    return unsettled


def _entries(steps: list[list[Step]], ids: Iterable[list[str | None]]) -> list[tuple[Any, ...]]:
    """Return a row for each edit, with the old outline, or for an added building the new one."""
    return [
        (step.before or step.after, step.edit, register_id, *step.change[:4], step.reason)
        for group, group_ids in zip(steps, ids, strict=True)
        for step, register_id in zip(group, group_ids, strict=True)
        if step.before or step.after
    ]
