"""Everything that decides a training run, as a TOML file holds it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from bldgx.core import limits
from bldgx.core.locations import Location, is_gdal_name, is_location
from bldgx.core.records import BACKSLASHES, from_mapping, read_toml
from bldgx.errors import InputError
from bldgx.networks.card import Thresholds
from bldgx.reading.vectors.shapes import is_box
from bldgx.settings import check_range

FORMAT_VERSION = 3
# No network pads such crops, so two networks' features line up.
MIMIC_STRIDE = 32

WeightMap = Literal["none", "distance", "gaps", "improved"]
_USUAL_MINUTES = 10.0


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
    where: str | None = None
    mask_value: int | tuple[int, ...] | None = None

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
    pools: float = 0.0
    drop_height: float = 0.4
    synthetic_heights: float = 0.0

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
    gap_weight: float = 1.0
    consistency: float = 0.0
    averaging: float = 0.99
    gradient_limit: float = 2.0
    warm_up_steps: int = 60
    norm_momentum: float = 0.03
    betas: tuple[float, float] | None = None
    freeze: bool = False
    decoder_share: float | None = None
    tune_thresholds: bool | None = None
    settling: float | None = None
    settling_crop: int | None = None
    validations: int = 6
    validation_tiles: int = 24
    weight_levels: int | None = None
    cache_mb: int = 1024
    workers: int | None = None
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
            "minutes": (0,),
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
            "decoder_share": (0, 1),
            "gap_weight": (0,),
            "consistency": (0,),
            "gradient_limit": (0,),
            "warm_up_steps": (0,),
            "norm_momentum": (1e-4, 1),
            "cache_mb": (16,),
            "workers": (0, 256),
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

    @property
    def tunes_pixel_size(self) -> bool:
        """A run that tunes thresholds also does this, unless the recipe names a size or a range."""
        is_named = self.pixel_size or self.pixel_range or self.source_models
        return self.tunes_thresholds and self.start is not None and not is_named

    def rate(self, key: str) -> float:
        """A trained start gets small steps, or a few images make it forget what it knew."""
        usual = {"learning_rate": (1.5e-3, 1e-4), "transformer_learning_rate": (6e-5, 1e-5)}[key]
        rate: float | None = getattr(self, key)
        return usual[self.start is not None] if rate is None else rate


def read_recipe(path: Path) -> Recipe:
    """Reads a recipe, laid over the one that its key ``extends`` names."""
    return _parsed(_read_keys(path, ()), path)


def _read_keys(path: Path, extending: tuple[Path, ...]) -> dict[str, Any]:
    """A file's keys over those that it extends, each path resolved from the file that names it."""
    if path.resolve() in extending:
        raise InputError(f"{path} extends itself, directly or through others; remove one extends.")
    stated = read_toml(path, FORMAT_VERSION)
    base = stated.pop("extends", None)
    if not isinstance(base, str | None):
        raise InputError(f"In {path}: extends must be the path of one recipe.")
    # Checks the types of the values, and names this file if one is wrong.
    alone = _parsed({k: v for k, v in stated.items() if k != "thresholds"}, path)
    resolve = partial(_resolved, path, alone.format_version)
    for dataset in (*stated.get("data", ()), *stated.get("val", ())):
        dataset["path"] = dataset["path"] or "."
        dataset |= {k: resolve(dataset[k]) for k in ("path", "labels", "aoi") if k in dataset}
    for key in ("start", "encoder_from", "mimic", "teacher"):
        if Path(stated.get(key, "")).suffix:
            stated[key] = resolve(stated[key])
    if base is None:
        return stated
    inherited = _read_keys(Path(resolve(base)), (*extending, path.resolve()))
    for rivals in (("minutes", "epochs"), ("start", "encoder_from")):
        if stated.keys() & rivals:
            inherited = {key: value for key, value in inherited.items() if key not in rivals}
    tables = {
        k: inherited[k] | stated[k]
        for k in stated
        if type(stated[k]) is type(inherited.get(k)) is dict
    }
    return inherited | stated | tables


def _parsed(keys: dict[str, Any], path: Path) -> Recipe:
    try:
        return from_mapping(Recipe, keys)
    except InputError as error:
        raise InputError(f"In {path}: {error.message}") from error


def _resolved(recipe: Path, version: int, name: str) -> str:
    """A path in a recipe is relative to the recipe's folder, or starts with a ``${VARIABLE}``."""

    def variable(match: re.Match[str]) -> str:
        if not os.environ.get(match[1]):
            raise InputError(f"{recipe} names {match[0]}; set that environment variable.")
        return os.path.abspath(os.environ[match[1]])

    if version > 1:
        name = re.sub(r"^\$\{(\w+)\}", variable, name)
    if not name or is_gdal_name(name) or is_box(name):
        return name
    if not name.isprintable():
        raise InputError(f"In {recipe}, {name!r} is not the path that was meant; {BACKSLASHES}")
    return str(recipe.parent / Path(name.replace("\\", "/")).expanduser())


def make_recipe(
    path: Location | None,
    data: Sequence[Location],
    val: Sequence[Location],
    labelling: dict[str, Any],
    options: dict[str, Any],
) -> Recipe:
    """``labelling`` holds keys of each dataset; ``options`` are recipe keys, None where unset."""
    recipe = Recipe() if path is None else read_recipe(Path(path))
    options = {key: value for key, value in options.items() if value is not None}
    if "minutes" in options and "epochs" in options:
        raise InputError("--minutes contradicts --epochs; give one budget.")
    if "minutes" in options or "epochs" in options:
        options = {"minutes": None, "epochs": None, **options}
    elif recipe.minutes is None and recipe.epochs is None:
        options["minutes"] = _USUAL_MINUTES
    given: dict[str, Any] = {
        k: os.fspath(v) if is_location(v) else v for k, v in labelling.items() if v is not None
    }
    training = [Dataset(os.fspath(place)) for place in data] or recipe.data
    if not training:
        raise InputError("No training data was given; name a folder, or an image and --labels.")
    # A validation image shares the labels, but not the area: that marks the training part.
    shared = {key: value for key, value in given.items() if key != "aoi"}
    validation = [
        Dataset(os.fspath(place), **(shared | {"labels": None} if os.path.isdir(place) else shared))
        for place in val
    ]
    recipe = replace(
        recipe,
        data=tuple(replace(dataset, **given) for dataset in training),
        val=tuple(validation) or recipe.val,
        **options,
    )
    if recipe.minutes == 0 and not (recipe.start and recipe.tunes_thresholds):
        raise InputError(
            "--minutes 0 only chooses the pixel size and the thresholds of a trained model; "
            "name one with --from and leave its thresholds free, or give more minutes."
        )
    return recipe
