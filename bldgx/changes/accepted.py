"""Reads the accepted rows of a layer of changes, and finds their buildings in the register."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely
from pyarrow import compute

from bldgx.changes.fields import CHANGED_STATUSES, SHIFT_FIELDS
from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.buildings import LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.frames import FULL_NAMES
from bldgx.core.locations import VectorSource
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.fingerprints import KEY_FIELD, STATE_PREFIX, fingerprint
from bldgx.reading.vectors.polygons import Polygons, meets, place_near, repair
from bldgx.reading.vectors.reader import examined, read_layer
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.scoring.plane import Plane

_NEEDED = ("status", "detail", "confidence", "area_now_m2", "area_before_m2", "register_id")
_READ = (*_NEEDED, "decision", *SHIFT_FIELDS, KEY_FIELD)
_ALIGNING_ROWS = 2000
_FARTHEST = 50_000  # metres


class Change(NamedTuple):
    """One accepted row. Its ``outline``, if any, is in the register's CRS and alignment.

    ``number`` counts the rows from 1, and ``members`` are the rows of its buildings in the
    register. ``obstacle`` says why the row must not be applied to them. ``is_separate`` says
    that its added part is a building of its own.
    """

    number: int
    status: str
    detail: str | None
    confidence: float | None
    register_id: str | None
    outline: shapely.Geometry | None
    members: list[int]
    area_before: float
    obstacle: str | None
    is_separate: bool


class ChangeLayer:
    def __init__(self, stored: StoredLayer) -> None:
        self.name, self._account, self._extent = (
            stored.name,
            replace(stored.account("changes"), features=int(stored.is_building.sum())),
            stored.sample(),
        )
        names = [FULL_NAMES.get(name, name) for name in stored.attributes.column_names]
        self._table = stored.attributes.rename_columns(names)
        if missing := [name for name in _NEEDED if name not in names]:
            raise InputError(
                f"{self.name} has no field {missing[0]}, so it is not the output of bldgx compare; "
                "give the register first, and the changes second."
            )
        texts = (
            c
            for c in self._table.columns
            if pyarrow.types.is_string(c.type) or pyarrow.types.is_large_string(c.type)
        )
        states = {
            state
            for column in texts
            for state in column.filter(compute.starts_with(column, STATE_PREFIX + '{"bounds"'))
            .unique()
            .to_pylist()
        }
        try:
            self._states = [json.loads(state.removeprefix(STATE_PREFIX)) for state in states]
            self.id_field: str | None = self._states[0]["id"] if self._states else None
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"The field register_state of {self.name} is damaged; compare again."
            ) from error
        # The register's own fields and the unchanged outlines would take as much memory as it does.
        self._table = self._table.select([name for name in _READ if name in names])
        self._outlines = stored.outlines.copy()
        if KEY_FIELD in names:
            self._outlines[self._words("status") == "same"] = None

    def account(self) -> InputAccount:
        return self._account

    def register(
        self, source: VectorSource, layer: str | None, encoding: str | None
    ) -> StoredLayer:
        """Read the register as ``compare`` did, which has settled any doubts about it."""
        state = self._states[0] if self._states else {}
        selection = Selection(
            layer,
            state.get("where"),
            encoding=encoding or state.get("encoding"),
            usual_layer=state.get("layer", LAYER).lower(),
        )
        register = examined(read_layer(source, selection), selection)
        selection.refuse_unused()
        extent = self._extent
        if register.crs is None and register.is_building.any():
            # This is the CRS in which `compare` found that it overlaps the other side.
            crs = place_near(register.sample(), extent).crs or extent.crs
            register = replace(register, crs=crs)
        if register.is_building.any() and not _is_near(register, extent):
            raise InputError(
                f"{register.name} lies elsewhere than {self.name}, so new buildings would too; "
                "save it with its right CRS, and with longitude before latitude, and compare again."
            )
        return register

    def named_id_field(self, register: StoredLayer) -> str | None:
        """Return the field that the user named for ``compare``, if the register has it."""
        is_named = self._states and self._states[0].get("is_named")
        return (
            self.id_field
            if is_named and self.id_field in register.attributes.column_names
            else None
        )

    def accepted(self, least_confidence: float | None) -> Array:
        """Return the rows that count. A row that says nothing has changed never does."""
        decisions, statuses = (self._words(name) for name in ("decision", "status"))
        if odd := sorted(set(decisions.tolist()) - {"accept", "reject", "separate", ""}):
            raise InputError(
                f"{self.name} has the decision {odd[0]!r}; write accept, reject or separate, or "
                "leave it empty."
            )
        is_accepted = np.isin(decisions, ("accept", "separate")) & (statuses != "same")
        if least_confidence is not None:
            is_sure = self._numbers("confidence") >= least_confidence
            is_accepted |= (decisions == "") & np.isin(statuses, CHANGED_STATUSES) & is_sure
        if not is_accepted.any():
            raise InputError(
                f"No change in {self.name} is accepted; set the field decision to accept, for "
                "instance in QGIS's panel, or take all from a confidence on with --accept 0.8."
            )
        return np.flatnonzero(is_accepted)

    def changes(
        self, rows: Array, register: StoredLayer, id_field: str | None, feedback: Feedback
    ) -> list[Change]:
        """Return these rows with their buildings. Refuse a register other than the one compared."""
        extent, table = self._extent, self._table.take(rows)
        plane = Plane.around(extent, None)
        if KEY_FIELD in table.column_names:
            members = self._by_key(rows, register)
            shifts = np.nan_to_num(
                np.column_stack([self._numbers(name)[rows] for name in SHIFT_FIELDS])
            )
        else:
            feedback.warn(
                f"{self.name} was made by an older bldgx, so its rows are matched to the register "
                "by "
                "their ids and areas alone, and with one shift for all."
            )
            members, shift = self._by_id(rows, register, id_field, plane)
            shifts = np.tile(shift, (len(rows), 1))
        outlines = plane.to_metres(shapely.from_wkb(self._outlines[rows]), extent.crs)
        moves = shifts.repeat(shapely.get_num_coordinates(outlines), axis=0)
        outlines = repair(
            plane.from_metres(shapely.transform(outlines, lambda xy: xy - moves), register.crs)
        )
        standing = [[row for row in group if register.is_building[row]] for group in members]
        confidences = [
            None if np.isnan(score) else score
            for score in self._numbers("confidence")[rows].tolist()
        ]
        return list(
            map(
                Change,
                (rows + 1).tolist(),
                self._words("status")[rows].tolist(),
                table["detail"].to_pylist(),
                confidences,
                [id_text(value) or None for value in table["register_id"].to_pylist()],
                outlines,
                standing,
                self._numbers("area_before_m2")[rows].tolist(),
                _obstacles(members, register),
                (self._words("decision")[rows] == "separate").tolist(),
            )
        )

    def _by_key(self, rows: Array, register: StoredLayer) -> list[list[int]]:
        keys, chosen = register.hashes, register.chosen
        for state in self._states:
            found_now = fingerprint(keys[chosen], register.bounds[chosen], state["bounds"])
            if (found_now.features, found_now.total) != (state["features"], state["total"]):
                cause = (
                    f"it has {found_now.features:,} features there instead of {state['features']:,}"
                )
                raise self._differs(
                    register,
                    cause if found_now.features != state["features"] else "an outline has moved",
                )
        order = np.flatnonzero(chosen)[np.argsort(keys[chosen], kind="stable")]
        ordered, members = keys[order], []
        ids = self._table["register_id"].take(rows).to_pylist()
        for row, text, named in zip(
            rows.tolist(), self._table[KEY_FIELD].take(rows).to_pylist(), ids, strict=True
        ):
            try:
                wanted = np.array(
                    [int(digits, 16) for digits in (text or "").split(";") if digits], np.uint64
                )
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"The field {KEY_FIELD} of {self.name} is damaged; compare again."
                ) from error
            spans = np.column_stack(
                [np.searchsorted(ordered, wanted, side) for side in ("left", "right")]
            )
            if (spans[:, 0] == spans[:, 1]).any():
                raise self._differs(register, f"it lacks a building of row {row + 1}")
            members.append(
                [member for start, stop in spans for member in order[start:stop].tolist()]
            )
            if self.id_field in register.attributes.column_names and self.id_field != "fid":
                found = {
                    id_text(register.attributes[self.id_field][member].as_py())
                    for member in members[-1]
                    if register.is_building[member]
                }
                if not all(member_id in id_text(named) for member_id in found):
                    raise self._differs(register, f"the building {named} has another id")
        return members

    def _by_id(
        self, rows: Array, register: StoredLayer, id_field: str | None, plane: Plane
    ) -> tuple[list[list[int]], Array]:
        """Match the rows of a layer that has no keys. The shift comes from its unchanged rows."""
        field, by_id = id_field or register.features.key, defaultdict(list)
        for row, value in enumerate(
            register.attributes[field].to_pylist() if field else range(len(register))
        ):
            by_id[id_text(value)].append(row)
        ids, areas = self._table["register_id"].to_pylist(), self._numbers("area_before_m2")

        def members_of(row: int) -> tuple[list[int], shapely.Geometry]:
            found = [
                member for name in id_text(ids[row]).split(";") if name for member in by_id[name]
            ]
            shapes = plane.to_metres(register.shapes(np.array(found, int)), register.crs)
            if abs(np.nansum(shapely.area(shapes)) - areas[row]) > 0.03 * areas[row] + 0.1:
                raise self._differs(
                    register, f"the building {ids[row]} is missing or has another area (--id-field)"
                )
            return found, shapely.union_all(shapes)

        same = np.flatnonzero(
            (self._words("status") == "same") & (areas > 0) & (self._numbers("area_now_m2") > 0)
        )
        same = same[:: len(same) // _ALIGNING_ROWS + 1]
        now = plane.to_metres(shapely.from_wkb(self._outlines[same]), self._extent.crs)
        before = np.array([members_of(row)[1] for row in same.tolist()], object)
        moves = shapely.get_coordinates(shapely.centroid(now)) - shapely.get_coordinates(
            shapely.centroid(before)
        )
        return [members_of(row)[0] for row in rows.tolist()], np.median(moves, axis=0) if len(
            same
        ) else np.zeros(2)

    def _differs(self, register: StoredLayer, cause: str) -> InputError:
        system = crs_tools.describe(register.crs)
        return InputError(
            f"{register.name} ({system or 'no CRS'}) differs from the register that {self.name} "
            "was "
            f"compared with: {cause}; give that register, or compare again."
        )

    def _words(self, name: str) -> Array:
        values: list[Any] = (
            self._table[name].to_pylist()
            if name in self._table.column_names
            else [None] * len(self._table)
        )
        known = {value: id_text(value).strip().lower() for value in set(values)}
        return np.array([known[value] for value in values], object)

    def _numbers(self, name: str) -> Array:
        try:
            return np.asarray(self._table[name].cast("float64").to_numpy())
        except (KeyError, pyarrow.ArrowInvalid) as error:
            raise InputError(
                f"The field {name} of {self.name} is missing or holds text; compare again."
            ) from error


def _obstacles(members: list[list[int]], register: StoredLayer) -> list[str | None]:
    """Say for each row's records why they must be left alone, if they must."""
    hashes, is_building = register.hashes, register.is_building
    redrawn = {
        row
        for pair in register.originals.items()
        for row in pair
        if hashes[pair[0]] != hashes[pair[1]]
    }

    def obstacle(rows: list[int]) -> str | None:
        if redrawn.intersection(rows):
            return "the register has its building twice, with outlines that differ"
        if {*hashes[rows]} - {hashes[row] for row in rows if is_building[row]}:
            return "the register does not list its building as one that stands"
        return None

    return list(map(obstacle, members))


def _is_near(register: StoredLayer, changes: Polygons) -> bool:
    """New buildings may lie beyond a small register, but not in another country."""
    bounds = register.bounds[register.is_building]
    is_geographic = register.crs is not None and crs_tools.parse(register.crs).is_geographic
    margin = _FARTHEST / 1e5 if is_geographic else _FARTHEST
    box = shapely.box(*(bounds[:, :2].min(0) - margin), *(bounds[:, 2:].max(0) + margin))
    return meets(changes, Polygons(register.name, np.array([box]), register.crs))
