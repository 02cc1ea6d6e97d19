"""The one way by which every command reads polygons, with the same checks, repairs and account."""

import json
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from bldgx.core.account import listed_counts
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location, shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors import checks
from bldgx.reading.vectors.conditions import ALL, names_field, rows_where, takes_all
from bldgx.reading.vectors.features import Window, from_object
from bldgx.reading.vectors.files import from_location
from bldgx.reading.vectors.polygons import Polygons, usable_crs
from bldgx.reading.vectors.standing import lifecycle_fields, only_standing
from bldgx.reading.vectors.stored import Role, StoredLayer

_SMALLEST_IN_METRES = 1e-3
_UNUSABLE = (
    Role.POINTS,
    Role.POLYGONS,
    Role.OPEN_LINES,
    Role.WITHOUT_AN_AREA,
    Role.WITHOUT_A_GEOMETRY,
)

Wanted = Literal["polygons", "points", "either"]
"""The geometries to read. Of a layer with both, ``"either"`` reads those that it has more of."""


def read_layer(
    source: VectorSource,
    selection: Selection,
    window: Window | None = None,
    wanted: Wanted = "polygons",
) -> StoredLayer:
    """Read any polygons, such as zones. A format with an index gives only those near ``window``."""
    if is_location(source):
        layer = StoredLayer.of(shown(source), from_location(source, selection, window))
    else:
        layer = StoredLayer.of(f"the {type(source).__name__}", from_object(source))
    if selection.where is not None:
        selection.applied.add("where")
        layer = filtered(layer, selection.where)
    has_more_points = (layer.roles == Role.POINTS).sum() > layer.is_building.sum()
    if wanted == "points" or (wanted == "either" and has_more_points):
        layer = layer.as_points()
    lost, kind = layer.skipped(*_UNUSABLE), "points" if layer.holds_points else "polygons"
    if not layer.is_building.any() and lost.keys() - {"without a geometry"}:
        if layer.holds_points:
            raise InputError(f"{layer.name} holds polygons or lines, but no point; give points.")
        raise InputError(f"{layer.name} holds points or open lines, but no polygon; give outlines.")
    if total := sum(lost.values()):
        layer = layer.warn(
            f"skipped the features that are not {kind}, which is "
            f"{total / layer.chosen.sum():.0%} of them: {listed_counts(lost)}."
        )
    if layer.features.incomplete and not takes_all(selection.where or selection.spare_where):
        layer = layer.doubt(
            f"it is incomplete, since {layer.features.incomplete}; download all of it, or take it "
            f"as it is with {ALL}"
        )
    return replace(layer, crs=usable_crs(layer.bounds[layer.is_building], layer.crs))


def filtered(layer: StoredLayer, where: str) -> StoredLayer:
    if not where.isascii():
        layer.check_text()
    is_kept = rows_where(layer.name, layer.features, where)
    layer = layer.with_role(~is_kept, Role.BY_THE_FILTER)
    return layer if is_kept.any() or not len(layer) else layer.warn("--where leaves no feature.")


def examined(layer: StoredLayer, selection: Selection) -> StoredLayer:
    """Set aside what is no standing building, or repeats one. Doubts are noted, and not raised."""
    return checks.checked(*_standing(layer, selection))


def _standing(layer: StoredLayer, selection: Selection) -> tuple[StoredLayer, str | None]:
    """Also return the condition that has been followed."""
    where, spare = selection.where, selection.spare_where
    if spare and any(names_field(spare, name) for name in lifecycle_fields(layer.attributes)):
        # Two editions of one register mark their history in the same way.
        layer, where = filtered(layer, spare), spare
    elif takes_all(spare):
        where = spare
    return only_standing(layer, where), where


def settled(layer: StoredLayer) -> StoredLayer:
    """Return the layer, or refuse it for the first doubt."""
    if layer.doubts:
        raise InputError(layer.doubts[0])
    return layer


def read_buildings(
    source: VectorSource, selection: Selection, window: Window | None = None
) -> StoredLayer:
    """Read a register, labels or any other layer in which each standing building counts once."""
    return settled(examined(read_layer(source, selection, window), selection))


def read_found(
    source: VectorSource,
    selection: Selection,
    window: Window | None = None,
    wanted: Wanted = "polygons",
) -> StoredLayer:
    """Read buildings that are to be judged. One that is drawn twice is then a fault, and stays."""
    return settled(_standing(read_layer(source, selection, window, wanted), selection)[0])


def read_polygons(source: VectorSource | Polygons, selection: Selection | None = None) -> Polygons:
    """Read polygons that need not be buildings into memory, with dissolved ones taken apart."""
    if isinstance(source, Polygons):
        return source
    return settled(read_layer(source, selection or Selection())).separated().polygons()


def with_crs(
    layer: StoredLayer, crs: str | None, feedback: Feedback, *, is_guess: bool = False
) -> StoredLayer:
    """Return the layer in the CRS that is named for it, if any, and pass on its warnings.

    A layer that is left without a CRS is taken to be in metres, or in degrees if it must be.
    """
    feedback.warn(*layer.warnings)
    if crs is None and layer.crs is not None:
        return layer
    with suppress(KeyError, ValueError, TypeError):
        # Buildings from an image without a georeference are in its pixels, whose size was recorded.
        if (
            crs is None
            and (unit := float(json.loads(layer.metadata["bldgx_settings"])["ground_scale"])) != 1
        ):
            return replace(layer, crs=crs_tools.placeholder(unit))
    areas = (layer.areas / layer.parts)[layer.is_building]
    if (crs is None or is_guess) and len(areas) and np.median(areas) < _SMALLEST_IN_METRES:
        crs, is_guess = crs_tools.WGS84, True
    if crs is None or (is_guess and not crs_tools.is_placeholder(crs)):
        feedback.warn(
            f"{layer.name} names no CRS, so it is taken to be in "
            f"{crs_tools.describe(crs) or 'metres'}."
        )
    if crs is not None and not is_guess and not (layer.crs and crs_tools.same(crs, layer.crs)):
        # A copy of the file would still name its old CRS.
        layer = replace(layer, features=layer.features._replace(origin=None))
    return replace(layer, crs=crs and crs_tools.parse(crs).to_wkt())
