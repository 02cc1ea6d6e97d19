"""What ``predict`` and ``info`` both settle before any network runs."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bldgx.core.box import Box
from bldgx.core.locations import GDAL_SIDECARS, Location, is_remote, shown, suffix
from bldgx.errors import InputError
from bldgx.inference.tiling import Tiling
from bldgx.networks.card import Card
from bldgx.reading.rasters.integrity import vrt_sources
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
        """Every file that the pixels come from."""
        own = [raster.location for raster in self.rasters]
        return own + [
            source for path in own if suffix(path) == ".vrt" for source in vrt_sources(path)
        ]

    def fingerprint(self) -> str:
        """Changes when a source file, its georeference or the area does."""
        facts: list[object] = [(r.grid, r.nodata, r.remote_version()) for r in self.rasters]
        for location in self.files():
            facts.append(shown(location))
            if not is_remote(location):
                paths = (Path(location + sidecar) for sidecar in ("", *GDAL_SIDECARS))
                stats = [path.stat() for path in paths if path.exists()]
                facts += [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
        if self.area is not None:
            facts += [geometry.wkb for geometry in self.area.geometries]
        return hashlib.sha256(repr(facts).encode()).hexdigest()


def as_list(scenes: Location | Sequence[Location]) -> list[Location]:
    found: list[Location] = [scenes] if isinstance(scenes, str | os.PathLike) else list(scenes)
    if not found:
        raise InputError("No scene was given; name an image, a folder or a URL.")
    return found


def plan_prediction(
    scenes: Sequence[Location], card: Card, aoi: Location | None, reading: Reading, running: Running
) -> PredictionPlan:
    asked = running.pixel_size
    pixel_range = card.pixel_range if asked is None else (asked, asked)
    scene = Scene(scenes, reading, card.pixel_size, card.bands, pixel_range)
    warnings = list(scene.warnings)
    finest, coarsest = card.pixel_range or (card.pixel_size, card.pixel_size)
    if not finest / _UNTRAINED_SCALE <= scene.pixel_size <= coarsest * _UNTRAINED_SCALE:
        usual = f"{finest:g} to {coarsest:g}" if card.pixel_range else f"{finest:g}"
        warnings.append(f"This model is made for pixels of {usual} m; expect less of --pixel-size.")
    if scene.height and "height" not in card.bands:
        warnings.append("This model takes no height, so the height raster gives only height_m.")
    area, covered = None, scene.layer.boxes
    if aoi is not None:
        area = Shapes.on_grid(read_area(aoi), scene.grid)
        parts = {part & sheet for part in area.boxes for sheet in scene.layer.boxes_meeting(part)}
        pieces = (piece for part in sorted(parts) for piece in part.pieces(_AREA_CELL))
        covered = [piece for piece in pieces if area.meets(piece)]
        if not covered:
            raise InputError(f"{shown(aoi)} misses the scene; check that both have the right CRS.")
    return PredictionPlan(
        scene, area, covered, Tiling(scene.grid.box, running.tile, running.overlap), warnings
    )
