"""``bldgx compare``."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pyarrow
import shapely

from bldgx.changes.fields import WORKING_FIELDS
from bldgx.changes.placing import read_sides
from bldgx.changes.rows import Changes, schema_with
from bldgx.changes.sides import Side
from bldgx.changes.sources import ImagerySource, Input, MaskSource, PolygonSource, Source
from bldgx.changes.verdicts import Verdict
from bldgx.core.account import Kind
from bldgx.core.buildings import CHANGES_LAYER, LAYER, ZONES_LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    AreaSource,
    CardSource,
    Location,
    ModelSource,
    RasterSource,
    VectorSource,
    ending,
    is_location,
    suffix,
)
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import InputError
from bldgx.footprints.mask_run import MaskRun
from bldgx.footprints.metadata import describe_layer
from bldgx.inference.run import PreparedRun
from bldgx.inference.saved_run import SavedRun
from bldgx.networks.opening import open_model
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import MaskValue, Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.columns import unused_name
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Comparison
from bldgx.scoring.alignment import FARTHEST, Shift, estimate_shift
from bldgx.scoring.overlaps import reach_warning
from bldgx.settings import (
    DEFAULT_MODEL,
    Alignment,
    Outlining,
    Reading,
    Running,
    check_choice,
    check_range,
)
from bldgx.writing import vector_file
from bldgx.writing.fitting import SHAPEFILE_TEXT, fitted, named_losses
from bldgx.writing.spreadsheet import write_csv
from bldgx.writing.tables import choose_driver, write_layer
from bldgx.writing.workspace import Workspace, check_destination

_FORMAT_VERSION = 3


def compare(
    now: RasterSource | Sequence[RasterSource] | VectorSource,
    before: RasterSource | Sequence[RasterSource] | VectorSource,
    output: Location | None = None,
    *,
    aoi: AreaSource | None = None,
    zones: VectorSource | None = None,
    zones_layer: str | None = None,
    align: Alignment = "auto",
    min_area: float = 0.0,
    layer: str | None = None,
    where: str | None = None,
    mask_value: MaskValue | None = None,
    now_is: Kind | None = None,
    before_is: Kind | None = None,
    id_field: str | None = None,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    restart: bool = False,
    reading: Reading = Reading(),
    running: Running = Running(),
    outlining: Outlining = Outlining(),
    progress: bool = False,
) -> Comparison:
    """Find what is new, gone or changed between two states of a place.

    Memory holds both sides' polygons, packed, but no imagery. An interrupted prediction goes on
    where it stopped when the call is repeated.

    Args:
        now: Imagery, a probability raster, or polygons.
        before: The same, such as a register, an OpenStreetMap file or an earlier flight.
        output: A vector file, a ``.csv`` list of the changes, or an ``.osm`` file of the new
            buildings. By default ``<now>_changes.gpkg`` in the working folder.
        aoi: The area to compare: polygons, or west, south, east and north in degrees.
        zones: Parcels or other polygons. Each row gets the attributes of the one that it lies in.
        zones_layer: Their layer, if that file has several.
        align: ``"auto"`` moves ``before`` onto ``now`` first; ``"none"`` does not.
        min_area: Leave out the rows that are smaller than this on both sides, in m2.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the polygons of ``before`` or, if that is a
            raster, those of ``now``.
        mask_value: The value of a mask's buildings, several such values, or their colour.
        now_is: What ``now`` holds, instead of the guess from its content.
        before_is: The same for ``before``.
        id_field: The field of ``before`` that becomes ``register_id``. By default, one whose
            name says that it is an id.
        model: The model for a side that is imagery.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
        overwrite: Replace an output that exists.
        restart: Discard the work of an interrupted run.
        reading: How imagery is read. Heights go with ``now`` alone.
        running: How the network is run.
        outlining: How probabilities become polygons.
        progress: Show progress and warnings on standard error.

    Returns:
        The file that was written, the count of each status, and the shift.

    Raises:
        InputError: A side cannot be read or placed, the sides do not overlap, or the output exists.

    Example:
        ```python
        result = bldgx.compare("flight.tif", "cadastre.gpkg", "changes.gpkg")
        new = result.to_geodataframe().query("status == 'new'")
        ```
    """
    check_choice("--align", align, get_args(Alignment))
    check_choice("--now-is", now_is, get_args(Kind))
    check_choice("--before-is", before_is, get_args(Kind))
    selection = Selection.of(layer, where, mask_value, encoding)
    check_range("--min-area", min_area, 0)
    zoning = (
        None if zones is None else (zones, _zone_selection(zones, before, zones_layer, encoding))
    )
    if zones is None and zones_layer is not None:
        raise InputError("--zones-layer goes with --zones; give both, or neither.")
    started, feedback = time.monotonic(), Feedback(progress)
    with ExitStack() as stack:
        stack.enter_context(reading_session())
        newer, older = Input.of("now", now, now_is), Input.of("before", before, before_is)
        _check_options(newer.kind, older.kind, reading, outlining, id_field, model_card)
        has_imagery = "imagery" in (newer.kind, older.kind)
        if not has_imagery and (model, running) != (DEFAULT_MODEL, Running()):
            feedback.warn("Neither side is imagery, so --model and its options change nothing.")
        first = newer.places[0] if is_location(newer.places[0]) else "now"
        target = vector_file.output_path(output, first, CHANGES_LAYER)
        inputs = [*newer.places, *older.places, aoi, zones]
        _check_target(target, crs_tools.WGS84, inputs, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
        area = None if aoi is None else read_area(aoi)
        opened_model = cache(partial(open_model, model, model_card, running))
        # A house that a screen overlooks would be gone, or else a new one that nobody hears of.
        running = replace(running, every_tile=True)
        prepare = partial(
            PreparedRun, aoi=area, running=running, outlining=outlining, keep_probability=True
        )

        def open_source(given: Input, read_as: Reading) -> Source:
            role, kind, places, told = given
            if kind == "polygons":
                is_filtered = role == "before" or older.kind != "polygons"
                return PolygonSource(
                    places[0], selection if is_filtered else selection.unfiltered, role, id_field
                )
            if kind != "imagery":
                other = older if role == "now" else newer
                beside = partial(other.extent, selection) if other.kind == "polygons" else None
                mask = MaskRun(
                    places[0],
                    read_as,
                    outlining,
                    feedback,
                    selection,
                    role=role,
                    kind=told,
                    beside=beside,
                )
                return MaskSource(given, mask, feedback)
            run = prepare(places, opened_model(), feedback, reading=read_as, role=role)
            stack.callback(run.close)
            save = partial(SavedRun, workspace=workspace, name=role, restart=restart)
            return stack.enter_context(closing(ImagerySource(given, run, save)))

        without_height = replace(reading, ndsm=None, dsm=None, dtm=None, height_unit=None)
        sources = open_source(newer, reading), open_source(older, without_height)
        new, old, plane, zoned = read_sides(
            *sources, area, selection, feedback, aligns=align == "auto", zones=zoning
        )
        feedback.account(*[area.account("aoi")] if area else ())
        crs = old.crs if suffix(target) == ".osm" and new.crs is None else new.crs
        _check_target(target, crs, inputs, overwrite=overwrite)

        shift, offset = _alignment(new, old, feedback) if align == "auto" else (None, (0.0, 0.0))
        changes = replace(Changes.between(new, old, shift, plane, min_area), zones=zoned)
        if area is None:
            _warn_of_reach(*sources, changes, feedback)
        settings = {"align": align, "min_area": min_area, "offset_m": offset}
        _write(changes, workspace, crs, settings, feedback)
    return Comparison(
        output=target,
        **changes.counts(),
        offset_m=offset,
        seconds=time.monotonic() - started,
        warnings=feedback.warnings,
        inputs=feedback.inputs,
    )


def _warn_of_reach(now: Source, before: Source, changes: Changes, feedback: Feedback) -> None:
    """Warn where a side's polygons end, unless they record how far their maker looked."""
    new, old = changes.now, changes.before
    has_outside = Verdict.OUTSIDE in changes.verdicts.verdict
    if isinstance(now, PolygonSource) and not new.is_recorded and has_outside:
        feedback.warn(
            f"Buildings beyond those of {now.name} are unseen, not gone; "
            "say what area it covers with --aoi."
        )
    if isinstance(before, PolygonSource) and not old.is_recorded:
        centres = new.buildings.centres, old.buildings.centres
        feedback.warn(*reach_warning(*centres, now.name, before.name, "are called new"))


