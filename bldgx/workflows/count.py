"""``bldgx count``."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow

from bldgx.core.buildings import CELLS_LAYER, COUNTS_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.counting import survey
from bldgx.counting.census import Census
from bldgx.counting.checked_sample import Tally, tally
from bldgx.counting.statement import render_statement
from bldgx.counting.zones import DENSITY, Zones, by_grid, by_zone
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.stored import StoredLayer, read_stored, with_crs
from bldgx.results import Count
from bldgx.settings import check_range
from bldgx.writing import vector_file
from bldgx.writing.choropleth import choropleth
from bldgx.writing.spreadsheet import write_csv
from bldgx.writing.tables import write_layer
from bldgx.writing.workspace import Workspace, check_destination

_PAGES = (".html", ".htm")


def count(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    zones: VectorSource | None = None,
    grid: float | None = None,
    sample: VectorSource | None = None,
    truth: VectorSource | None = None,
    layer: str | None = None,
    where: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Count:
    """Count buildings, by zone if asked, and estimate the true number from a checked sample.

    Args:
        buildings: The buildings as they were found: a file or a GeoDataFrame.
        output: A vector file or a ``.csv`` for the zones, or an ``.html`` statement for a client.
        zones: Polygons to count in, such as districts. Their attributes are kept.
        grid: The side of square cells to count in instead, in metres.
        sample: The cells that ``sample`` drew.
        truth: The true buildings in those cells, such as a corrected copy of ``buildings``.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that chooses among the buildings, both found and true.
        overwrite: Replace an output that exists.
        progress: Show warnings on standard error.

    Returns:
        The count and the area as found. With a sample, also the estimated true count, precision and
        recall, each with its 95% interval.

    Raises:
        InputError: A file cannot be read, the zones miss the buildings, or the output exists.

    Example:
        ```python
        result = bldgx.count("town.gpkg", sample="cells.gpkg", truth="corrected.gpkg")
        print(result.low, result.estimate, result.high)
        ```
    """
    check_range("--grid", grid, 1)
    if zones is not None and grid is not None:
        raise InputError("--zones contradicts --grid; give one of them.")
    if (sample is None) != (truth is None):
        raise InputError(
            "--sample and --truth go together: the cells, and the true buildings in them."
        )
    feedback, target = Feedback(progress), None if output is None else Path(output)
    is_layer = target is not None and suffix(target) not in (".csv", *_PAGES)
    if is_layer and zones is None and grid is None:
        raise InputError(
            f"{target} would hold zones; give --zones or --grid, or write a .csv or .html."
        )
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        if target is not None:
            check_destination(target, [buildings, zones, sample, truth], overwrite=overwrite)
        selection = Selection(layer, where)

        def read(source: Any, role: str, own: Selection, crs: str | None) -> StoredLayer:
            stored = read_stored(source, own)
            stored = with_crs(stored, None if stored.crs else crs, feedback, is_guess=True)
            feedback.account(stored.account(role))
            return stored

        census = Census.of(read(buildings, "buildings", selection, None))
        crs, areas, checked, cells = census.layer.crs, None, None, None
        if zones is not None:
            areas = by_zone(census, read(zones, "zones", selection.unfiltered, crs), feedback)
        elif grid is not None:
            areas = by_grid(census, grid)
        if sample is not None:
            drawn = read(sample, "sample", Selection(CELLS_LAYER), crs)
            true = read(truth, "truth", selection, crs)
            _check_filter(true, where, feedback)
            checked = tally(drawn, census, Census.of(true), feedback)
            cells = checked.cells, drawn.crs
        selection.refuse_unused()
        result = Count(
            output=target, buildings=len(census.rows), area_m2=round(float(census.areas.sum()), 1),
            zones=areas and len(areas.shapes), outside_zones=areas and areas.outside,
            checked=checked is not None, **(_estimates(checked) if checked else {}),
            warnings=feedback.warnings, inputs=feedback.inputs,
        )  # fmt: skip
        if target is None:
            return result
        workspace = stack.enter_context(Workspace(target))
        if areas is not None and is_layer:
            vector_file.check_output(target, areas.crs, (), overwrite=overwrite, layer=COUNTS_LAYER)
            _write_zones(workspace, areas)
            return result
        if suffix(target) in _PAGES:
            page = render_statement(result, census, areas, cells)
            workspace.staged.write_bytes(page.encode(errors="replace"))
        else:
            totals = {k: [v] for k, v in vars(result).items() if isinstance(v, int | float)}
            write_csv(workspace.staged, areas.table if areas else pyarrow.table(totals))
        workspace.publish()
    return result


def _check_filter(truth: StoredLayer, where: str | None, feedback: Feedback) -> None:
    """Warn of true buildings that the condition leaves out because their field is empty."""
    for name in truth.attributes.column_names:
        if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", where or ""):
            empty = truth.attributes[name].filter(~truth.chosen).null_count
            if empty:
                feedback.warn(
                    f"--where leaves out {empty:,} buildings of {truth.name} whose field {name} is "
                    "empty, as it is after drawing by hand. That makes the estimate too low; "
                    "fill the field in."
                )


def _estimates(checked: Tally) -> dict[str, Any]:
    total = survey.total(checked.found_total, checked.found, checked.true, checked.chances)
    figures: dict[str, Any] = {name: round(value) for name, value in total._asdict().items()}
    for name, parts, wholes in (
        ("precision", checked.found_right, checked.found),
        ("recall", checked.true_found, checked.true),
    ):
        if (interval := survey.share(parts, wholes, checked.chances)) is not None:
            keys = name, f"{name}_low", f"{name}_high"
            figures |= {
                key: round(float(value), 4) for key, value in zip(keys, interval, strict=True)
            }
    return figures | {
        "cells": len(checked.chances),
        "more_cells": survey.cells_to_halve(checked.chances),
    }


def _write_zones(workspace: Workspace, zones: Zones) -> None:
    style = choropleth(DENSITY, zones.table[DENSITY].to_numpy())
    layer = Layer(
        COUNTS_LAYER, zones.crs, zones.table.schema, describe_layer(), multi=True, style=style
    )
    write_layer(workspace.staged, layer, [FeatureBatch(zones.shapes, zones.table)])
    vector_file.publish(workspace, layer)
