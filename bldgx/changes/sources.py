"""What a user names as one side of a comparison, opened once."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

from bldgx.core.box import Box
from bldgx.core.locations import VectorSource, is_location, shown
from bldgx.footprints.mask_run import MaskRun
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.inference.run import PreparedRun
from bldgx.inference.saved_run import SavedRun
from bldgx.reading.grid import Grid
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.columns import with_column
from bldgx.reading.vectors.features import Window
from bldgx.reading.vectors.fingerprints import KEY_FIELD, Fingerprint, fingerprint
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_buildings


@dataclass
class PolygonSource:
    """A vector file, or polygons in memory.

    A register's ``fingerprint`` is set by reading it, and lets ``update`` know it again.
    """

    source: VectorSource
    selection: Selection
    is_register: bool
    fingerprint: Fingerprint | None = None

    @property
    def name(self) -> str:
        return name_of(self.source)

    def read(self, window: Window | None = None) -> Polygons:
        layer = read_buildings(self.source, self.selection, window)
        if self.is_register:
            layer.check_text()
            features, chosen = layer.features, layer.chosen
            bounds = window(features.crs) if window else None
            self.fingerprint = fingerprint(layer.hashes[chosen], layer.bounds[chosen], bounds)
            table = with_column(layer.attributes, KEY_FIELD, layer.hashes)
            if (
                features.numbers is not None
                and features.key is None
                and "fid" not in table.column_names
            ):
                table = with_column(table, "fid", features.numbers)
            layer = replace(layer, features=features._replace(attributes=table))
        return layer.separated().polygons()


class MaskSource:
    """A probability raster or a mask."""

    def __init__(self, name: str, run: MaskRun) -> None:
        self.name, self.grid, self._run = name, run.grid, run

    def read(self) -> Polygons:
        """Outlines the buildings."""
        with closing(self._run):
            return self._run.buildings().gather(self.name)

    def probabilities(self, box: Box) -> ProbabilityMap:
        return self._run.probabilities(box)


class ImagerySource:
    """Imagery, whose probabilities are saved until the comparison has been written."""

    def __init__(
        self, name: str, run: PreparedRun, save: Callable[[PreparedRun], SavedRun]
    ) -> None:
        self.name, self._run, self._save, self._stack = name, run, save, ExitStack()
        self._extent = run.extent
        self.grid: Grid = run.scene.grid.cut(self._extent)

    def read(self) -> Polygons:
        """Predicts the buildings, and then lets go of the network."""
        with closing(self._run):
            self._saved = self._stack.enter_context(closing(self._save(self._run)))
            try:
                return self._saved.buildings().gather(self.name)
            except BaseException:
                # The blocks under way must stop before their engine does.
                self.close()
                raise

    def probabilities(self, box: Box) -> ProbabilityMap:
        return self._saved.probabilities(box.moved(*self._extent[:2]))._replace(box=box)

    def close(self) -> None:
        self._stack.close()


RasterSide = MaskSource | ImagerySource
Source = PolygonSource | RasterSide


def name_of(source: Any) -> str:
    """How messages refer to a side."""
    return shown(source) if is_location(source) else f"the {type(source).__name__}"
