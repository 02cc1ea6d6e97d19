"""``bldgx report``."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyarrow.types import is_floating

from bldgx.changes.fields import FIELDS, WORKING_FIELDS
from bldgx.changes.parts import changed_parts
from bldgx.core.arrays import Array
from bldgx.core.buildings import STATUSES, holds_changes
from bldgx.core.feedback import Feedback
from bldgx.core.frames import FULL_NAMES
from bldgx.core.locations import (
    AreaSource,
    Location,
    RasterSource,
    VectorSource,
    is_location,
    suffix,
)
from bldgx.core.privacy import file_name, without_folders
from bldgx.core.tables import values_of
from bldgx.errors import InputError
from bldgx.reading.crs import reproject
from bldgx.reading.kinds import Side, read_truth
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.scene import Scene
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.fingerprints import KEY_FIELD
from bldgx.reading.vectors.polygons import (
    Polygons,
    hull_of,
    meets,
    place_near,
    repair,
)
from bldgx.reading.vectors.reader import read_found
from bldgx.reading.vectors.shapes import extent_of, read_area
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.results import Written
from bldgx.review.backdrop import open_backdrop
from bldgx.review.features import ChangeColumns, Features, Status
from bldgx.review.pictures import pack_close_ups, pack_imagery
from bldgx.review.report_data import pack_features, render
from bldgx.review.saved_layer import holds_private_text, pack_layer
from bldgx.review.summary import summary
from bldgx.scoring.frame import ScoringFrame
from bldgx.scoring.plane import Plane
from bldgx.scoring.totals import ScoreTotals
from bldgx.settings import Reading
from bldgx.writing.workspace import Workspace, check_destination

_PAGE_BYTES = 18_000_000  # Without the overview.
_BYTES_PER_PIXEL = 0.3


def report(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    image: RasterSource | Sequence[RasterSource],
    before: RasterSource | Sequence[RasterSource] | None = None,
    truth: VectorSource | None = None,
    aoi: AreaSource | None = None,
    layer: str | None = None,
    where: str | None = None,
    mask_value: MaskValue | None = None,
    reading: Reading = Reading(),
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Written:
    """Write one offline page of under 20 MB for reviewing buildings or changes.

    A page of changes saves its reviewer's decisions as a file that ``update`` takes.
    Memory holds the polygons, but not the imagery.

    Args:
        buildings: What ``predict``, ``vectorize`` or ``compare`` wrote, or any other polygons.
        output: The ``.html`` file. By default ``<buildings>_report.html`` in the working folder.
        image: The imagery to show under them.
        before: Earlier imagery, shown beside each change.
        truth: True buildings, as polygons or a mask, to score against.
        aoi: The area to show and score, such as the one in which the truth is complete.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the true polygons or, without ``truth``,
            among ``buildings``.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        reading: How the imagery is read.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        progress: Show warnings on standard error.

    Returns:
        The file that was written, and its size.

    Raises:
        InputError: A file cannot be read, the polygons miss the image, or the output exists.

    Example:
        ```python
        bldgx.report("town_buildings.gpkg", image="town.tif")
        ```
    """
    feedback = Feedback(progress)
    name = Path(buildings if is_location(buildings) else "buildings")
    target = Path(output or f"{name.stem}_report.html")
    if suffix(target) not in (".html", ".htm"):
        raise InputError(f"The report is a web page; end {target} in .html.")
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        images, earlier = as_locations(image), [] if before is None else as_locations(before)
        check_destination(target, [buildings, *images, *earlier, truth], overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        selection = Selection.of(layer, where, mask_value, encoding)
        chosen = selection if truth is None else selection.unfiltered
        stored = read_found(buildings, chosen)
        stored.check_text()
        true = None if truth is None else read_truth(truth, selection)
        selection.refuse_unused()
        areas = [] if aoi is None else [read_area(aoi)]
        found, is_changes = _shown_polygons(stored)
        if earlier and not is_changes:
            raise InputError(
                f"--before goes with the output of bldgx compare, which {found.name} is not."
            )
        if is_changes and truth is not None:
            raise InputError(
                f"{found.name} holds changes, which --truth cannot score; leave it out."
            )
        in_view = found.take(_fields(found)["detail"] != "outside") if is_changes else found
        area = areas[0] if areas else hull_of(in_view)
        opened = partial(open_backdrop, images, reading, area=area)
        detail = opened(math.inf)
        details = [open_backdrop(earlier, reading, math.inf, area=area)] if earlier else []
        placed = place_near(found, extent_of(detail.native))
        scores = saved = None
        if is_changes:
            rows = _rows_within(placed, areas, detail)
            features = _changes(placed.take(rows), detail, feedback)
            saved = _saved(found.take(rows), features, len(stored), feedback)
        else:
            features, scores = _compare(placed, true, areas, detail, feedback)
        feedback.account(placed.account("buildings"), *detail.accounts("image"))
        feedback.account(*(polygons.account("aoi") for polygons in areas))
        feedback.account(*(account for scene in details for account in scene.accounts("before")))
        rank = "confidence" if is_changes else _ranking_field(found)
        data = summary(features, rank, scores) | {"saved": saved}
        data |= _packed(features, [*details, detail], data, opened, feedback)
        inputs = [account.name for account in feedback.inputs]
        data = {"notes": [without_folders(note, inputs) for note in feedback.warnings], **data}
        workspace.staged.write_bytes(render(file_name(str(name)), data).encode(errors="replace"))
        workspace.publish()
    return Written(
        output=target,
        megabytes=round(target.stat().st_size / 1e6, 1),
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _shown_polygons(stored: StoredLayer) -> tuple[Polygons, bool]:
    """Return the polygons under their fields' full names, and whether they are changes."""
    names = [FULL_NAMES.get(name, name) for name in stored.attributes.column_names]
    is_changes = holds_changes(names)
    found = (stored if is_changes else stored.separated()).polygons()
    return replace(found, attributes=found.attributes.rename_columns(names)), is_changes


