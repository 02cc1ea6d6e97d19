"""Everything that decides a training run, as a TOML file holds it."""

import os
import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from bldgx.core import limits
from bldgx.core.locations import is_gdal_name
from bldgx.core.records import from_mapping
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.networks.card import Thresholds
from bldgx.reading.vectors.shapes import is_box
from bldgx.settings import check_range

FORMAT_VERSION = 2
# No network pads such crops, so two networks' features line up.
MIMIC_STRIDE = 32

_BACKSLASHES = "a backslash in double quotes starts an escape, so write paths with / instead."

WeightMap = Literal["none", "distance", "gaps", "improved"]


@dataclass(frozen=True)
class Dataset:
    """A folder or an image. ``weight`` is its share of the crops; by default, its area's.

    ``tolerance`` is how many metres its outlines may be off.
    """

    path: str
    weight: float | None = None
    labels: str | None = None
    layer: str | None = None
    aoi: str | None = None
    gsd: float | None = None
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        check_range("weight", self.weight, 1e-6)
        check_range("tolerance", self.tolerance, 0, 10)


@dataclass(frozen=True)
class Augmentation:
    """``scale`` bounds the zoom and ``colour`` is a strength; the rest are shares of the crops."""

    scale: tuple[float, float] = (0.75, 1.35)
    rotate: float = 0.6
    colour: float = 1.0
    grey: float = 0.04
    haze: float = 0.2
    blur: float = 0.3
    sharpen: float = 0.15
    noise: float = 0.15
    jpeg: float = 0.15
    bare_land: float = 0.0
    dark_roofs: float = 0.0
    terraces: float = 0.0
    roads: float = 0.0
    trees: float = 0.0
    shadows: float = 0.0
    drop_height: float = 0.4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "scale":
                check_range(f"augment.{name}", value, 0, 2 if name == "colour" else 1)
        check_range("augment.scale", self.scale[0], 0.25, self.scale[1])
        check_range("augment.scale", self.scale[1], 0.25, 4)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The manual's page on training explains each key. None takes the starting model's value."""

    format_version: int = FORMAT_VERSION
    description: str | None = None
    data: tuple[Dataset, ...] = ()
    val: tuple[Dataset, ...] = ()
    architecture: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    bands: tuple[str, ...] | None = None
    pixel_size: float | None = None
    pixel_range: tuple[float, float] | None = None
    thresholds: Thresholds | None = None
    start: str | None = None
    pretrained: bool = True
    encoder_from: str | None = None
    mimic: str | None = None
    teacher: str | None = None
    teacher_share: float = 0.5
    minutes: float | None = None
    epochs: float | None = None
    seed: int = 0
    crop: int = 224
    batch_size: int = 6
    near_buildings: float = 0.8
    hard_negatives: float = 0.0
    optimiser: Literal["adamw", "adam", "radam", "sgd"] = "adamw"
    schedule: Literal["linear", "cosine", "constant", "step", "plateau"] = "linear"
    decay: float = 0.1
    patience: int = 4
    learning_rate: float | None = None
    transformer_learning_rate: float | None = None
    reference_weight: float | None = None
    weight_decay: float = 0.02
    entropy_weight: float = 1.0
    dice_weight: float = 1.0
    edge_weight: float = 0.7
    weight_map: WeightMap = "none"
    averaging: float = 0.99
    gradient_limit: float = 2.0
    warm_up_steps: int = 60
    norm_momentum: float = 0.03
    betas: tuple[float, float] | None = None
    freeze: bool = False
    tune_thresholds: bool | None = None
    settling: float | None = None
    settling_crop: int | None = None
    validations: int = 6
    validation_tiles: int = 24
    weight_levels: int | None = None
    cache_mb: int = 1024
    augment: Augmentation = Augmentation()

    def __post_init__(self) -> None:
        if self.minutes is not None and self.epochs is not None:
            raise InputError("minutes contradicts epochs; give one budget.")
        if self.start is not None and self.encoder_from is not None:
            raise InputError("encoder_from contradicts --from or start; leave one out.")
        if self.mimic is not None and any(
            side % MIMIC_STRIDE for side in (self.crop, self.settling_crop or 0)
        ):
            raise InputError(f"With mimic, make each crop a multiple of {MIMIC_STRIDE}.")
        if not (self.entropy_weight or self.dice_weight):
            raise InputError("entropy_weight and dice_weight are both 0; raise one.")
        bounds: dict[str, tuple[float, ...]] = {
            "minutes": (0.01,),
            "epochs": (0.001,),
            "seed": (0, 2**32 - 1),
            "crop": limits.TILE,
            "settling_crop": limits.TILE,
            "batch_size": (2, limits.BATCH),
            "pixel_size": limits.MODEL_PIXEL_SIZE,
            "validations": (1, 10000),
            "validation_tiles": (1,),
            "weight_levels": (7, 127),
            "patience": (1,),
            "hard_negatives": (0, 1),
            "gradient_limit": (0,),
            "warm_up_steps": (0,),
            "norm_momentum": (1e-4, 1),
            "cache_mb": (16,),
            "reference_weight": (1e-3,),
            "averaging": (0, 0.99999),
            **dict.fromkeys(("teacher_share", "near_buildings", "settling", "decay"), (0, 1)),
            **dict.fromkeys(("learning_rate", "transformer_learning_rate"), (0, 10)),
            **dict.fromkeys(("weight_decay", "entropy_weight", "dice_weight", "edge_weight"), (0,)),
        }
        for name, bound in bounds.items():
            check_range(name, getattr(self, name), *bound)
        for beta in self.betas or ():
            check_range("betas", beta, 0, 0.99999)

    @property
    def source_models(self) -> dict[str, str]:
        """The models that the run learns from besides its start, by the key that names each."""
        named = {"encoder_from": self.encoder_from, "mimic": self.mimic, "teacher": self.teacher}
        return {key: name for key, name in named.items() if name}

    @property
    def tunes_thresholds(self) -> bool:
        """Unless the recipe says, a run that fine-tunes does, and one that names them does not."""
        usual = self.start is not None and self.thresholds is None
        return usual if self.tune_thresholds is None else self.tune_thresholds

    def rate(self, key: str) -> float:
        """A trained start gets small steps, or a few images make it forget what it knew."""
        usual = {"learning_rate": (1.5e-3, 1e-4), "transformer_learning_rate": (6e-5, 1e-5)}[key]
        rate: float | None = getattr(self, key)
        return usual[self.start is not None] if rate is None else rate


def read_recipe(path: Path) -> Recipe:
    """Paths in the file are relative to its folder, or start with a ``${VARIABLE}``."""
    text = read_text(path)
    try:
        mapping = tomllib.loads(text)
        version = mapping.get("format_version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"its format, {version}, is newer than this bldgx; upgrade bldgx.")
        recipe = from_mapping(Recipe, mapping)
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        has_backslash = line and "\\" in "".join(text.split("\n")[int(line[1]) - 1 :][:1])
        mend = _BACKSLASHES if has_backslash else "correct that line."
        raise InputError(f"{path} is not TOML: {error}; {mend}") from error
    except InputError as error:
        raise InputError(f"In {path}: {error}") from error

    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"{path} names {match[0]}; set that environment variable.")
        return os.path.abspath(os.environ[match[1]])

    def beside(name: str | None) -> str | None:
        if name and recipe.format_version > 1:
            name = re.sub(r"^\$\{(\w+)\}", variable, name)
        if not name or is_gdal_name(name) or is_box(name):
            return name
        if not name.isprintable():
            raise InputError(f"In {path}, {name!r} is not the path that was meant; {_BACKSLASHES}")
        return str(path.parent / Path(name.replace("\\", "/")).expanduser())

    def model(name: str | None) -> str | None:
        return beside(name) if name and Path(name).suffix else name

    def anchored(datasets: tuple[Dataset, ...]) -> tuple[Dataset, ...]:
        return tuple(
            replace(d, path=beside(d.path) or ".", labels=beside(d.labels), aoi=beside(d.aoi))
            for d in datasets
        )

    return replace(
        recipe,
        data=anchored(recipe.data),
        val=anchored(recipe.val),
        start=model(recipe.start),
        encoder_from=model(recipe.encoder_from),
        mimic=model(recipe.mimic),
        teacher=model(recipe.teacher),
    )
