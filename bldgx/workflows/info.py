"""``bldgx info``."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    AreaSource,
    CardSource,
    ModelSource,
    RasterSource,
    VectorSource,
    is_location,
    shown,
    suffix,
)
from bldgx.errors import InputError
from bldgx.inference.run import PreparedRun
from bldgx.networks.model_file import SUFFIX
from bldgx.networks.opening import open_model
from bldgx.reading import crs
from bldgx.reading.kinds import holds_polygons
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.mosaic import sample_boxes
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.checks import ground_areas
from bldgx.reading.vectors.reader import examined, read_layer
from bldgx.results import SceneInfo, VectorInfo
from bldgx.settings import DEFAULT_MODEL, Reading, Running


def info(
    scenes: RasterSource | Sequence[RasterSource] | VectorSource,
    *,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    aoi: AreaSource | None = None,
    reading: Reading = Reading(),
    running: Running = Running(),
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
) -> SceneInfo | VectorInfo:
    """Say what bldgx would make of a scene or of a layer of polygons, and how long it would take.

    Of a scene, the headers are read, and a few tiles are run through the model.

    Args:
        scenes: A scene, as for ``predict``, or one vector file or GeoDataFrame.
        model: The model whose pixel size counts.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        aoi: The area to work on: polygons, or west, south, east and north in degrees.
        reading: How the scene and its heights are read.
        running: How the network would be run.
        layer: The layer to read from a vector file that has several.
        where: An OGR SQL condition that chooses among the polygons.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.

    Returns:
        The scene's size, bands and pixels, the work that it takes, and any warnings; or the
        number, CRS and fields of the polygons, with what was skipped.

    Raises:
        InputError: ``predict`` would refuse the scene.

    Example:
        ```python
        print(bldgx.info("town.tif").warnings)
        ```
    """
    selection = Selection(layer, where, encoding=encoding)
    source: Any = scenes[0] if isinstance(scenes, list) and len(scenes) == 1 else scenes
    if is_location(source) and suffix(source) == SUFFIX:
        raise InputError(f"{shown(source)} is a model; describe it with bldgx models.")
    if holds_polygons(source):
        defaults = DEFAULT_MODEL, None, None, Reading(), Running()
        if (model, model_card, None if aoi is None else "given", reading, running) != defaults:
            raise InputError(
                "Of polygons, info takes only --layer, --where and --encoding; leave the rest out."
            )
        with reading_session():
            return _of_polygons(source, selection)
    selection.refuse_unused()
    opened = open_model(model, model_card, running)
    with (
        reading_session(),
        closing(
            PreparedRun(
                as_locations(source),
                opened,
                Feedback(False),
                aoi=aoi,
                reading=reading,
                running=running,
            )
        ) as run,
    ):
        plan, scene, seconds = run.plan, run.scene, run.estimate_seconds()
        patches = [scene.read(box) for box in sample_boxes(plan.covered)]
    share = float(np.mean([patch.valid.mean() if patch else 0 for patch in patches]))
    first = scene.rasters[0]
    rendering = scene.imagery.rendering(first)
    warnings = plan.warnings + [
        f"{name} is damaged, and would leave a gap." for name in scene.skipped
    ]
    if not share:
        warnings.append("No sample of the scene holds data; check its nodata value and --bands.")
    accounts = scene.accounts("scene", share)
    measured = [np.isfinite(p.height[0][p.valid]).mean() for p in patches if p and p.height]
    if measured:
        accounts[1] = replace(accounts[1], imagery_share=round(float(np.mean(measured)), 4))
    across, down = scene.native.pixel_size
    return SceneInfo(
        sheets=len(scene.rasters),
        width=scene.native.width,
        height=scene.native.height,
        dtype=str(first.dtype) if isinstance(first, Raster) else "uint8",
        bands=list(rendering.bands.rgb),
        stretch=str(rendering.stretch),
        crs=crs.describe(scene.grid.crs),
        pixel_size_m=(round(across, 4), round(down, 4)),
        model=Path(opened.name).stem,
        model_pixel_size_m=scene.pixel_size,
        relative_cost=round((opened.card.pixel_size / scene.pixel_size) ** 2, 2),
        valid_share=round(share, 3),
        tiles=plan.tiles,
        area_km2=round(plan.area_km2 * share, 6),
        houses=run.houses,
        skips_open_land=run.screen is not None,
        estimated_seconds=round(seconds, 1),
        devices=list(run.device.notes),
        downloads=scene.downloads,
        warnings=warnings,
        inputs=accounts,
    )


def _of_polygons(source: VectorSource, selection: Selection) -> VectorInfo:
    layer = examined(read_layer(source, selection), selection).separated()
    selection.refuse_unused()
    bounds, areas = layer.bounds[layer.is_building], ground_areas(layer)
    if layer.crs is None:
        layer = layer.warn("no CRS is named, so it is placed by the input that it goes with.")
    # What other commands would refuse the layer for is shown, with the fields that can settle it.
    refusals = list(layer.doubts)
    try:
        layer.check_text()
    except InputError as error:
        refusals.append(error.message)
    return VectorInfo(
        buildings=len(bounds),
        crs=crs.describe(layer.crs),
        bounds=(*bounds[:, :2].min(0).tolist(), *bounds[:, 2:].max(0).tolist())
        if len(bounds)
        else None,
        median_area_m2=None
        if areas is None
        else round(float(np.median(areas[layer.is_building])), 1),
        fields={field.name: str(field.type) for field in layer.attributes.schema},
        warnings=[*layer.warnings, *refusals],
        inputs=[layer.account("polygons")],
    )
