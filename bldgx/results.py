"""What the commands return. ``--json`` prints these fields.

``inputs`` says what each input was taken for, and what of it was left out.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bldgx.core.account import InputAccount as InputAccount
from bldgx.core.buildings import CELLS_LAYER, CHANGES_LAYER, COUNTS_LAYER, LAYER, MATCHES_LAYER
from bldgx.core.frames import read_frame

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

Scores = dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Vectorized:
    """The file that was written, how many buildings it holds, and their total ``area_m2``.

    ``area_km2`` is the ground that had imagery, and ``megapixels`` counts the input's own pixels on
    that ground. ``flat`` counts the buildings that are under 2 m high, and ``too_low`` those that
    ``min_height`` left out.
    """

    output: Path
    buildings: int
    area_m2: float
    area_km2: float
    megapixels: float
    seconds: float
    too_low: int = 0
    flat: int = 0
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)

    def to_geodataframe(self) -> "GeoDataFrame":
        """The buildings, read from ``output``."""
        return read_frame(self.output, LAYER)


@dataclass(frozen=True, kw_only=True)
class Prediction(Vectorized):
    """``resumed`` is the share of the work that an earlier run had done.

    The network worked at ``pixel_size_m``. A coarse pass took ``tiles_skipped`` for open land.
    """

    probability: Path | None
    model: str
    device: str
    precision: str
    resumed: float
    skipped: list[str]
    pixel_size_m: float
    tiles_run: int
    tiles_skipped: int


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The count of each status. ``offset_m`` is the median east and north from before to now."""

    output: Path
    new: int
    gone: int
    changed: int
    same: int
    unseen: int
    offset_m: tuple[float, float]
    seconds: float
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)

    def to_geodataframe(self) -> "GeoDataFrame":
        """The changes, read from ``output``."""
        return read_frame(self.output, CHANGES_LAYER)


@dataclass(frozen=True, kw_only=True)
class Edit:
    """The shapely outlines that one mark took away, and those that it put in their place."""

    before: list[Any]
    after: list[Any]


@dataclass(frozen=True)
class FailedMark:
    """A mark that could not be followed. ``number`` counts the marks from 1, in their order."""

    number: int
    action: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Correction:
    """``buildings`` counts those in the output, and ``followed`` the marks that worked."""

    output: Path
    layer: str
    buildings: int
    followed: int
    failed: list[FailedMark]
    seconds: float
    warnings: list[str]
    inputs: list[InputAccount]

    def to_geodataframe(self) -> "GeoDataFrame":
        """The buildings, read from ``output``."""
        return read_frame(self.output, self.layer)


@dataclass(frozen=True)
class UnsettledChange:
    """An accepted change that was not applied. ``row`` counts the rows of the changes from 1."""

    row: int
    register_id: str | None
    reason: str


@dataclass(frozen=True, kw_only=True)
class Update:
    """``log`` is the GeoPackage whose ``log_layer`` lists each edit, with the old outline."""

    output: Path
    layer: str
    log: Path
    log_layer: str
    buildings: int
    added: int
    removed: int
    changed: int
    unsettled: list[UnsettledChange]
    seconds: float
    warnings: list[str]
    inputs: list[InputAccount]

    def to_geodataframe(self) -> "GeoDataFrame":
        """The updated register, read from ``output``."""
        return read_frame(self.output, self.layer)


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """``squared`` counts the outlines that were redrawn, and ``too_low`` those left out."""

    output: Path
    layer: str
    buildings: int
    area_m2: float
    squared: int
    too_low: int
    seconds: float
    warnings: list[str]
    inputs: list[InputAccount]

    def to_geodataframe(self) -> "GeoDataFrame":
        """The buildings, read from ``output``."""
        return read_frame(self.output, self.layer)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """``cells`` were drawn from ``all_cells``, and hold ``buildings`` of those that were found.

    The first ``kept`` come from an earlier sample. ``buildings_to_check`` leaves out the buildings
    in those of them that are finished. ``size_m`` is the side of a cell.
    """

    output: Path
    cells: int
    kept: int
    all_cells: int
    size_m: float
    buildings: int
    buildings_to_check: int
    warnings: list[str]
    inputs: list[InputAccount]

    def to_geodataframe(self) -> "GeoDataFrame":
        """The cells, read from ``output``."""
        return read_frame(self.output, CELLS_LAYER)


