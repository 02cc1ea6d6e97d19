"""What ``predict`` and ``info`` both settle before any network runs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    GDAL_SIDECARS,
    AreaSource,
    Location,
    file_version,
    without_login,
)
from bldgx.core.machine import free_memory, usable_cores
from bldgx.errors import InputError
from bldgx.inference.tiling import Tiling
from bldgx.networks.model_file import Model
from bldgx.networks.opening import AnyModel
from bldgx.networks.registry import find_architecture
from bldgx.reading.clouds.files import find_clouds
from bldgx.reading.placement import may_be_photograph
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons, place_near, repair
from bldgx.reading.vectors.shapes import Shapes, box_polygon, extent_of, read_area
from bldgx.settings import Reading, Running

_AREA_CELL = 1024
# Training varies the scale by about this much.
_UNTRAINED_SCALE = 1.35
_BYTES_PER_PIXEL = 500
# Six heads of float32 scores for each pair of tokens, before and after the softmax.
_BYTES_PER_TOKEN_PAIR = 48


@dataclass(frozen=True)
class PredictionPlan:
    """``covered`` are boxes that hold all the pixels to be looked at.

    ``asked`` is the area of interest as it was read, which may reach beyond the scene.
    """

    scene: Scene
    area: Shapes | None
    covered: list[Box]
    tiling: Tiling
    warnings: list[str]
    asked: Polygons | None

    @property
    def wanted_pixels(self) -> float:
        """The size of the area of interest, or else of the sheets together, in pixels."""
        if self.asked is None:
            return shapely.union_all(list(map(box_polygon, self.covered))).area
        grid = self.scene.grid
        placed = place_near(self.asked, extent_of(grid))
        with np.errstate(invalid="ignore"):
            return shapely.union_all(repair(grid.to_pixels(placed.geometries, placed.crs))).area

    @property
    def area_km2(self) -> float:
        """The ground under the sheets and within the area of interest, with or without data."""
        parts = shapely.get_parts(shapely.union_all(list(map(box_polygon, self.covered))))
        if self.area is not None:
            parts = shapely.intersection(parts, shapely.union_all(self.area.geometries))
        parts = parts[shapely.area(parts) > 0]
        middles = shapely.get_coordinates(shapely.centroid(parts))
        pixels = [
            abs(np.linalg.det(self.scene.grid.metres(row, column))) for column, row in middles
        ]
        return float(shapely.area(parts) @ pixels) / 1e6

    @property
    def tiles(self) -> int:
        return self.tiling.count(self.covered)

    @property
    def rasters(self) -> list[Sheet]:
        return [*self.scene.rasters, *(self.scene.height.rasters if self.scene.height else ())]

    def files(self) -> list[str]:
        """Every local file that the pixels come from."""
        return [file for raster in self.rasters for file in raster.files]

    def fingerprint(self) -> str:
        """Changes when a source file, its georeference or the area does."""
        facts: list[object] = [(without_login(r.origin), r.grid, r.version()) for r in self.rasters]
        paths = (Path(file + sidecar) for file in self.files() for sidecar in ("", *GDAL_SIDECARS))
        facts += [file_version(path) for path in paths if path.is_file()]
        if self.area is not None:
            facts += [geometry.wkb for geometry in self.area.geometries]
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def plan_prediction(
    scenes: Sequence[Location],
    model: AnyModel,
    aoi: AreaSource | Polygons | None,
    reading: Reading,
    running: Running,
    feedback: Feedback,
) -> PredictionPlan:
    """Opens the scene on the model's grid, and lays the tiles over it."""
    card, asked = model.card, running.pixel_size
    pixel_range = card.pixel_range if asked is None else (asked, asked)
    polygons = None if aoi is None else read_area(aoi)
    if running.scheduler not in (None, "local") and find_clouds(reading.ndsm or reading.dsm):
        raise InputError("A cluster cannot share a point cloud; give its heights as a raster.")
    scene = Scene(scenes, reading, card.pixel_size, card.bands, pixel_range, polygons, feedback)
    _check_bands(model, scene)
    warnings = [*model.warnings, *scene.warnings]
    first = scene.rasters[0]
    if isinstance(first, Raster) and len(scene.rasters) == 1 and not may_be_photograph(first):
        warnings.append(
            f"{first.name} looks like a mask or probabilities, not a photograph; if so, use "
            "bldgx vectorize."
        )
    if reading.zoom is not None and not scene.web_maps:
        warnings.append("The scene is not a web map, so --zoom changes nothing.")
    finest, coarsest = card.pixel_range or (card.pixel_size, card.pixel_size)
    if not finest / _UNTRAINED_SCALE <= scene.pixel_size <= coarsest * _UNTRAINED_SCALE:
        usual = f"{finest:g} to {coarsest:g}" if card.pixel_range else f"{finest:g}"
        warnings.append(f"This model is made for pixels of {usual} m; expect less of --pixel-size.")
    if scene.height and "height" not in card.bands:
        warnings.append("This model takes no height, so the height raster gives only height_m.")
    return lay_tiles(scene, polygons, model, running, warnings)


def lay_tiles(
    scene: Scene, polygons: Polygons | None, model: AnyModel, running: Running, warnings: list[str]
) -> PredictionPlan:
    area, covered = None, scene.layer.boxes
    if polygons is not None:
        area = Shapes.on_grid(polygons, scene.grid)
        warnings = list(dict.fromkeys([*warnings, *area.warnings]))
        parts = {part & sheet for part in area.boxes for sheet in scene.layer.boxes_meeting(part)}
        pieces = (piece for part in sorted(parts) for piece in part.pieces(_AREA_CELL))
        covered = [piece for piece in pieces if area.meets(piece)]
        if not covered:
            raise InputError(
                f"{polygons.name} misses the scene; check that both have the right CRS."
            )
    tile = model.tile or running.tile
    overlap = min(running.overlap, tile // 2 - model.margin)
    tiling = Tiling(scene.grid.box, tile, overlap, model.margin)
    return PredictionPlan(scene, area, covered, tiling, warnings, polygons)


def _check_bands(model: AnyModel, scene: Scene) -> None:
    """Our models are trained to do without height and near-infrared; other makers' are not."""
    if isinstance(model, Model):
        return
    if "height" in model.needed_bands and scene.height is None:
        raise InputError(f"{model.name} takes a height band; give --ndsm or --dsm.")
    lacking = (sheet for sheet in scene.rasters if not scene.imagery.rendering(sheet).bands.nir)
    if "nir" in model.needed_bands and (sheet := next(lacking, None)):
        raise InputError(
            f"{model.name} takes near-infrared, which was not found in {sheet.name}; "
            "if it is there, give four numbers to --bands."
        )


def check_memory(model: AnyModel, running: Running, tiles: int) -> None:
    """Refuses tiles too large for this machine. A GPU and a cluster have memory of their own."""
    if running.tile <= Running.tile or running.scheduler or running.device not in ("auto", "cpu"):
        return
    stride = None
    if isinstance(model, Model):
        stride = find_architecture(model.card.architecture).attention_stride
    pairs = (running.tile // stride) ** 4 if stride else 0
    each = running.tile**2 * _BYTES_PER_PIXEL + pairs * _BYTES_PER_TOKEN_PAIR
    needed, free = each * min(running.threads or usable_cores(), tiles), free_memory()
    if needed > free:
        raise InputError(
            f"--tile {running.tile} needs up to {needed / 1e9:.1f} GB of memory with this model, "
            f"and {free / 1e9:.1f} GB are free; use a smaller --tile, or fewer --threads."
        )