def _packed(
    features: Features,
    scenes: list[Scene],
    data: dict[str, Any],
    opened: Callable[[float], Scene],
    feedback: Feedback,
) -> dict[str, Any]:
    """Return the outlines and pictures that fit beside ``data``.

    The map's imagery gets the room that is left. ``opened`` gives it within a number of pixels.
    """
    grid = scenes[-1].grid
    outlines, shown = pack_features(features, grid, len(json.dumps(data["saved"])))
    if len(shown) < len(features.status):
        feedback.warn(
            f"The map shows only {len(shown):,} of {len(features.status):,} buildings: "
            "those to review first."
        )
    close_ups = pack_close_ups(features, shown, scenes) if data["rank"] else {}
    if len(scenes) > 1 and len(close_ups) < (changes := features.is_change.sum()):
        feedback.warn(
            f"Only the {len(close_ups):,} most certain of {changes:,} changes have the earlier "
            "view; make a page for each part of the area with --aoi."
        )
    packed = {"features": outlines, "closeUps": close_ups, "metresPerPixel": grid.pixel_size[0]}
    bytes_left = _PAGE_BYTES - len(render("", data | packed))
    scene = opened(bytes_left / _BYTES_PER_PIXEL)
    if (metres := scene.grid.pixel_size[0]) > 1.1 * max(grid.pixel_size):
        but = f", except in the first {len(close_ups):,} close-ups" if close_ups else ""
        feedback.warn(f"The imagery is reduced to {metres:.2g} m a pixel{but}.")
    return packed | {"imagery": pack_imagery(scene, grid, bytes_left)}


def _fields(polygons: Polygons) -> dict[str, Array]:
    table = polygons.attributes
    return dict(zip(table.column_names, map(values_of, table.columns), strict=True))


def _ranking_field(polygons: Polygons) -> str | None:
    """Return the field that orders the buildings for review, if there is one."""
    schema = polygons.attributes.schema
    names = ("quality", "confidence")
    return next((n for n in names if n in schema.names and is_floating(schema.field(n).type)), None)


def _rows_within(found: Polygons, areas: list[Polygons], scene: Scene) -> Array:
    """Return whether each row meets the areas. Refuse a layer that misses the image."""
    if len(found.geometries) and not meets(found, extent_of(scene.native)):
        raise InputError(
            f"{found.name} misses the image; check that they belong together, and their CRS."
        )
    is_within = np.ones(len(found.geometries), bool)
    for area in areas:
        placed = place_near(area, found)
        within = shapely.union_all(repair(reproject(placed.geometries, placed.crs, found.crs)))
        is_within &= shapely.intersects(within, found.geometries)
    return is_within


def _changes(found: Polygons, scene: Scene, feedback: Feedback) -> Features:
    fields, count = _fields(found), len(found.geometries)
    statuses, decisions = (
        np.array([id_text(word).strip().lower() for word in fields.get(name, [""] * count)], object)
        for name in ("status", "decision")
    )
    old = _old_outlines(found, statuses == "changed", fields.get("before_wkt"), feedback)
    parts, areas = np.full((2, count), None), np.zeros((2, count))
    if len(rows := np.flatnonzero(shapely.is_geometry(old))):
        plane = Plane.around(extent_of(scene.native), scene.native)
        sides = (repair(plane.to_metres(side[rows], found.crs)) for side in (found.geometries, old))
        metres = np.array(list(map(changed_parts, *sides, fields["detail"][rows]))).T
        parts[:, rows], areas[:, rows] = plane.from_metres(metres, found.crs), shapely.area(metres)
    # A reviewer may have written a status of their own.
    status = [Status[name.upper()] if name in STATUSES else Status.UNSEEN for name in statuses]
    return Features(
        found.geometries,
        found.crs,
        np.array(status, int),
        np.array(list(map(_as_share, fields["confidence"]))),
        np.fmax(*(_as_numbers(fields[name]) for name in ("area_now_m2", "area_before_m2"))),
        {name: values for name, values in fields.items() if name not in ("fid", *WORKING_FIELDS)},
        ChangeColumns(fields["detail"], decisions, old, *parts, *areas),
    )


