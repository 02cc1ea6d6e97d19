"""``bldgx evaluate``."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import cast

import pyarrow
import shapely

from bldgx.core.buildings import MATCHES_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    AreaSource,
    CardSource,
    Location,
    ModelSource,
    VectorSource,
    is_location,
)
from bldgx.core.tables import NUMBER, TEXT, FeatureBatch, Layer, table_of
from bldgx.errors import InputError
from bldgx.networks.opening import AnyModel, is_model, open_model
from bldgx.reading import crs as crs_tools
from bldgx.reading.labelled import datasets
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Evaluation
from bldgx.scoring.frame import ScoringFrame
from bldgx.scoring.pairing import Paired, Pairing, read_labels
from bldgx.scoring.totals import Outcomes, ScoreTotals
from bldgx.settings import Reading, Running, check_range
from bldgx.writing import vector_file
from bldgx.writing.tables import check_format, choose_driver, write_layer
from bldgx.writing.workspace import Workspace, check_destination

_MATCHES = pyarrow.schema({"status": TEXT, "iou": NUMBER, "area_m2": NUMBER, "file": TEXT})


def evaluate(
    predicted: VectorSource | ModelSource,
    truth: VectorSource,
    *,
    instance_f1: bool = False,
    iou: float = 0.5,
    min_area: float = 0.0,
    merge_splits: bool = False,
    aoi: AreaSource | None = None,
    layer: str | None = None,
    where: str | None = None,
    mask_value: MaskValue | None = None,
    gsd: float | None = None,
    with_height: bool = False,
    model_card: CardSource | None = None,
    matches: Location | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Evaluation:
    """Score buildings against the truth.

    One pair of files' polygons is in memory at a time; masks are read by block.

    Args:
        predicted: Polygons, a mask or a folder of them; or a model, to run on ``truth``'s images.
        truth: Polygons, a mask or a folder of them; for a model, a dataset's folder.
        instance_f1: Also match buildings one to one.
        iou: A match needs an IoU above this.
        min_area: Match no buildings smaller than this, in m2.
        merge_splits: Against a mask, count the predictions within one of its patches as one.
        aoi: The area to score: polygons, or west, south, east and north in degrees.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the true polygons.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        gsd: The ground size of a pixel in metres, where no raster tells it.
        with_height: Give a model the dataset's ``ndsm`` folder.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        matches: A vector file to write each building to, as matched, missed or false.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace ``matches`` if it exists.
        progress: Show progress and warnings on standard error.

    Returns:
        Scores by area and, if asked for, by building.

    Raises:
        InputError: A side cannot be read or placed, or the two share no area.

    Example:
        ```python
        print(bldgx.evaluate("found.gpkg", "drawn.gpkg", instance_f1=True).instances.f1)
        ```
    """
    check_range("--iou", iou, 0, 0.999)
    check_range("--min-area", min_area, 0)
    reading, feedback, totals = Reading(gsd=gsd), Feedback(progress), ScoreTotals(iou, min_area)
    selection = Selection.of(layer, where, mask_value, encoding)
    target = None if matches is None else Path(matches)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        area = None if aoi is None else read_area(aoi)
        pairs: Iterable[Paired]
        if is_model(predicted):
            model = open_model(cast(ModelSource, predicted), model_card, Running())
            pairs, files = _run_model(model, truth, selection, reading, with_height, feedback), []
        elif with_height or model_card is not None:
            option = "--with-height" if with_height else "--model-card"
            raise InputError(f"{option} is for scoring a model; leave it out.")
        else:
            pairs = Pairing(cast(VectorSource, predicted), truth, selection)
            files = pairs.files
        if target is not None:
            choose_driver(target)
            check_destination(target, [*files, aoi], overwrite=overwrite)
            vector_file.check_replaceable(target, MATCHES_LAYER, [*files, aoi], overwrite=overwrite)
            workspace = stack.enter_context(Workspace(target))
        batches: list[FeatureBatch] = []
        crs, count, names = None, 0, "The two sides"
        for pair in pairs:
            frame = ScoringFrame(
                pair.predicted, pair.truth, [a for a in (area, pair.extent) if a], gsd
            )
            names = frame.names
            feedback.account(pair.predicted.account("predicted"), pair.truth.account("truth"))
            if not _check_meeting(pair, frame, has_area=aoi is not None, feedback=feedback):
                continue
            if frame.region is None and not pair.shared:
                # The files of two folders are pieces of one area, in which a side may find little.
                if len(files) <= 2:
                    frame.check_reach()
                feedback.warn(*frame.reach_warnings())
            if merge_splits and isinstance(pair.truth, Polygons):
                feedback.warn("--merge-splits is for masks: polygons show their shared walls.")
            elif merge_splits:
                frame.merge_splits()
            outcomes = totals.add(frame, instances=instance_f1 or target is not None)
            crs, count = crs or frame.crs, count + 1
            if target is not None and outcomes is not None:
                batches += _match_batches(frame, outcomes, pair.name, crs)
        selection.refuse_unused()
        if area is not None:
            feedback.account(area.account("aoi"))
        if not count or (totals.is_empty and frame.grid is not None):
            raise InputError(
                f"{names}, and any --aoi, share no area; check the CRS and nodata value of each."
            )
        if totals.is_empty:
            feedback.warn(f"{names} hold no building, so the scores say nothing.")
        if target is not None:
            check_format(target, crs)
            matched = Layer(MATCHES_LAYER, crs, _MATCHES, {"bldgx_format": "1"}, multi=True)
            write_layer(workspace.staged, matched, batches)
            vector_file.publish(workspace, matched)
    return Evaluation(
        pixels=totals.pixels(),
        instances=totals.instances() if instance_f1 or target else None,
        files=count,
        matches=target,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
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
        raise InputError(f"{frame.names} do not overlap; check the CRS and nodata value of each.")
    sides = [side.polygons for side in (frame.predicted, frame.truth)]
    if all(map(len, sides)) and shapely.disjoint(
        *(shapely.box(*shapely.total_bounds(s)) for s in sides)
    ):
        feedback.warn(f"{frame.names} lie apart; check that both have the right CRS.")
    return not (has_area and frame.grid is None and all(frame.missed))


def _match_batches(
    frame: ScoringFrame, outcomes: tuple[Outcomes, Outcomes], name: str, crs: str | None
) -> Iterator[FeatureBatch]:
    """Each building with its outcome. A matched pair appears once, with the predicted outline."""
    for side, outcome, unmatched in zip(
        (frame.predicted, frame.truth), outcomes, ("false", "missed"), strict=True
    ):
        kept = (outcome.iou == 0) | (side is frame.predicted)
        ious = outcome.iou[kept].tolist()
        statuses = ["matched" if iou else unmatched for iou in ious]
        columns = statuses, [iou or None for iou in ious], outcome.areas[kept], [name] * len(ious)
        shapes = crs_tools.reproject(side.polygons[outcome.indices[kept]], frame.crs, crs)
        yield FeatureBatch(shapes, table_of(_MATCHES, columns))


def _run_model(
    model: AnyModel,
    dataset: VectorSource,
    selection: Selection,
    reading: Reading,
    with_height: bool,
    feedback: Feedback,
) -> Iterator[Paired]:
    from bldgx.inference.run import PreparedRun

    if not (is_location(dataset) and os.path.isdir(dataset)):
        raise InputError("A model is scored on a dataset; name a folder of images/ and labels/.")
    pairs = datasets.find_validation(Path(dataset))
    if with_height and not any(pair.ndsm for pair in pairs):
        raise InputError(f"{dataset} has no ndsm/ for its images; leave --with-height out.")
    feedback.warn(*model.warnings)
    with feedback.bar("scoring", len(pairs), "image") as bar:
        for pair in pairs:
            image_reading = Reading(gsd=reading.gsd, ndsm=pair.ndsm if with_height else None)
            with closing(
                PreparedRun([pair.image], model, Feedback(False), reading=image_reading)
            ) as run:
                found = run.buildings().gather(f"the buildings found in {pair.image}")
            truth, extent = read_labels(pair.labels, pair.image, selection)
            yield Paired(Path(pair.image).stem, found, truth, extent=extent)
            bar.update()