def _zone_selection(
    zones: VectorSource, before: object, layer: str | None, encoding: str | None
) -> Selection:
    """In the register's own file, the zones are not the layer of its buildings."""
    is_beside = layer is None and is_location(zones) and is_location(before) and zones == before
    return Selection(
        layer, None, None, encoding, ZONES_LAYER, (LAYER,) * is_beside, "--zones-layer"
    )


def _write(
    changes: Changes,
    workspace: Workspace,
    crs: str | None,
    settings: dict[str, Any],
    feedback: Feedback,
) -> None:
    if suffix(workspace.staged) == ".osm":
        layer = Layer(LAYER, crs_tools.WGS84, pyarrow.schema({}), {})
        shapes = changes.new_buildings(crs_tools.WGS84)
        write_layer(workspace.staged, layer, [FeatureBatch(shapes, pyarrow.table({}))])
    elif suffix(workspace.staged) == ".csv":
        write_csv(workspace.staged, _listed(changes.only_flagged(), crs))
    else:
        return _write_layer(changes, workspace, crs, settings, feedback)
    return workspace.publish()


def _listed(changes: Changes, crs: str | None) -> pyarrow.Table:
    """Return the rows without what only ``update`` needs, and with a point in each."""
    carried = changes.carried()
    batches = list(changes.batches(*carried, crs, 0))
    table = pyarrow.concat_tables(
        [schema_with(*carried).empty_table(), *(b.attributes for b in batches)]
    )
    points = shapely.point_on_surface([shape for batch in batches for shape in batch.geometries])
    table = table.drop_columns(["decision", *WORKING_FIELDS])
    for name, values in zip("xy", shapely.get_coordinates(points).T, strict=True):
        table = table.append_column(unused_name(name, table.column_names), [values.round(7)])
    return table


