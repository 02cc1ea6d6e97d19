"""Reads what `count` and `sample` are given: the buildings, the zones, the cells and the truth."""

import os
import re
from dataclasses import replace
from functools import partial

import numpy as np

from bldgx.core.buildings import CELLS_LAYER, ZONES_LAYER, holds_changes
from bldgx.core.feedback import Feedback
from bldgx.core.frames import FULL_NAMES
from bldgx.core.locations import VectorSource, is_location
from bldgx.counting.cells import Cells
from bldgx.counting.census import Census
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.conditions import names_field
from bldgx.reading.vectors.reader import examined, filtered, read_layer, settled, with_crs
from bldgx.reading.vectors.stored import StoredLayer

DOTS_LAYER = "dots"


def placed(layer: StoredLayer, role: str, crs: str | None, feedback: Feedback) -> StoredLayer:
    """Return the layer, in ``crs`` if it names none, and account for it."""
    layer = with_crs(layer, None if layer.crs else crs, feedback, is_guess=True)
    feedback.account(layer.account(role))
    return layer


def read_counted(source: VectorSource, selection: Selection) -> StoredLayer:
    layer = read_layer(source, selection)
    _refuse_changes(layer)
    return settled(examined(layer, selection)).separated()


def read_cells(source: VectorSource, crs: str | None, feedback: Feedback) -> Cells:
    layer = read_layer(source, Selection.named(CELLS_LAYER))
    return Cells.of(placed(layer, "sample", crs, feedback))


def read_truth(
    source: VectorSource, selection: Selection, found: Census, feedback: Feedback
) -> Census:
    """Read dots or outlines. A condition chooses among dots only if they have a field of it."""
    chosen, where = replace(selection.unfiltered, layers=[]), selection.where
    layer = read_layer(source, chosen, wanted="either")
    place = layer.name, layer.features.layer
    is_named = place[1] == selection.layer and place != (
        found.layer.name,
        found.layer.features.layer,
    )
    if DOTS_LAYER in chosen.layers and not is_named:
        # Dots may have been saved beside the cells or the found buildings.
        layer = read_layer(source, Selection.named(DOTS_LAYER, selection.encoding), wanted="either")
    selection.layers.extend(chosen.layers)
    _refuse_changes(layer)
    names = layer.attributes.column_names
    if {"cell", "chance", "found"} <= set(names) and not layer.holds_points:
        raise InputError(
            f"{layer.name} holds the cells of a sample; save the dots as its layer {DOTS_LAYER}, "
            "or in a file of their own."
        )
    has_field = any(map(partial(names_field, where), names))
    if where is not None and (has_field or not layer.holds_points):
        layer = filtered(layer, where)
        _check_filter(layer, where)
    elif where is not None:
        layer = layer.warn("it has no field of --where, so every dot is counted.")
    if not layer.holds_points:
        layer = settled(examined(layer, selection)).separated()
        return Census.of(placed(layer, "truth", found.layer.crs, feedback))
    if layer.crs is None and (crs := found.layer.crs) and crs_tools.is_on_earth(crs):
        is_in_degrees = np.abs(layer.bounds[layer.is_building]).max() <= 360
        layer = replace(layer, crs=(crs := crs_tools.WGS84 if is_in_degrees else crs))
        layer = layer.warn(f"it names no CRS, so it is taken to be in {crs_tools.describe(crs)}.")
    dots = Census.of_dots(settled(replace(layer, crs=layer.crs or found.layer.crs)))
    feedback.warn(*dots.layer.warnings)
    feedback.account(replace(layer.account("truth"), kind="dots", features=len(dots.rows)))
    return dots


def _refuse_changes(layer: StoredLayer) -> None:
    if holds_changes(FULL_NAMES.get(name, name) for name in layer.attributes.column_names):
        raise InputError(
            f"{layer.name} holds changes, and a count of it would take each as a whole building, "
            "even one that is gone; for the area added and removed in each zone, run: bldgx "
            "compare NOW BEFORE --zones FILE -o changes.csv"
        )


def read_zones(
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
