"""``bldgx count``."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from bldgx.core.buildings import COUNTS_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, RasterSource, VectorSource, suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.counting import survey
from bldgx.counting.census import Census, converted
from bldgx.counting.checked_sample import Tally, tally
from bldgx.counting.inputs import placed, read_cells, read_counted, read_truth, read_zones
from bldgx.counting.statement import render_statement
from bldgx.counting.statement_map import Imagery, draw_map
from bldgx.counting.zone_estimates import with_estimates
from bldgx.counting.zones import DENSITY, ESTIMATES, Zones, as_far_as_seen, by_grid, by_zone
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.results import Count
from bldgx.settings import Reading, check_range
from bldgx.writing import vector_file
from bldgx.writing.fitting import fitted, named_losses
from bldgx.writing.geopackage import choropleth
from bldgx.writing.spreadsheet import write_csv
from bldgx.writing.tables import choose_driver, write_layer
from bldgx.writing.workspace import Workspace, check_destination

_PAGES = (".html", ".htm")


def count(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    zones: VectorSource | None = None,
    zones_layer: str | None = None,
    grid: float | None = None,
    sample: VectorSource | None = None,
    truth: VectorSource | None = None,
    image: RasterSource | Sequence[RasterSource] | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    reading: Reading = Reading(),
    progress: bool = False,
) -> Count:
    """Count buildings, by zone if asked, and estimate the true number from a checked sample.

    Args:
        buildings: The buildings as they were found: a file or a GeoDataFrame.
        output: A vector file or a ``.csv`` for the zones, or an ``.html`` statement for a client.
        zones: Polygons to count in, such as districts. Their attributes are kept.
        zones_layer: The layer of ``zones`` to read, if that file has several.
        grid: The side of square cells to count in instead, in metres.
        sample: The cells that ``sample`` drew.
        truth: A dot on each house in those cells, or a corrected copy of ``buildings``.
        image: The imagery for the statement's map. By default, the files that the buildings name
            as their ``source``, if those are near them.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that chooses among the buildings, both found and true.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        reading: How the imagery is read.
        progress: Show warnings on standard error.

    Returns:
        The count and the area as found. With a sample, also the estimated true count, precision and
        recall, each with its 95% interval. Each zone then has its own estimate in ``output``.

    Raises:
        InputError: A file cannot be read, the zones miss the buildings, or the output exists.

    Example:
        ```python
        result = bldgx.count("town.gpkg", sample="cells.gpkg", truth="dots.gpkg")
        print(result.low, result.estimate, result.high)
        ```
    """
    _check_options(zones, zones_layer, grid, sample, truth)
    feedback, target = Feedback(progress), None if output is None else Path(output)
    is_layer = target is not None and suffix(target) not in (".csv", *_PAGES)
    if is_layer and zones is None and grid is None:
        raise InputError(
            f"{target} would hold zones; give --zones or --grid, or write a .csv or .html."
        )
    is_page = target is not None and suffix(target) in _PAGES
    if image is not None and not is_page:
        raise InputError("--image is for the map of a statement; write an .html, or leave it out.")
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        images = [] if image is None else as_locations(image)
        inputs, workspace = [buildings, zones, sample, truth, *images], None
        if target is not None:
            check_destination(target, inputs, overwrite=overwrite)
            workspace = stack.enter_context(Workspace(target))
        selection = Selection(layer, where, encoding=encoding)
        census = Census.of(placed(read_counted(buildings, selection), "buildings", None, feedback))
        crs, areas, checked = census.layer.crs, None, None
        if zones is not None:
            stored = read_zones(zones, zones_layer, selection, buildings, census.layer)
            areas = by_zone(census, placed(stored, "zones", crs, feedback), feedback)
        if sample is not None and truth is not None:
            cells = read_cells(sample, crs, feedback)
            checked = tally(cells, census, read_truth(truth, selection, census, feedback), feedback)
        selection.refuse_unused()
        if grid is not None:
            dots = converted(checked.true_points, checked.crs, crs) if checked else np.empty((0, 2))
            areas = by_grid(census, grid, dots)
        areas = areas and as_far_as_seen(areas, census, feedback)
        figures: dict[str, Any] = {}
        if checked is not None:
            whole = survey.total(checked.found_total, checked.found, checked.true, checked.chances)
            areas = areas and with_estimates(areas, census, checked, whole, feedback)
            figures = _estimates(checked, whole, areas)
        imagery = Imagery(images, reading, buildings)
        drawn = draw_map(census, areas, checked, imagery, feedback) if is_page else None
        result = Count(
            output=target,
            buildings=len(census.rows),
            area_m2=round(float(census.areas.sum()), 1),
            zones=areas and len(areas.shapes),
            outside_zones=areas and areas.outside,
            checked=checked is not None,
            **figures,
            warnings=feedback.warnings,
            inputs=feedback.inputs,
        )
        if target is None or workspace is None:
            return result
        if areas is not None and is_layer:
            vector_file.check_output(
                target, areas.crs, inputs, overwrite=overwrite, layer=COUNTS_LAYER
            )
            _write_zones(workspace, areas, feedback)
            return result
        if is_page:
            page = render_statement(result, census, areas, checked, drawn)
            workspace.staged.write_bytes(page.encode(errors="replace"))
        else:
            totals = {k: [v] for k, v in vars(result).items() if isinstance(v, int | float)}
            write_csv(workspace.staged, areas.table if areas else pyarrow.table(totals))
        workspace.publish()
    return result


def _check_options(
    zones: object, zones_layer: str | None, grid: float | None, sample: object, truth: object
) -> None:
    check_range("--grid", grid, 1)
    if zones is not None and grid is not None:
        raise InputError("--zones contradicts --grid; give one of them.")
    if zones_layer is not None and zones is None:
        raise InputError("--zones-layer chooses a layer of --zones; give that too.")
    if (sample is None) != (truth is None):
        raise InputError(
            "--sample and --truth go together: the cells, and the true buildings in them."
        )


def _estimates(checked: Tally, whole: survey.Interval, zones: Zones | None) -> dict[str, Any]:
    figures: dict[str, Any] = {name: round(value) for name, value in whole._asdict().items()}
    for name, parts, wholes in (
        ("precision", checked.matches.right, checked.matches.judged),
        ("recall", checked.matches.true_found, checked.true),
    ):
        interval = survey.share(parts, wholes, checked.chances)
        if interval is not None and (checked.matches.judged.any() or not checked.found.any()):
            keys = name, f"{name}_low", f"{name}_high"
            figures |= {
                key: round(float(value), 4) for key, value in zip(keys, interval, strict=True)
            }
    if zones is not None and ESTIMATES[0] in zones.table.column_names:
        figures["outside_estimate"] = zones.outside_estimate[0] if zones.outside_estimate else 0
    return figures | {
        "cells": len(checked.chances),
        "more_cells": survey.cells_to_halve(
            checked.found, checked.true, checked.chances, checked.all_cells
        ),
    }


def _write_zones(workspace: Workspace, zones: Zones, feedback: Feedback) -> None:
    style = choropleth(DENSITY, zones.table[DENSITY].drop_null().to_numpy(), "buildings a km²")
    table, losses = fitted(zones.table, choose_driver(workspace.staged))
    feedback.warn(*named_losses(workspace.destination, losses))
    layer = Layer(COUNTS_LAYER, zones.crs, table.schema, describe_layer(), multi=True, style=style)
    write_layer(workspace.staged, layer, [FeatureBatch(zones.shapes, table)])
    vector_file.publish(workspace, layer)
