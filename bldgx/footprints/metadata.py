"""What an output says of the run that made it."""

import json
from dataclasses import asdict
from typing import NamedTuple, get_args

from bldgx.core.records import from_mapping
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.networks.card import Calibration, Thresholds
from bldgx.reading.rasters.raster import Raster
from bldgx.settings import Outline

_LAYER_FORMAT = 1
PROBABILITY_FORMAT = 2


class StoredSettings(NamedTuple):
    thresholds: Thresholds
    ground_scale: float
    calibration: Calibration | None
    outline: Outline


def describe_run(
    vectorizer: Vectorizer, settings: dict[str, object], **more: str
) -> dict[str, str]:
    """The metadata of an output."""
    outlining = {
        "outline": vectorizer.kind,
        "thresholds": asdict(vectorizer.thresholds),
        "quality": vectorizer.calibration,
    }
    if (guide := vectorizer.guide) is not None:
        settings = {**settings, "guide": {"kind": guide.kind, "digest": guide.digest()}}
    return describe_layer(settings=json.dumps({**outlining, **settings}), **more)


def describe_layer(**more: str) -> dict[str, str]:
    entries = {"format": str(_LAYER_FORMAT), "version": __version__, **more}
    return {f"bldgx_{key}": value for key, value in entries.items()}


def stored_settings(raster: Raster) -> StoredSettings | None:
    """Those with which ``predict`` wrote the raster, if it did."""
    if "bldgx_format" not in raster.tags:
        return None
    try:
        if int(raster.tags["bldgx_format"]) > PROBABILITY_FORMAT:
            raise InputError(f"{raster.name} was written by a newer bldgx; upgrade bldgx.")
        settings = json.loads(raster.tags["bldgx_settings"])
        # Format 1 has the gap beside the thresholds, or has none.
        levels = {"gap": settings.get("gap", 0), **settings["thresholds"]}
        thresholds = from_mapping(Thresholds, levels)
        # Every model was of the first kind before this key was stored.
        calibration = settings.get("quality", "edge")
        known = calibration if calibration in get_args(Calibration) else None
        if (outline := settings.get("outline", "regular")) not in get_args(Outline):
            raise ValueError(f"There is no outline {outline!r}.")
        return StoredSettings(thresholds, float(settings["ground_scale"]), known, outline)
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"The bldgx tags of {raster.name} are damaged; remove them.") from error
