"""``bldgx evaluate``."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import shapely

from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, suffix
from bldgx.errors import InputError
from bldgx.networks.model_file import SUFFIX, shipped_models
from bldgx.reading import crs as crs_tools
from bldgx.reading import datasets
from bldgx.reading.rasters.raster import release_files
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Evaluation
from bldgx.scoring.frame import ScoringFrame, read_side
from bldgx.scoring.pairing import Paired, Pairing, read_truth
from bldgx.scoring.totals import Outcomes, ScoreTotals
from bldgx.settings import Reading, check_range
from bldgx.writing import vector_file
from bldgx.writing.tables import Row, Table, check_format, choose_driver, write_table
from bldgx.writing.workspace import Workspace, check_destination

_MATCH_FIELDS: dict[str, type] = {"status": str, "iou": float, "area_m2": float, "file": str}


def evaluate(
    predicted: Location,
    truth: Location,
    *,
    instance_f1: bool = False,
    iou: float = 0.5,
    min_area: float = 0.0,
    merge_splits: bool = False,
    aoi: Location | None = None,
    layer: str | None = None,
    gsd: float | None = None,
    with_height: bool = False,
    matches: Location | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Evaluation:
    """Score buildings against the truth. Each side is polygons or a mask, a file or a folder.

    If ``predicted`` is a model, it is first run on each image of the dataset ``truth``.
    One pair's polygons are in memory at a time; masks are read by block.
    """
    check_range("--iou", iou, 0, 0.999)
    check_range("--min-area", min_area, 0)
    reading, feedback, totals = Reading(gsd=gsd), Feedback(progress), ScoreTotals(iou, min_area)
    area, target = aoi and read_area(aoi), None if matches is None else Path(matches)
    pairs: Iterable[Paired]
    if suffix(predicted) == SUFFIX or (
        predicted in shipped_models() and not os.path.exists(predicted)
    ):
        pairs, files = _run_model(predicted, Path(truth), layer, reading, with_height, feedback), []
    elif with_height:
        raise InputError("--with-height is for scoring a model; leave it out.")
    else:
        pairs = Pairing(Path(predicted), Path(truth), layer)
        files = pairs.files
    with ExitStack() as stack:
        stack.callback(release_files)
        if target is not None:
            choose_driver(target)
            check_destination(target, [*files, *filter(None, [aoi])], overwrite=overwrite)
            vector_file.check_replaceable(target)
            workspace = stack.enter_context(Workspace(target))
        batches: list[list[Row]] = []
        crs, count = None, 0
        for pair in pairs:
            frame = ScoringFrame(
                pair.predicted, pair.truth, [a for a in (area, pair.extent) if a], gsd
            )
            if not _check_meeting(pair, frame, has_area=aoi is not None, feedback=feedback):
                continue
            if merge_splits and isinstance(pair.truth, Polygons):
                feedback.warn("--merge-splits is for masks: polygons show their shared walls.")
            elif merge_splits:
                frame.merge_splits()
            outcomes = totals.add(frame, instances=instance_f1 or target is not None)
            crs, count = crs or frame.crs, count + 1
            if target is not None and outcomes is not None:
                batches.append(_match_rows(frame, outcomes, pair.name, crs))
        if not count:
            raise InputError(
                f"{predicted}, {truth} and any --aoi share no area; check the CRS of each."
            )
        if target is not None:
            check_format(target, crs)
            table = Table("matches", crs, _MATCH_FIELDS, {"bldgx_format": "1"}, multi=True)
            write_table(workspace.staged, table, batches)
            vector_file.publish(workspace, table)
    return Evaluation(
        pixels=totals.pixels(),
        instances=totals.instances() if instance_f1 or target else None,
        files=count,
        matches=target,
        warnings=feedback.warnings,
    )


def _check_meeting(
    pair: Paired, frame: ScoringFrame, *, has_area: bool, feedback: Feedback
) -> bool:
    """False if there is nothing here to score."""
    feedback.warn(*frame.warnings)
    expected = pair.shared or has_area
    if frame.region is not None and frame.region.is_empty and expected:
        return False
    if not expected and ((frame.region is not None and frame.region.is_empty) or any(frame.missed)):
        raise InputError(f"{frame.names} do not overlap; check that both have the right CRS.")
    sides = [side.polygons for side in (frame.predicted, frame.truth)]
    if all(map(len, sides)) and shapely.disjoint(
        *(shapely.box(*shapely.total_bounds(s)) for s in sides)
    ):
        feedback.warn(f"{frame.names} lie apart; check that both have the right CRS.")
    return not (has_area and frame.grid is None and all(frame.missed))


def _match_rows(
    frame: ScoringFrame, outcomes: tuple[Outcomes, Outcomes], name: str, crs: str | None
) -> list[Row]:
    """A matched pair is written once, with the predicted outline."""
    rows = []
    for side, own, unmatched in zip(
        (frame.predicted, frame.truth), outcomes, ("false", "missed"), strict=True
    ):
        shapes = shapely.to_wkb(crs_tools.reproject(side.polygons[own.indices], frame.crs, crs))
        for wkb, area, iou in zip(shapes, own.areas.tolist(), own.iou.tolist(), strict=True):
            if not iou or side is frame.predicted:
                rows.append((wkb, "matched" if iou else unmatched, iou or None, area, name))
    return rows


def _run_model(
    model: Location,
    dataset: Path,
    layer: str | None,
    reading: Reading,
    with_height: bool,
    feedback: Feedback,
) -> Iterator[Paired]:
    from bldgx.workflows.predict import predict

    if not dataset.is_dir():
        raise InputError(
            f"A model is scored on a folder of images/ and labels/, which {dataset} is not."
        )
    pairs = datasets.find_validation(dataset)
    if with_height and not any(pair.ndsm for pair in pairs):
        raise InputError(f"{dataset} has no ndsm/ for its images; leave --with-height out.")
    with (
        tempfile.TemporaryDirectory() as folder,
        feedback.bar("scoring", len(pairs), "image") as bar,
    ):
        for pair in pairs:
            own = Reading(gsd=reading.gsd, ndsm=pair.ndsm if with_height else None)
            result = predict(
                pair.image, Path(folder, "found.gpkg"), model=model, reading=own, overwrite=True
            )
            truth, extent = read_truth(pair.labels, pair.image, layer)
            yield Paired(pair.image.stem, read_side(result.output, None), truth, extent=extent)
            bar.update()
