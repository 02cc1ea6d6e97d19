"""``bldgx report``."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyarrow.types import is_floating

from bldgx.changes.fields import WORKING_FIELDS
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
from bldgx.review import report_data
from bldgx.review.backdrop import open_backdrop
from bldgx.review.report_data import CHANGES, Features, Status, render
from bldgx.scoring.frame import ScoringFrame
from bldgx.scoring.totals import ScoreTotals
from bldgx.settings import Reading
from bldgx.writing.workspace import Workspace, check_destination

_PAGE_BYTES = 17_500_000  # Without the overview and the crops.
_CROP_BYTES = 3_000_000  # What the many crops of changes take beyond that.
_BYTES_PER_PIXEL = 0.3
_AREA_STEPS = [0.0, 10, 25, 50, 100, 200, 400, 1000]
_RANK_STEPS = {
    "quality": [step / 10 for step in range(10)],
    "confidence": [0, *(step / 20 for step in range(12, 20))],
}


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
        detail = open_backdrop(images, reading, math.inf, area=area)
        details = [open_backdrop(earlier, reading, math.inf, area=area)] if earlier else []
        found = place_near(found, extent_of(detail.native))
        features, scores = (
            (_changes(found, areas, detail), None)
            if is_changes
            else _compare(found, true, areas, detail, feedback)
        )
        feedback.account(found.account("buildings"), *detail.accounts("image"))
        feedback.account(*(polygons.account("aoi") for polygons in areas))
        feedback.account(
            *(account for earlier_scene in details for account in earlier_scene.accounts("before"))
        )
        # Outlines are packed first, since what they leave decides the imagery's resolution.
        size = len(report_data.pack_features(features, detail)[0]) + _CROP_BYTES * is_changes
        scene = open_backdrop(images, reading, (_PAGE_BYTES - size) / _BYTES_PER_PIXEL, area=area)
        packed, shown = report_data.pack_features(features, scene)
        if len(shown) < len(features.status):
            feedback.warn(
                f"The map shows only {len(shown):,} of {len(features.status):,} buildings: "
                "those to review first."
            )
        metres = scene.grid.pixel_size[0]
        if metres > 1.1 * max(detail.grid.pixel_size):
            feedback.warn(
                f"The map's imagery is reduced to {metres:.2g} m a pixel; the crops are not."
            )
        rank = _ranking_field(found)
        inputs = [account.name for account in feedback.inputs]
        data = _summary(features, is_changes, rank, scores) | {
            "notes": [without_folders(warning, inputs) for warning in feedback.warnings],
            "metresPerPixel": metres,
            "features": packed,
            "imagery": report_data.pack_imagery(scene, _PAGE_BYTES - size),
            "crops": report_data.pack_crops(features, shown, [*details, detail]) if rank else [],
        }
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


def _summary(
    features: Features, is_changes: bool, rank: str | None, scores: list[tuple[str, str]] | None
) -> dict[str, Any]:
    """Return what the page says beside its map."""
    if is_changes:
        counted = np.isin(features.status, CHANGES)
        totals, statuses = f"{counted.sum():,} changes", list(Status)[Status.NEW :]
    else:
        counted = features.status != Status.MISSED
        totals = f"{counted.sum():,} buildings, {features.area[counted].sum():,.0f} m²"
        statuses = [Status.MATCHED, Status.FALSE, Status.MISSED] if scores else [Status.FOUND]
    return {
        "totals": totals,
        "statuses": statuses,
        "scores": scores,
        "rank": rank,
        "histograms": _histograms(rank, features.confidence[counted], features.area[counted]),
    }


def _fields(polygons: Polygons) -> dict[str, Array]:
    table = polygons.attributes
    return dict(zip(table.column_names, map(values_of, table.columns), strict=True))


def _ranking_field(polygons: Polygons) -> str | None:
    """Return the field that orders the buildings for review, if there is one."""
    schema = polygons.attributes.schema
    names = ("confidence",) if holds_changes(schema.names) else ("quality", "confidence")
    return next((n for n in names if n in schema.names and is_floating(schema.field(n).type)), None)


def _changes(found: Polygons, areas: list[Polygons], scene: Scene) -> Features:
    if len(found.geometries) and not meets(found, extent_of(scene.native)):
        raise InputError(
            f"{found.name} misses the image; check that they belong together, and their CRS."
        )
    for area in areas:
        placed = place_near(area, found)
        within = shapely.union_all(repair(reproject(placed.geometries, placed.crs, found.crs)))
        found = found.take(shapely.intersects(within, found.geometries))
    fields = _fields(found)
    # A reviewer may have written a status of their own.
    status = [
        Status[name.upper()] if name in STATUSES else Status.UNSEEN for name in fields["status"]
    ]
    return Features(
        found.geometries,
        found.crs,
        np.array(status, int),
        np.array(list(map(_as_share, fields["confidence"]))),
        np.fmax(*(_as_numbers(fields[name]) for name in ("area_now_m2", "area_before_m2"))),
        {name: values for name, values in fields.items() if name not in ("fid", *WORKING_FIELDS)},
    )


def _compare(
    found: Polygons, truth: Side | None, areas: list[Polygons], scene: Scene, feedback: Feedback
) -> tuple[Features, list[tuple[str, str]] | None]:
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
        totals = ScoreTotals()
        outcomes = totals.add(frame, instances=True)
        assert outcomes is not None
        missed = frame.truth.polygons[outcomes[1].iou == 0]
        polygons = np.concatenate([polygons, missed])
        status = np.where(outcomes[0].iou > 0, Status.MATCHED, Status.FALSE)
        status, scores = np.append(status, np.full(len(missed), Status.MISSED)), _score_rows(totals)
    blank = np.full(len(polygons) - len(rows), None)
    fields = {name: np.append(values[rows], blank) for name, values in _fields(found).items()}
    fields["area_m2"] = sizes = frame.ground_areas(polygons)
    confidence = np.array(
        [_as_share(value) for value in fields.get(_ranking_field(found) or "", [None] * len(sizes))]
    )
    return Features(polygons, frame.crs, status, confidence, sizes, fields), scores


def _as_numbers(values: Array) -> Array:
    """The values as floats, with 0 for a null and for any text that a reviewer has typed."""
    return np.array([value if isinstance(value, int | float) else 0 for value in values], float)


def _as_share(value: object) -> float:
    return float(value) if isinstance(value, int | float | np.number) and 0 <= value <= 1 else 1.0


def _score_rows(totals: ScoreTotals) -> list[tuple[str, str]]:
    pixels, instances = totals.pixels(), totals.instances()
    rows = {
        "IoU": pixels.iou,
        "Boundary IoU": pixels.boundary_iou,
        "Instance F1": instances.f1,
        "Instance precision": instances.precision,
        "Instance recall": instances.recall,
        "PoLiS distance, m": instances.polis_m,
        "N-ratio": instances.n_ratio,
    }
    return [(name, f"{value:.3f}") for name, value in rows.items() if value is not None]


def _histograms(rank: str | None, ranks: Array, areas: Array) -> list[dict[str, Any]]:
    columns = [(f"{rank.capitalize()}, from", ranks, _RANK_STEPS[rank])] if rank else []
    columns.append(("Area in m², from", areas, _AREA_STEPS))
    return [
        {
            "title": title,
            "labels": [f"{step:g}" for step in steps],
            "counts": np.histogram(values, (*steps, math.inf))[0].tolist(),
        }
        for title, values, steps in columns
    ]
