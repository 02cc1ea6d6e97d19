"""What ``predict`` and ``info`` both settle before any network runs."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bldgx.core.box import Box
from bldgx.core.locations import (
    GDAL_SIDECARS,
    AreaSource,
    Location,
    file_version,
    shown,
)
from bldgx.errors import InputError
from bldgx.inference.tiling import Tiling
from bldgx.networks.card import Card
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.shapes import Shapes, read_area
from bldgx.settings import Reading, Running

_AREA_CELL = 1024
# Training varies the scale by about this much.
_UNTRAINED_SCALE = 1.35


@dataclass(frozen=True)
class PredictionPlan:
    """``covered`` are boxes that hold all the pixels to be looked at."""

    scene: Scene
    area: Shapes | None
    covered: list[Box]
    tiling: Tiling
    warnings: list[str]

    @property
    def rasters(self) -> list[Raster]:
        return [*self.scene.rasters, *(self.scene.height.rasters if self.scene.height else ())]

    def files(self) -> list[str]:
        """Every local file that the pixels come from."""
        return [file for raster in self.rasters for file in raster.files]

    def fingerprint(self) -> str:
        """Changes when a source file, its georeference or the area does."""
        facts: list[object] = [
            (shown(r.location), r.grid, r.nodata, r.remote_version()) for r in self.rasters
        ]
        paths = (Path(file + sidecar) for file in self.files() for sidecar in ("", *GDAL_SIDECARS))
        facts += [file_version(path) for path in paths if path.is_file()]
        if self.area is not None:
            facts += [geometry.wkb for geometry in self.area.geometries]
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def plan_prediction(
    scenes: Sequence[Location],
    card: Card,
    aoi: AreaSource | None,
    reading: Reading,
    running: Running,
) -> PredictionPlan:
    asked = running.pixel_size
    pixel_range = card.pixel_range if asked is None else (asked, asked)
    polygons = None if aoi is None else read_area(aoi)
    scene = Scene(scenes, reading, card.pixel_size, card.bands, pixel_range, polygons)
    warnings = list(scene.warnings)
    if reading.zoom is not None and not scene.web_maps:
        warnings.append("The scene is not a web map, so --zoom changes nothing.")
    finest, coarsest = card.pixel_range or (card.pixel_size, card.pixel_size)
    if not finest / _UNTRAINED_SCALE <= scene.pixel_size <= coarsest * _UNTRAINED_SCALE:
        usual = f"{finest:g} to {coarsest:g}" if card.pixel_range else f"{finest:g}"
        warnings.append(f"This model is made for pixels of {usual} m; expect less of --pixel-size.")
    if scene.height and "height" not in card.bands:
        warnings.append("This model takes no height, so the height raster gives only height_m.")
    area, covered = None, scene.layer.boxes
    if polygons is not None:
        area = Shapes.on_grid(polygons, scene.grid)
        warnings += area.warnings
        parts = {part & sheet for part in area.boxes for sheet in scene.layer.boxes_meeting(part)}
        pieces = (piece for part in sorted(parts) for piece in part.pieces(_AREA_CELL))
        covered = [piece for piece in pieces if area.meets(piece)]
        if not covered:
            raise InputError(
                f"{polygons.name} misses the scene; check that both have the right CRS."
            )
    return PredictionPlan(
        scene, area, covered, Tiling(scene.grid.box, running.tile, running.overlap), warnings
    )