def _write_layer(
    changes: Changes,
    workspace: Workspace,
    crs: str | None,
    settings: dict[str, Any],
    feedback: Feedback,
) -> None:
    longest_text = SHAPEFILE_TEXT if suffix(workspace.staged) == ".shp" else math.inf
    if len(changes.before.state or "") > longest_text:
        raise InputError("A Shapefile cannot hold --where, which update needs; write a .gpkg.")
    carried = []
    for table in changes.carried():
        table, losses = fitted(table, choose_driver(workspace.staged))
        feedback.warn(*named_losses(workspace.destination, losses))
        carried.append(table)
    metadata = describe_layer(format=str(_FORMAT_VERSION), settings=json.dumps(settings))
    layer = Layer(CHANGES_LAYER, crs, schema_with(*carried), metadata, multi=True)
    write_layer(workspace.staged, layer, changes.batches(carried[0], carried[1], crs, longest_text))
    vector_file.publish(workspace, layer)


def _check_options(
    now: Kind,
    before: Kind,
    reading: Reading,
    outlining: Outlining,
    id_field: str | None,
    model_card: object,
) -> None:
    """Refuses the options that need a kind of side which there is not."""
    has_imagery, has_raster = "imagery" in (now, before), {now, before} != {"polygons"}
    needs = {
        "--ndsm": (reading.ndsm, now == "imagery", "NOW to be imagery"),
        "--dsm": (reading.dsm, now == "imagery", "NOW to be imagery"),
        "--bands": (reading.bands, has_imagery, "a side that is imagery"),
        "--zoom": (reading.zoom, has_imagery, "a side that is imagery"),
        "--model-card": (model_card, has_imagery, "a side that is imagery"),
        "--crs": (reading.crs, has_raster, "a side that is a raster"),
        "--gsd": (reading.gsd, has_raster, "a side that is a raster"),
        "--id-field": (id_field, before == "polygons", "BEFORE to be polygons"),
    }
    for option, (value, is_met, need) in needs.items():
        if value is not None and not is_met:
            raise InputError(
                f"{option} needs {need}, but NOW is taken as {now} and BEFORE as {before}; leave "
                "it out, or say what they are with --now-is and --before-is."
            )
    if not has_raster and outlining not in (Outlining(), Outlining(outline="regular")):
        raise InputError("--low, --high, --edge, --gap and --outline need a side that is a raster.")


def _check_target(target: Path, crs: str | None, inputs: list[Any], *, overwrite: bool) -> None:
    if ending(target) in (".city.json", ".glb"):
        raise InputError(f"Changes have no heights; write {target} as a .gpkg.")
    if suffix(target) == ".csv":
        check_destination(target, inputs, overwrite=overwrite)
        return
    if suffix(target) != ".osm":
        vector_file.check_output(target, crs, inputs, overwrite=overwrite, layer=CHANGES_LAYER)
        return
    if not crs_tools.is_on_earth(crs):
        raise InputError(
            f"{target} must be in WGS 84, but there is no CRS; give --crs, or use .gpkg."
        )
    check_destination(target, inputs, overwrite=overwrite)


def _alignment(
    now: Side, before: Side, feedback: Feedback
) -> tuple[Shift | None, tuple[float, float]]:
    """The shift, and its median over the buildings near ``now``."""
    shift = estimate_shift(now.buildings, before.buildings)
    if shift is None:
        feedback.warn(
            f"Too few buildings agree on a shift of under {FARTHEST} m, so the sides were compared "
            "as they lie."
        )
        return None, (0.0, 0.0)
    near = before.buildings.centres[before.buildings.meeting(now.buildings.bounds)]
    east, north = np.median(shift.at(near if len(near) else now.buildings.centres), axis=0).tolist()
    return shift, (round(east, 2) + 0.0, round(north, 2) + 0.0)
