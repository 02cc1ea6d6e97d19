"""``bldgx qgis serve``: answers the QGIS panel's requests, one JSON object to a line.

The first line names the imagery, the model and the layer's CRS, and gets no answer. Each request
brings the buildings that it concerns, so the process can be replaced at any time. Geometries are
WKB in hexadecimal, in the layer's CRS. This protocol is private to the plugin.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np
import pyarrow
import shapely

import bldgx
from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED, Drawn
from bldgx.core.feedback import Feedback
from bldgx.core.machine import is_installed
from bldgx.correcting.follower import MarkFollower
from bldgx.editing.ids import identifying_fields
from bldgx.errors import BldgxError, InputError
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


class _Session:
    def __init__(self, opening: Message) -> None:
        self._image, self._model, self._crs = (opening[key] for key in ("image", "model", "crs"))
        self._reading, self.feedback = Reading(crs=opening["image_crs"]), Feedback(progress=True)
        self._follower: MarkFollower | None = None

    def close(self) -> None:
        if self._follower is not None:
            self._follower.close()

    def look(self, request: Message) -> Message:
        with suppress(InputError):
            self._opened().look(shapely.from_wkb(request["mark"]))
        return {}

    def mark(self, request: Message) -> Message:
        fids, shapes, settled = np.array(request["buildings"], object).reshape(-1, 3).T
        shapes = _polygons(shapes)
        records = Features(wkb_tools.dump(shapes), self._crs, table_of_rows(request["attributes"]))
        shapes[only_standing(StoredLayer.of("the layer", records), None).is_former] = None

        def near(bounds: Bounds) -> tuple[Array, Array, Array]:
            meets = shapely.intersects(shapely.box(*bounds), shapes)
            return fids[meets], shapes[meets], settled[meets].astype(bool)

        mark, clicks = shapely.from_wkb(request["mark"]), _shapes(request.get("clicks", []))
        edit = self._opened().follow(request["action"], mark, near, clicks)
        fields, ids = _fields(request)
        return {
            "removed": edit.removed,
            "changed": [[fid, *_packed(drawn, fields)] for fid, drawn in edit.changed.items()],
            "added": [[parent, *_packed(drawn, fields)] for drawn, parent in edit.added],
            "click": edit.click and edit.click.wkb_hex,
            "ids": ids,
        }

    def learn(self, request: Message) -> Message:
        # What an add has left of an outline may be a house or a pool, so its ground is left out.
        unsure = shapely.union_all(_polygons(request.get("unsure", [])))
        labels, done, area = (
            Polygons(name, shapes[shapely.area(shapes) > 0], self._crs)
            for name, shapes in (
                ("The done buildings", _polygons(request["labels"])),
                ("The done area", shapely.difference(_polygons(request["done"]), unsure)),
                ("The layer", _polygons([request["area"]])),
            )
        )
        if not is_installed("torch"):
            raise InputError('Learn needs PyTorch; run "Set up bldgx" again, and add it.')
        trained = bldgx.train(
            self._image,
            request["output"],
            labels=labels,  # type: ignore[arg-type]
            aoi=done,  # type: ignore[arg-type]
            start=self._model,
            minutes=request["minutes"],
            reading=self._reading,
            overwrite=True,
            restart=True,
            progress=True,
        )
        model = open_model(trained.output, None, Running())
        with closing(
            PreparedRun([self._image], model, self.feedback, aoi=area, reading=self._reading)
        ) as run:
            found = run.buildings().gather("the buildings")
        shapes = crs_tools.reproject(found.geometries, found.crs, self._crs)
        fields, ids = _fields(request)
        fields |= {name: name for name in ("source", "image_date") if name in request["fields"]}
        ours = {*fields.values(), ids["new"], *ids["others"], "fid"}
        (before, *_), (after, *_) = (trained.before or {}).values(), trained.after.values()
        return {
            "buildings": [
                _packed(Drawn(shape, values), fields)
                for shape, values in zip(shapes, found.attributes.to_pylist(), strict=True)
            ],
            "ids": ids,
            "other_fields": [name for name in request["fields"] if name not in ours],
            "is_predicted": "confidence" in fields,
            "summary": f"The held-out F1 went from {before['instance_f1']:.2f} to "
            f"{after['instance_f1']:.2f}."
            if trained.improved
            else "Learning brought no clear gain, so the model is as it was.",
        }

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
    return our_fields(schema, {}), {"new": new, "others": identifying_fields(table)}


def _packed(drawn: Drawn, fields: dict[str, str]) -> list[Any]:
    # A part keeps the heights of its building, but not its volume.
    known = {"volume_m3": None, **drawn.values}
    values = {stored: known[name] for name, stored in fields.items() if name in known}
    if known.get(CORRECTED) is False:
        values[CORRECTED] = False
    return [drawn.shape.wkb_hex, values]