@dataclass(frozen=True, kw_only=True)
class Count:
    """``buildings`` and ``area_m2`` are as found. The other figures need a sample, or zones.

    ``low`` and ``high`` bound the 95% interval of ``estimate``, the true number of buildings.
    ``more_cells`` is how many more than these ``cells`` would halve that interval.
    ``outside_estimate`` is the part of ``estimate`` that lies in no zone.
    """

    output: Path | None
    buildings: int
    area_m2: float
    zones: int | None
    outside_zones: int | None
    checked: bool
    estimate: int | None = None
    low: int | None = None
    high: int | None = None
    precision: float | None = None
    precision_low: float | None = None
    precision_high: float | None = None
    recall: float | None = None
    recall_low: float | None = None
    recall_high: float | None = None
    cells: int | None = None
    more_cells: int | None = None
    outside_estimate: int | None = None
    warnings: list[str]
    inputs: list[InputAccount]

    def to_geodataframe(self) -> "GeoDataFrame":
        """The zones with their figures, read from ``output``."""
        return read_frame(self.output, COUNTS_LAYER)


@dataclass(frozen=True, kw_only=True)
class SceneInfo:
    """``valid_share`` is estimated from samples; ``tiles`` is an upper bound.

    ``relative_cost`` is the work at ``model_pixel_size_m`` over that at the model's usual size.
    ``houses`` is ``small`` or ``large`` if they chose that size. ``estimated_seconds`` is for
    ``predict`` on this computer, and ``devices`` says what was found of its GPUs.
    """

    sheets: int
    width: int
    height: int
    dtype: str
    bands: list[int]
    stretch: str
    crs: str | None
    pixel_size_m: tuple[float, float]
    model: str
    model_pixel_size_m: float
    relative_cost: float
    valid_share: float
    tiles: int
    area_km2: float
    houses: str | None
    skips_open_land: bool
    estimated_seconds: float
    devices: list[str] = field(default_factory=list)
    downloads: list[str] = field(default_factory=list)
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class VectorInfo:
    """``fields`` gives each field's type, and ``bounds`` are west, south, east and north."""

    buildings: int
    crs: str | None
    bounds: tuple[float, ...] | None
    median_area_m2: float | None
    fields: dict[str, str]
    warnings: list[str]
    inputs: list[InputAccount]


@dataclass(frozen=True, kw_only=True)
class Training:
    """``improved`` is false if the starting model was kept, with its pixel size and thresholds.

    ``before`` and ``after`` hold each held-out site's pixel scores, its ``instance_f1``, and the
    numbers of buildings ``found`` and ``labelled``. Dots give no pixel scores. ``after`` is of the
    model that was written. ``gain`` is the instance F1 that the tuned model added, and it was kept
    if that is above ``noise``. ``pixel_size_m`` is set if the labels led to another pixel size than
    the usual one, and ``thresholds`` holds those that they changed.
    """

    output: Path
    curves: list[Path]
    architecture: str
    steps: int
    minutes: float
    before: Scores | None
    after: Scores
    improved: bool
    resumed: bool
    gain: float | None = None
    noise: float | None = None
    pixel_size_m: float | None = None
    thresholds: dict[str, float] = field(default_factory=dict)
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    name: str
    default: bool
    architecture: str
    description: str
    bands: list[str]
    pixel_size_m: float
    parameters: int
    gmac: float
    megabytes: float
    scores: Scores
    training: dict[str, Any]
    pixel_range_m: tuple[float, float] | None = None
    thresholds: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    models: list[ModelInfo]
    architectures: list[str]


@dataclass(frozen=True, kw_only=True)
class Written:
    output: Path
    megabytes: float
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Plugin:
    """Where the plugin now is, for each major version of QGIS, and the command that it runs."""

    folders: list[Path]
    command: list[str]


@dataclass(frozen=True, kw_only=True)
class Demo:
    """``drawn`` says that the scene is a drawing, not a photograph."""

    scene: str
    drawn: bool
    overlay: Path
    prediction: Prediction

    def to_geodataframe(self) -> "GeoDataFrame":
        """The buildings that were found."""
        return self.prediction.to_geodataframe()


@dataclass(frozen=True)
class PixelScores:
    iou: float
    precision: float
    recall: float
    f1: float
    miou: float
    accuracy: float
    kappa: float
    boundary_iou: float


@dataclass(frozen=True)
class MatchScores:
    tp: int
    fp: int
    fn: int
    precision: float
    recall: float
    f1: float


@dataclass(frozen=True)
class InstanceScores(MatchScores):
    """``polis_m`` and ``n_ratio`` are means over the matched pairs, and None without any."""

    polis_m: float | None
    n_ratio: float | None
    by_size: dict[str, MatchScores]


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    pixels: PixelScores
    instances: InstanceScores | None
    files: int
    matches: Path | None
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)

    def to_geodataframe(self) -> "GeoDataFrame":
        """Each building as matched, missed or false, read from ``matches``."""
        return read_frame(self.matches, MATCHES_LAYER)
