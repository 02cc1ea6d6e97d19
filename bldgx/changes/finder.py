"""From what a user names as a side to its polygons and probabilities."""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bldgx.changes.kinds import Kind
from bldgx.changes.sides import SideReader, Source
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.core.feedback import Feedback
from bldgx.core.locations import AreaSource, Location, is_location, shown
from bldgx.footprints.metadata import stored_settings
from bldgx.inference.plan import PredictionPlan, plan_prediction
from bldgx.networks.model_file import find_model, load_model, read_card
from bldgx.reading.placement import native_grid
from bldgx.reading.rasters.finding import one_raster
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import read_area
from bldgx.results import Vectorized
from bldgx.settings import Outlining, Reading, Running
from bldgx.writing.workspace import Workspace


@dataclass(frozen=True)
class SideFinder:
    """Finds the buildings of a side that is a raster, and keeps them until the comparison ends.

    ``predict`` and ``vectorize`` are those commands.
    """

    workspace: Workspace
    model: Location
    aoi: AreaSource | None
    running: Running
    outlining: Outlining
    feedback: Feedback
    predict: Callable[..., Vectorized]
    vectorize: Callable[..., Vectorized]

    def check(
        self,
        places: dict[str, list[Any]],
        kinds: dict[str, Kind],
        reading: Reading,
        layer: str | None,
        id_field: str | None,
    ) -> None:
        """Refuses sides that do not go together, before hours are spent on predicting one."""
        if "imagery" not in kinds.values():
            return
        sources = []
        for key, (first, *_) in places.items():
            if kinds[key] == "polygons":
                sources.append(Source(first, _name(first), layer))
                continue
            grid = (
                self._plan(places[key], reading).scene.grid
                if kinds[key] == "imagery"
                else Raster(one_raster(first), reading.crs).grid
            )
            sources.append(Source(Polygons("", np.empty(0, object), None), _name(first), grid=grid))
        area = None if self.aoi is None else read_area(self.aoi)
        SideReader(id_field, Feedback(False)).read(sources[0], sources[1], area)

    def source(self, places: list[Any], kind: Kind, reading: Reading, layer: str | None) -> Source:
        name = _name(places[0])
        if kind == "polygons":
            return Source(places[0], name, layer)
        if kind == "imagery":
            buildings, raster = self._predict(places, reading)
        else:
            buildings, raster = (
                self.workspace.stage / f"{uuid.uuid4().hex}.gpkg",
                one_raster(places[0]),
            )
            found = self.vectorize(
                raster,
                buildings,
                outlining=self.outlining,
                gsd=reading.gsd,
                crs=reading.crs,
            )
            self._note(found.warnings)
        mask = Mask(Raster(raster, reading.crs if kind != "imagery" else None), graded=True)
        stored = stored_settings(mask.raster)
        if stored and (kind == "imagery" or reading.gsd is None):
            grid = replace(mask.raster.grid, ground_scale=stored.ground_scale)
        else:
            grid = native_grid([Mosaic([mask.raster])], reading.gsd, USUAL_PIXEL_SIZE)[0]
        return Source(buildings, name, grid=grid, mask=mask)

    def _plan(self, scenes: list[Location], reading: Reading) -> PredictionPlan:
        return plan_prediction(
            scenes, read_card(find_model(self.model)), self.aoi, reading, self.running
        )

    def _predict(self, scenes: list[Location], reading: Reading) -> tuple[Path, Location]:
        plan = self._plan(scenes, reading)
        running = replace(self.running, threads=None, scheduler=None, batch_size=None)
        facts = plan.fingerprint(), load_model(self.model).digest, reading, running, self.outlining
        folder = (
            self.workspace.folder / f"side-{hashlib.sha256(repr(facts).encode()).hexdigest()[:12]}"
        )
        folder.mkdir(exist_ok=True)
        self.workspace.keep = True
        buildings, raster = folder / "buildings.gpkg", folder / "seen.tif"
        if buildings.exists() and raster.exists():
            self.feedback.warn(*plan.warnings)
            return buildings, raster
        found = self.predict(
            scenes, buildings, model=self.model, probability=raster, aoi=self.aoi, overwrite=True,
            reading=reading, running=self.running, outlining=self.outlining,
        )  # fmt: skip
        self._note(found.warnings)
        return buildings, raster

    def _note(self, printed: list[str]) -> None:
        self.feedback.warnings += [text for text in printed if text not in self.feedback.warnings]


def _name(source: Any) -> str:
    return shown(source) if is_location(source) else f"the {type(source).__name__}"
