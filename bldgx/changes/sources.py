"""What a user names as one side of a comparison, opened once."""

import json
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from bldgx.core.account import Kind
from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location, shown
from bldgx.footprints.guides.fitting import Readable
from bldgx.footprints.mask_run import MaskRun
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.inference.run import PreparedRun
from bldgx.inference.saved_run import SavedRun
from bldgx.reading.grid import Grid
from bldgx.reading.kinds import classify
from bldgx.reading.placement import may_be_photograph
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.columns import with_column
from bldgx.reading.vectors.features import Window
from bldgx.reading.vectors.fingerprints import KEY_FIELD, STATE_PREFIX, fingerprint
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_buildings


class Input(NamedTuple):
    """One side as the user gave it. ``told`` is the kind that they named, if they did."""

    role: str
    kind: Kind
    places: list[Any]
    told: Kind | None

    @classmethod
    def of(cls, role: str, source: Any, told: Kind | None) -> "Input":
        return cls(role, *classify(source, told), told)

    def extent(self, selection: Selection) -> Polygons:
        """That of a side which is polygons."""
        return read_buildings(self.places[0], selection.unfiltered).extent()


@dataclass
class PolygonSource:
    """A vector file, or polygons in memory. As ``before`` it is a register, with ids."""

    source: VectorSource
    selection: Selection
    role: str
    id_field: str | None
    _read_as: dict[str, Any] = field(default_factory=dict)
    _layer: str | None = None

    @property
    def name(self) -> str:
        return name_of(self.source)

    def read(self, window: Window | None = None) -> Polygons:
        layer = read_buildings(self.source, self.selection, window)
        if self.role == "before":
            layer.check_text()
            features, chosen = layer.features, layer.chosen
            bounds = window(features.crs) if window else None
            self._read_as = fingerprint(
                layer.hashes[chosen], layer.bounds[chosen], bounds
            )._asdict()
            self._layer = layer.account(self.role).layer
            table = with_column(layer.attributes, KEY_FIELD, layer.hashes)
            if (
                features.numbers is not None
                and features.key is None
                and "fid" not in table.column_names
            ):
                table = with_column(table, "fid", features.numbers)
            layer = replace(layer, features=features._replace(attributes=table))
        return layer.separated().polygons()

    def state(self, id_field: str | None) -> str:
        """Return what ``update`` needs in order to read the register as it was last read here."""
        state = {**self._read_as, "id": id_field, "where": self.selection.where}
        given = {
            "is_named": bool(self.id_field),
            "layer": self._layer,
            "encoding": self.selection.encoding,
        }
        return STATE_PREFIX + json.dumps(
            state | {key: value for key, value in given.items() if value}
        )


class MaskSource:
    """A probability raster, a mask or a point cloud."""

    def __init__(self, given: Input, run: MaskRun, feedback: Feedback) -> None:
        self.name, self.role, self.grid, self._run = (
            name_of(given.places[0]),
            given.role,
            run.grid,
            run,
        )
        self.is_cloud = run.is_cloud
        if given.told is None and not run.is_plain:
            feedback.warn(f"{self.name} is taken as {run.kind}, not as imagery (--{self.role}-is).")
        elif given.told is not None and may_be_photograph(run.raster):
            feedback.warn(
                f"{self.name} looks like a photograph, but --{self.role}-is says otherwise."
            )

    def read(self, guide: Readable | None = None) -> Polygons:
        """Outlines the buildings."""
        with closing(self._run):
            if guide:
                self._run.follow(guide, Feedback(False))
            return self._run.buildings().gather(self.name)

    def probabilities(self, box: Box) -> ProbabilityMap:
        return self._run.probabilities(box)


class ImagerySource:
    """Imagery, whose probabilities are saved until the comparison has been written."""

    is_cloud = False

    def __init__(
        self, given: Input, run: PreparedRun, save: Callable[[PreparedRun], SavedRun]
    ) -> None:
        self.name, self.role = name_of(given.places[0]), given.role
        self._run, self._save, self._stack = run, save, ExitStack()
        self._extent = run.extent
        self.grid: Grid = run.scene.grid.cut(self._extent)

    def read(self, guide: Readable | None = None) -> Polygons:
        """Predicts the buildings, and then lets go of the network."""
        with closing(self._run):
            if guide:
                self._run.follow(guide, Feedback(False))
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
