"""``bldgx info``."""

from collections.abc import Sequence

import numpy as np

from bldgx.geo import crs
from bldgx.geo.mosaic import sample_boxes
from bldgx.geo.raster import release_files
from bldgx.locations import Location
from bldgx.modelfile.store import find_model, read_card
from bldgx.results import SceneInfo
from bldgx.settings import DEFAULT_MODEL, Reading, Running
from bldgx.workflows.survey import as_list, survey


def info(
    scenes: Location | Sequence[Location],
    *,
    model: Location = DEFAULT_MODEL,
    aoi: Location | None = None,
    reading: Reading = Reading(),
    running: Running = Running(),
) -> SceneInfo:
    """Say what ``predict`` would assume of a scene, from its headers and a few small windows."""
    path = find_model(model)
    card = read_card(path)
    try:
        found = survey(as_list(scenes), card, aoi, reading, running)
        scene = found.scene
        patches = [scene.read(box) for box in sample_boxes(found.covered)]
    finally:
        release_files()
    share = float(np.mean([patch.valid.mean() if patch else 0 for patch in patches]))
    rendering = scene.imagery.rendering(scene.rasters[0])
    warnings = found.notes + [
        f"{name} is damaged, and would leave a gap." for name in scene.skipped
    ]
    if not share:
        warnings.append("No sample of the scene holds data; check its nodata value and --bands.")
    across, down = scene.native.pixel_size
    return SceneInfo(
        sheets=len(scene.rasters),
        width=scene.native.width,
        height=scene.native.height,
        dtype=str(scene.rasters[0].dtype),
        bands=list(rendering.bands.rgb),
        stretch=str(rendering.stretch),
        crs=crs.describe(scene.grid.crs),
        pixel_size_m=(round(across, 4), round(down, 4)),
        model=path.stem,
        model_pixel_size_m=scene.pixel_size,
        relative_cost=round((card.pixel_size / scene.pixel_size) ** 2, 2),
        valid_share=round(share, 3),
        tiles=found.tiling.count(found.covered),
        warnings=warnings,
    )
