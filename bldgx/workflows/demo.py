"""``bldgx demo``."""

from pathlib import Path

from bldgx.core.locations import Location, RasterSource, shown
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.reader import read_polygons
from bldgx.results import Demo
from bldgx.review import backdrop
from bldgx.review.demo_scene import write_neighbourhood
from bldgx.settings import Reading
from bldgx.workflows.predict import predict
from bldgx.writing.vector_file import output_path
from bldgx.writing.workspace import Workspace

_FOLDER = Path("bldgx-demo")
_OVERLAY_SIDE = 4096


def demo(scene: RasterSource | None = None, *, progress: bool = False) -> Demo:
    """Run the default model, and leave the buildings and an overlay in ``bldgx-demo``.

    The files of the scene's last demo are replaced.

    Args:
        scene: Your own image. By default, a suburb is drawn.
        progress: Show progress and warnings on standard error.

    Returns:
        The prediction, and the overlay's path.

    Raises:
        InputError: The scene cannot be read.

    Example:
        ```python
        print(bldgx.demo().overlay)
        ```
    """
    with reading_session():
        return _demo(None if scene is None else as_locations(scene)[0], progress)


def _demo(scene: Location | None, progress: bool) -> Demo:
    drawn = scene is None
    if scene is not None:
        # Before anything is made on disk.
        Raster(find_rasters([scene])[0])
    _FOLDER.mkdir(exist_ok=True)
    if scene is None:
        scene = _FOLDER / "drawn.tif"
        with Workspace(scene) as workspace:
            write_neighbourhood(workspace.staged)
            workspace.publish()
    output = _FOLDER / output_path(None, scene)
    prediction = predict(scene, output, overwrite=True, progress=progress)
    overlay = output.with_name(output.stem.removesuffix("_buildings") + "_overlay.png")
    view = backdrop.open_backdrop([scene], Reading(), _OVERLAY_SIDE**2, _OVERLAY_SIDE)
    picture, buildings = backdrop.read_picture(view, view.grid.box), read_polygons(output)
    backdrop.paint_outlines(picture, view.grid.to_pixels(buildings.geometries, buildings.crs))
    with Workspace(overlay) as workspace:
        workspace.staged.write_bytes(backdrop.encode(picture, ".png"))
        workspace.publish()
    return Demo(scene=shown(scene), drawn=drawn, overlay=overlay, prediction=prediction)
