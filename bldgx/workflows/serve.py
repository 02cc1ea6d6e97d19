"""``bldgx qgis serve``: answers the QGIS panel's requests, one JSON object to a line.

The first line names the imagery, the model and the layer's CRS, and gets no answer. Each request
brings the buildings that it concerns, so the process can be replaced at any time. A building is its
number, its outline, whether the user has settled it, and its attributes. Geometries are WKB in
hexadecimal, in the layer's CRS. This protocol is private to the plugin.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

import bldgx
from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED, Drawn
from bldgx.core.feedback import Feedback
from bldgx.core.machine import is_installed
from bldgx.correcting.follower import Edit, MarkFollower
from bldgx.correcting.revising import SHEET_FIELDS, are_edited, revise
from bldgx.editing.ids import identifying_fields
from bldgx.errors import BldgxError
from bldgx.footprints.seen_area import seen_area
from bldgx.inference.run import PreparedRun
from bldgx.networks.opening import open_model
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.columns import table_of_rows
from bldgx.reading.vectors.features import Bounds, Features
from bldgx.reading.vectors.fields import choose_id_field, id_text, is_building_id, our_fields
from bldgx.reading.vectors.polygons import Polygons, repair
from bldgx.reading.vectors.standing import only_standing
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.settings import Reading, Running
from bldgx.training.tuning import FEWEST_BUILDINGS

Message = dict[str, Any]


def serve() -> None:
    """Answer until standard input ends."""
    with os.fdopen(os.dup(1), "w", encoding="utf-8") as answers, reading_session():
        # What a library prints must not get among the answers.
        os.dup2(2, 1)
        for answer in answer_all(map(json.loads, sys.stdin.buffer)):
            print(json.dumps(answer), file=answers, flush=True)


def answer_all(messages: Iterable[Message]) -> Iterator[Message]:
    lines = iter(messages)
    with closing(_Session(next(lines))) as session:
        for request in lines:
            said = len(session.feedback.warnings)
            work = {"mark": session.mark, "look": session.look, "learn": session.learn}
            try:
                yield work[request["do"]](request) | {"warnings": session.feedback.warnings[said:]}
            except BldgxError as error:
                yield {"error": error.message}


class _Buildings:
    """Those of a request, less the records of former buildings."""

    def __init__(self, request: Message, crs: str | None) -> None:
        fids, shapes, settled, rows = np.array(request["buildings"], object).reshape(-1, 4).T
        shapes = _polygons(shapes)
        records = Features(wkb_tools.dump(shapes), crs, table_of_rows(rows.tolist()))
        stands = ~only_standing(StoredLayer.of("the layer", records), None).is_former
        stands &= shapely.area(shapes) > 0
        self.fids, self.shapes, self.rows = fids[stands], shapes[stands], rows[stands].tolist()
        self.is_settled = settled[stands].astype(bool)

    def near(self, bounds: Bounds) -> tuple[Array, Array, Array]:
        meets = shapely.intersects(shapely.box(*bounds), self.shapes)
        return self.fids[meets], self.shapes[meets], self.is_settled[meets]


class _Session:
    def __init__(self, opening: Message) -> None:
        self._image, self._model, self._crs = (opening[key] for key in ("image", "model", "crs"))
        self._reading, self.feedback = Reading(crs=opening["image_crs"]), Feedback(progress=True)
        self._follower: MarkFollower | None = None

    def close(self) -> None:
        if self._follower is not None:
            self._follower.close()

    def look(self, request: Message) -> Message:
        """Run the model over the view, so that marks there are answered at once."""
        view = shapely.from_wkb(request["view"])
        found = self._opened().candidates(view, _Buildings(request, self._crs).near)
        return {"candidates": [[point.wkb_hex, outline.wkb_hex] for point, outline in found]}

    def mark(self, request: Message) -> Message:
        mark, clicks = shapely.from_wkb(request["mark"]), _shapes(request["clicks"])
        edit = self._opened().follow(
            request["action"], mark, _Buildings(request, self._crs).near, clicks
        )
        fields, ids = _fields(request)
        return {**_packed(edit, fields), "ids": ids}

    def learn(self, request: Message) -> Message:
        """Tune the model on the done areas. If it gains, say how its buildings would differ."""
        done = shapely.union_all(_polygons(request["done"]))
        # An outline that nobody has checked may be a house or a pool, so its ground is left out.
        sure = done - shapely.union_all(_polygons(request["unsure"]))
        minutes = request["minutes"] if is_installed("torch") else 0
        trained = bldgx.train(
            self._image,
            request["output"],
            labels=self._named("The done buildings", _polygons(request["labels"])),  # type: ignore[arg-type]
            aoi=self._named("The done area", np.array([sure])),  # type: ignore[arg-type]
            start=self._model,
            minutes=minutes,
            reading=self._reading,
            overwrite=True,
            restart=True,
            progress=True,
        )
        (before, *_), (after, *_) = (trained.before or {}).values(), trained.after.values()
        edits = self._revisions(request, trained.output, done) if trained.improved else []
        fields, ids = _fields(request)
        return {
            "has_gained": trained.improved,
            "has_trained": bool(minutes),
            "held_out": round(before["labelled"]),
            "fewest": FEWEST_BUILDINGS,
            "before": before["instance_f1"],
            "after": after["instance_f1"],
            "edits": [_packed(edit, fields) for edit in edits],
            "ids": ids,
        }

    def _revisions(self, request: Message, model: Path, done: shapely.Geometry) -> list[Edit]:
        area = self._named("The layer", _polygons([request["area"]]))
        opened = open_model(model, None, Running())
        with closing(
            PreparedRun([self._image], opened, self.feedback, aoi=area, reading=self._reading)
        ) as run:
            buildings = run.buildings()
            found = buildings.gather("the buildings")
        seen = seen_area(buildings.layer.metadata) or found
        new, ground = (crs_tools.reproject(p.geometries, p.crs, self._crs) for p in (found, seen))
        layer = _Buildings(request, self._crs)
        rows, old = layer.rows, layer.shapes
        shapely.prepare([done, ground := shapely.union_all(repair(ground))])
        is_fixed = layer.is_settled | are_edited(rows, old, self._crs, _fields(request)[0])
        return revise(
            layer.fids,
            old,
            is_fixed | shapely.intersects(done, old) | ~shapely.contains(ground, old),
            list(map(Drawn, repair(new), found.attributes.to_pylist())),
            shapely.intersects(done, new) | found.attributes["truncated"].to_numpy(),
            _polygons(request["removed"]),
        )

    def _named(self, name: str, shapes: Array) -> Polygons:
        return Polygons(name, shapes[shapely.area(shapes) > 0], self._crs)

    def _opened(self) -> MarkFollower:
        if self._follower is None:
            model = open_model(self._model, None, Running())
            self._follower = MarkFollower(
                [self._image], model, self.feedback, self._crs, self._reading
            )
        return self._follower


def _shapes(texts: Any) -> Array:
    return shapely.from_wkb(np.array(texts, object), on_invalid="fix")


def _polygons(texts: Any) -> Array:
    return repair(_shapes(texts))


def _fields(request: Message) -> tuple[dict[str, str], Message]:
    """Return the stored name of each of our fields that the layer has, and its fields of ids."""
    described = request["fields"]
    schema = pyarrow.schema({name: field["type"] for name, field in described.items()})
    texts = {
        name: list(map(id_text, field["values"]))
        for name, field in described.items()
        if field["type"] != "bool"
    }
    table = pyarrow.table(texts)
    id_field = choose_id_field(table, "the layer", None)
    new = id_field if is_building_id(id_field or "") else None
    others = identifying_fields(table)
    unsure = None if id_field in (new, *others) else id_field
    return our_fields(schema, {}), {"new": new, "others": others, "unsure": unsure}


def _packed(edit: Edit, fields: dict[str, str]) -> Message:
    """Only a new building is told its sheet, since the user may have edited an old one's."""
    named = fields | {name: name for name in SHEET_FIELDS}
    return {
        "removed": edit.removed,
        "changed": [[fid, *_outline(drawn, fields)] for fid, drawn in edit.changed.items()],
        "added": [[parent, *_outline(drawn, named)] for drawn, parent in edit.added],
        "click": edit.click and edit.click.wkb_hex,
    }


def _outline(drawn: Drawn, fields: dict[str, str]) -> list[Any]:
    # A part keeps the heights of its building, but not its volume.
    known = {"volume_m3": None, **drawn.values}
    values = {stored: known[name] for name, stored in fields.items() if name in known}
    if CORRECTED in known:
        values[CORRECTED] = known[CORRECTED]
    return [drawn.shape.wkb_hex, values]
