"""``bldgx info``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bldgx.core.locations import AreaSource, CardSource, ModelSource, RasterSource
from bldgx.inference.plan import plan_prediction
from bldgx.networks.opening import open_model
from bldgx.reading import crs
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.mosaic import sample_boxes
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.session import reading_session
from bldgx.results import SceneInfo
from bldgx.settings import DEFAULT_MODEL, Reading, Running


def info(
    scenes: RasterSource | Sequence[RasterSource],
    *,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    aoi: AreaSource | None = None,
    reading: Reading = Reading(),
    running: Running = Running(),
) -> SceneInfo:
    """Say what ``predict`` would assume of a scene, from its headers and a few small windows.

    Args:
        scenes: As for ``predict``.
        model: The model whose pixel size counts.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        aoi: The area to work on: polygons, or west, south, east and north in degrees.
        reading: How the scene and its heights are read.
        running: How the network would be run.

    Returns:
        The scene's size, bands and pixels, the work that it takes, and any warnings.

    Raises:
        InputError: ``predict`` would refuse the scene.

    Example:
        ```python
        print(bldgx.info("town.tif").warnings)
        ```
    """
    opened = open_model(model, model_card, running)
    with reading_session():
        plan = plan_prediction(as_locations(scenes), opened, aoi, reading, running)
        scene = plan.scene
        patches = [scene.read(box) for box in sample_boxes(plan.covered)]
    share = float(np.mean([patch.valid.mean() if patch else 0 for patch in patches]))
    first = scene.rasters[0]
    rendering = scene.imagery.rendering(first)
    warnings = plan.warnings + [
        f"{name} is damaged, and would leave a gap." for name in scene.skipped
    ]
    if not share:
        warnings.append("No sample of the scene holds data; check its nodata value and --bands.")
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
        tiles=plan.tiling.count(plan.covered),
        downloads=scene.downloads,
        warnings=warnings,
    )
