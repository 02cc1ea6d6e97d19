"""What the commands return. ``--json`` prints these fields.

``inputs`` says what each input was taken for, and what of it was left out.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bldgx.core.account import InputAccount as InputAccount
from bldgx.core.buildings import CHANGES_LAYER, LAYER
from bldgx.core.frames import read_frame

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

Scores = dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Vectorized:
    """The file that was written, how many buildings it holds, and their total area."""

    output: Path
    buildings: int
    area_m2: float
    megapixels: float
    seconds: float
    warnings: list[str]
    inputs: list[InputAccount] = field(default_factory=list)

    def to_geodataframe(self) -> "GeoDataFrame":
        """The buildings, read from ``output``."""
        return read_frame(self.output, LAYER)


@dataclass(frozen=True, kw_only=True)
class Prediction(Vectorized):
    """``resumed`` is the share of the work that an earlier run had done."""

    probability: Path | None
    model: str
    device: str
    precision: str
    resumed: float
    skipped: list[str]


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
class SceneInfo:
    """``valid_share`` is estimated from samples; ``tiles`` is an upper bound.

    ``relative_cost`` is the work at ``model_pixel_size_m`` over that at the model's usual size.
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
    """``improved`` is false if the starting model validated best, and so was kept.

    ``before`` and ``after`` hold each validation site's pixel scores, its ``instance_f1``, and the
    numbers of buildings ``found`` and ``labelled``. ``pixel_size_m`` is set if the labels led to
    another pixel size than the usual one.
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
    pixel_size_m: float | None = None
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
        return read_frame(self.matches, "matches")
