"""The report's page, and its outlines and attributes within a share of its size."""

import base64
import gzip
import hashlib
import html
import json
import math
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.privacy import shown_value
from bldgx.reading.grid import Grid
from bldgx.review.features import Features

_FEATURE_BYTES = 10_000_000
_STEP = 0.05  # metres between the positions that a vertex can take
_KEPT_FIELDS = {"area_m2", "height_m"}
_LONGEST_TEXT = 300
_SCRIPTS = ("features", "painting", "map", "panel", "close_ups", "decisions", "review", "start")


def pack(content: Any) -> str:
    """Base64 of gzipped JSON."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


def pack_features(features: Features, grid: Grid, bytes_taken: int) -> tuple[str, Array]:
    """Also return which features it holds: the most telling, if not all fit."""
    order, most_bytes = features.by_interest, _FEATURE_BYTES - bytes_taken
    count, names = len(order), list(features.fields)
    while True:
        shown = np.sort(order[:count])
        content = {
            "outlines": _outlines(features.polygons[shown], features.crs, grid),
            "status": features.status[shown].tolist(),
            "confidence": features.confidence[shown].tolist(),
            "fields": [
                (name, [plain_value(name, value) for value in features.fields[name][shown]])
                for name in names
            ],
            "changes": _changes(features, shown, grid),
        }
        if len(packed := pack(content)) <= most_bytes:
            return packed, shown
        if set(names) - _KEPT_FIELDS:
            # Attributes go before buildings do.
            names = [name for name in names if name in _KEPT_FIELDS]
        else:
            count = int(count * 0.95 * most_bytes / len(packed))


def _changes(features: Features, shown: Array, grid: Grid) -> dict[str, Any] | None:
    """The columns of the changes alone. ``index`` is their place in ``shown``."""
    if (changes := features.changes) is None:
        return None
    indices = np.flatnonzero(features.is_change[shown])
    rows = shown[indices]
    return {
        "index": indices.tolist(),
        "row": rows.tolist(),
        "area": features.area[rows].tolist(),
        "detail": [plain_value("detail", detail) for detail in changes.detail[rows]],
        "decision": [plain_value("decision", decision) for decision in changes.decision[rows]],
        "old": _outlines(changes.old[rows], features.crs, grid),
        "added": _outlines(changes.added[rows], features.crs, grid),
        "removed": _outlines(changes.removed[rows], features.crs, grid),
        "addedArea": changes.added_m2[rows].round(1).tolist(),
        "removedArea": changes.removed_m2[rows].round(1).tolist(),
    }


def _outlines(shapes: Array, crs: str | None, grid: Grid) -> dict[str, Any]:
    """Whole-number moves from each vertex to the next, which compress well."""
    steps = grid.pixel_size[0] / _STEP
    simple = shapely.orient_polygons(shapely.simplify(grid.to_pixels(shapes, crs), 1 / steps))
    parts, owners = shapely.get_parts(simple, return_index=True)
    rings, ring_parts = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    kept = np.diff(ring_of, append=-1) == 0
    moves = np.diff(np.rint(points[kept] * steps).astype(np.int64), axis=0, prepend=[[0, 0]])
    return {
        "steps": steps,
        "rings": np.bincount(owners[ring_parts], minlength=len(shapes)).tolist(),
        "vertices": np.bincount(ring_of[kept], minlength=len(rings)).tolist(),
        "moves": moves.ravel().tolist(),
    }


def plain_value(field: str, value: Any) -> str | float | bool | None:
    """A value that JSON can hold and that others may see. A number keeps all its digits."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return _as_written(value) if math.isfinite(value) else None
    exact = value is None or (isinstance(value, int) and abs(value) < 2**53)
    if exact:
        return value
    text = shown_value(field, str(value))
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def _as_written(number: float) -> float:
    """A 0.1 that was stored in single precision has been read as 0.10000000149011612."""
    is_single = abs(number) < 2**24 and float(np.float32(number)) == number
    return float(str(np.float32(number))) if is_single and len(repr(number)) > 15 else number


def render(title: str, data: dict[str, Any]) -> str:
    """The page's own script is the only one allowed to run, and it shows all data as text."""
    assets = files(__package__) / "page"
    script = "\n".join((assets / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS)
    return Template((assets / "report.html").read_text(encoding="utf-8")).substitute(
        title=html.escape(title),
        style=(assets / "report.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
    )
