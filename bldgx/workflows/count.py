"""``bldgx count``."""

import os
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow

from bldgx.core.buildings import CELLS_LAYER, COUNTS_LAYER, ZONES_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, VectorSource, is_location, suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.counting import survey
from bldgx.counting.census import Census
from bldgx.counting.checked_sample import Tally, tally
from bldgx.counting.statement import render_statement
from bldgx.counting.zones import DENSITY, Zones, as_far_as_seen, by_grid, by_zone
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.conditions import names_field
from bldgx.reading.vectors.reader import read_buildings, read_layer, settled, with_crs
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.results import Count
from bldgx.settings import check_range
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
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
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
        truth: The true buildings in those cells, such as a corrected copy of ``buildings``.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that chooses among the buildings, both found and true.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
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
    if zones_layer is not None and zones is None:
        raise InputError("--zones-layer chooses a layer of --zones; give that too.")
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
        inputs, workspace = [buildings, zones, sample, truth], None
        if target is not None:
            check_destination(target, inputs, overwrite=overwrite)
            workspace = stack.enter_context(Workspace(target))
        selection = Selection(layer, where, encoding=encoding)

        def placed(stored: StoredLayer, role: str, crs: str | None) -> StoredLayer:
            stored = with_crs(stored, None if stored.crs else crs, feedback, is_guess=True)
            feedback.account(stored.account(role))
            return stored

        census = Census.of(
            placed(read_buildings(buildings, selection).separated(), "buildings", None)
        )
        crs, areas, checked, cells = census.layer.crs, None, None, None
        if zones is not None:
            stored = _read_zones(zones, zones_layer, selection, buildings, census.layer)
            areas = by_zone(census, placed(stored, "zones", crs), feedback)
        elif grid is not None:
            areas = by_grid(census, grid)
        areas = areas and as_far_as_seen(areas, census, feedback)
        if sample is not None and truth is not None:
            drawn = placed(read_layer(sample, Selection.named(CELLS_LAYER)), "sample", crs)
            true = placed(read_buildings(truth, selection).separated(), "truth", crs)
            _check_filter(true, where)
            checked = tally(drawn, census, Census.of(true), feedback)
            cells = checked.cells, drawn.crs
        selection.refuse_unused()
        result = Count(
            output=target,
            buildings=len(census.rows),
            area_m2=round(float(census.areas.sum()), 1),
            zones=areas and len(areas.shapes),
            outside_zones=areas and areas.outside,
            checked=checked is not None,
            **(_estimates(checked) if checked else {}),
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
        if suffix(target) in _PAGES:
            page = render_statement(result, census, areas, cells)
            workspace.staged.write_bytes(page.encode(errors="replace"))
        else:
            totals = {k: [v] for k, v in vars(result).items() if isinstance(v, int | float)}
            write_csv(workspace.staged, areas.table if areas else pyarrow.table(totals))
        workspace.publish()
    return result


def _read_zones(
    source: VectorSource,
    name: str | None,
    selection: Selection,
    buildings: VectorSource,
    counted: StoredLayer,
) -> StoredLayer:
    """Without a name, ``--layer`` serves for the zones too, unless it names the buildings."""
    is_one_file = is_location(source) and is_location(buildings) and os.path.exists(source)
    is_one_file = is_one_file and os.path.samefile(source, buildings)  # type: ignore[arg-type]
    names_buildings = "layer" in selection.applied
    zones = Selection(
        name or (None if names_buildings else selection.layer),
        encoding=selection.encoding,
        usual_layer=ZONES_LAYER,
        other_layers=(counted.features.layer or "",) * (is_one_file and name is None),
        layer_option="--zones-layer",
    )
    layer = settled(read_layer(source, zones))
    if name is None:
        selection.applied.update(zones.applied)
        selection.layers.extend(zones.layers)
    else:
        zones.refuse_unused()
    return layer


def _check_filter(truth: StoredLayer, where: str | None) -> None:
    """Refuse a condition that leaves out true buildings because their field is empty."""
    if re.search(r"(?i)is\s+not\s+null", where or ""):
        return
    for name in filter(partial(names_field, where), truth.attributes.column_names):
        if empty := truth.attributes[name].filter(~truth.chosen).null_count:
            raise InputError(
                f"--where leaves out {empty:,} buildings of {truth.name} whose field {name} is "
                "empty, as it is after drawing by hand, so the estimate would be too low; fill "
                f"the field in, or add to the condition: OR {name} IS NULL"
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


def _write_zones(workspace: Workspace, zones: Zones, feedback: Feedback) -> None:
    style = choropleth(DENSITY, zones.table[DENSITY].drop_null().to_numpy())
    table, losses = fitted(zones.table, choose_driver(workspace.staged))
    feedback.warn(*named_losses(workspace.destination, losses))
    layer = Layer(COUNTS_LAYER, zones.crs, table.schema, describe_layer(), multi=True, style=style)
    write_layer(workspace.staged, layer, [FeatureBatch(zones.shapes, table)])
    vector_file.publish(workspace, layer)