def _old_outlines(
    found: Polygons, is_changed: Array, texts: Array | None, feedback: Feedback
) -> Array:
    """Return None for a row without one, and for one that a change of CRS has left behind."""
    old = np.full(len(is_changed), None)
    if texts is not None:
        written = np.array(list(map(id_text, texts[is_changed])), object)
        old[is_changed] = repair(shapely.from_wkt(written, on_invalid="ignore"))
    old[~shapely.intersects(old, found.geometries)] = None
    if lacking := (is_changed & shapely.is_missing(old)).sum():
        feedback.warn(
            f"The old outline is missing from {lacking:,} of {is_changed.sum():,} changed "
            "buildings; to see it, compare again and write a .gpkg."
        )
    return old


def _saved(
    layer: Polygons, features: Features, stored_rows: int, feedback: Feedback
) -> dict[str, str] | None:
    """Return the layer that the page saves, or warn that it can save none."""
    assert features.changes is not None
    has_keys = KEY_FIELD in layer.attributes.column_names
    # Without keys, `update` works out the register's shift from all the unchanged rows.
    is_needed = features.is_change | (features.changes.decision != "") | (not has_keys)
    if not has_keys and len(is_needed) < stored_rows:
        cause = f"{layer.name} was made by an older bldgx and is not all in it; compare again"
    elif holds_private_text(layer):
        cause = "it would have to hold a path that is in an id or in compare's --where; use QGIS"
    elif saved := pack_layer(layer, is_needed, {*FIELDS, *WORKING_FIELDS}):
        return saved
    else:
        cause = "it cannot hold so many changes; make a page for each part of the area with --aoi"
    feedback.warn(f"The page takes no decisions, since {cause}.")
    return None


def _compare(
    found: Polygons, truth: Side | None, areas: list[Polygons], scene: Scene, feedback: Feedback
) -> tuple[Features, ScoreTotals | None]:
    """The buildings over the image and, with a truth, the missed ones and the scores."""
    grid = scene.native
    true = truth or Polygons("the image", np.array([], object), found.crs)
    frame = ScoringFrame(
        found, true, [extent_of(grid), *areas], None if grid.is_placed else grid.ground_scale
    )
    if any(frame.missed):
        name = found.name if frame.missed[0] else true.name
        raise InputError(
            f"{name} misses the image or --aoi; check that they belong together, and their CRS."
        )
    feedback.warn(*frame.warnings)
    polygons, rows = frame.predicted.polygons, frame.predicted.rows
    status, scores = np.full(len(rows), Status.FOUND), None
    if truth is not None:
        feedback.account(truth.account("truth"))
        if isinstance(truth, Polygons) and not areas:
            feedback.warn(*frame.reach_warnings())
        scores = ScoreTotals()
        outcomes = scores.add(frame, instances=True)
        assert outcomes is not None
        missed = frame.truth.polygons[outcomes[1].iou == 0]
        polygons = np.concatenate([polygons, missed])
        status = np.where(outcomes[0].iou > 0, Status.MATCHED, Status.FALSE)
        status = np.append(status, np.full(len(missed), Status.MISSED))
    blank = np.full(len(polygons) - len(rows), None)
    fields = {name: np.append(values[rows], blank) for name, values in _fields(found).items()}
    sizes = frame.ground_areas(polygons)
    stated = fields.get("area_m2", np.full(len(sizes), None))
    fields["area_m2"] = np.where([area is None for area in stated], sizes.round(1), stated)
    confidence = np.array(
        [_as_share(value) for value in fields.get(_ranking_field(found) or "", [None] * len(sizes))]
    )
    return Features(polygons, frame.crs, status, confidence, sizes, fields), scores


def _as_numbers(values: Array) -> Array:
    """The values as floats, with 0 for a null and for any text that a reviewer has typed."""
    return np.array([value if isinstance(value, int | float) else 0 for value in values], float)


def _as_share(value: object) -> float:
    return float(value) if isinstance(value, int | float | np.number) and 0 <= value <= 1 else 1.0
