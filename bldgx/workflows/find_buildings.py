"""``bldgx.find_buildings``, for notebooks."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from typing import TYPE_CHECKING

from bldgx.core.account import GuideKind
from bldgx.core.feedback import Feedback
from bldgx.core.locations import AreaSource, CardSource, ModelSource, RasterSource, VectorSource
from bldgx.core.machine import require
from bldgx.errors import with_arguments
from bldgx.footprints.guides.source import GuideSource
from bldgx.footprints.seen_area import EXAMINED_KEY, SEEN_KEY, entries
from bldgx.inference.run import PreparedRun
from bldgx.networks.opening import open_model
from bldgx.reading import crs as crs_tools
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.session import reading_session
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def find_buildings(
    scenes: RasterSource | Sequence[RasterSource],
    *,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    aoi: AreaSource | None = None,
    guide: VectorSource | None = None,
    guide_is: GuideKind | None = None,
    layer: str | None = None,
    where: str | None = None,
    encoding: str | None = None,
    id_field: str | None = None,
    reading: Reading = Reading(),
    running: Running = Running(),
    outlining: Outlining = Outlining(),
    progress: bool = False,
) -> "GeoDataFrame":
    """Find the buildings in a scene, and return them without leaving any file.

    They are the buildings that ``predict`` would write. All of them are held in memory, and an
    interrupted call starts again from the beginning, so use ``predict`` for large scenes.

    Args:
        scenes: As for ``predict``, such as a file or ``(array, transform, crs)``.
        model: A shipped model's name, a model file, an ONNX file, a torch module or a function.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        aoi: The area to work on: polygons, or west, south, east and north in degrees.
        guide: Dots, addresses, parcels or rough footprints that say where buildings end.
        guide_is: Which of those it is, instead of a guess.
        layer: The guide's layer, in a file that has several.
        where: An OGR SQL condition that chooses among the guide's features.
        encoding: The code page of the guide's text, if that is not UTF-8.
        id_field: The guide's field that gives each building its ``guide_id``.
        reading: How the scene and its heights are read.
        running: How the network is run.
        outlining: How probabilities become polygons.
        progress: Show progress and warnings on standard error. Without it, the warnings are
            issued through Python's ``warnings`` module.

    Returns:
        One row for each building, in the scene's CRS. ``attrs["warnings"]`` lists the warnings,
        and ``attrs["bldgx_seen"]`` records the area that was seen, as an output's metadata does.

    Raises:
        InputError: The scene, the model or an option cannot be used, or geopandas is missing.

    Example:
        ```python
        with rasterio.open("town.tif") as image:
            buildings = bldgx.find_buildings((image.read(), image.transform, image.crs))
        ```
    """
    require("A GeoDataFrame", "geopandas")
    import geopandas

    feedback = Feedback(progress)
    guiding = GuideSource.of(guide, guide_is, layer, where, encoding, id_field)
    with reading_session():
        run = PreparedRun(
            as_locations(scenes),
            open_model(model, model_card, running),
            feedback,
            aoi=aoi,
            reading=reading,
            running=running,
            outlining=outlining,
        )
        with closing(run):
            if guiding:
                run.follow(guiding, feedback)
            buildings = run.buildings()
            found = buildings.gather("the buildings")
    if not len(found.geometries):
        feedback.warn(*run.model.hints_for_nothing_found)
    crs = found.crs and crs_tools.code_or_wkt(found.crs)
    frame = geopandas.GeoDataFrame(found.attributes.to_pandas(), geometry=found.geometries, crs=crs)
    frame.attrs = {
        "warnings": feedback.warnings,
        "inputs": list(map(asdict, feedback.inputs)),
        **entries(buildings.layer.metadata, SEEN_KEY, EXAMINED_KEY),
    }
    for warning in () if progress else feedback.warnings:
        warnings.warn(with_arguments(warning), stacklevel=2)
    return frame
