"""Which bands of a raster are red, green, blue, near-infrared and alpha."""

import re
from dataclasses import dataclass

import numpy as np

from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster

_COLOURS = ("red", "green", "blue")
_NEAR_INFRARED = re.compile(r"\bnir|near.?(infra|ir)")


@dataclass(frozen=True)
class BandChoice:
    """Band numbers from 1. ``warning`` says what had to be guessed."""

    rgb: tuple[int, ...]
    nir: int | None = None
    alpha: int | None = None
    warning: str | None = None


def choose_bands(raster: Raster, mosaic: Mosaic, asked: tuple[int, ...] | None) -> BandChoice:
    """Chooses for all the sheets of a mosaic, which have the same bands as ``raster``."""
    alpha = _find_alpha(raster, mosaic)
    if asked is not None:
        if max(asked) > raster.count:
            raise InputError(
                f"--bands asks for band {max(asked)}, but {raster.name} has {raster.count}."
            )
        rgb = asked * 3 if len(asked) == 1 else asked[:3]
        return BandChoice(
            rgb, asked[3] if len(asked) == 4 else None, None if alpha in asked else alpha
        )
    usable = [band for band in range(1, raster.count + 1) if band != alpha]
    if raster.palette is not None:
        return BandChoice((1, 1, 1), alpha=alpha)
    if len(usable) < 3:
        return BandChoice((1, 1, 1), None, alpha, "is read as grey, on which models do less well")
    _refuse_other_bands(raster, usable)
    named, warning = _named_colours(raster), None
    if named is None:
        named = (5, 3, 2) if len(usable) == 8 else (1, 2, 3)
        if len(usable) > 3:
            listed = ",".join(map(str, named))
            warning = f"does not name its bands: {listed} are taken as red, green, blue (--bands)"
    spare = [band for band in usable if band not in named]
    labels = {band: f"{raster.colours[band - 1]} {raster.descriptions[band - 1]}" for band in spare}
    nir = [band for band in spare if _NEAR_INFRARED.search(labels[band])]
    nir = nir or (spare if len(spare) == 1 else [])
    return BandChoice(named, nir[0] if nir else None, alpha, warning)


def _refuse_other_bands(raster: Raster, usable: list[int]) -> None:
    """Refuses a raster that names all of its bands, and lacks one of the three colours."""
    labels = [raster.descriptions[band - 1] for band in usable]
    words = [set(re.findall("[a-z]+", label)) for label in labels]
    lacking = [colour for colour in _COLOURS if not any(_means(own, colour) for own in words)]
    if all(labels) and 0 < len(lacking) < 3 and any(set(_COLOURS) & own for own in words):
        raise InputError(
            f"{raster.name} has no {' and no '.join(lacking)} band, only {', '.join(labels)}; use "
            "a colour image, or choose stand-ins with --bands, such as green for blue."
        )


def _named_colours(raster: Raster) -> tuple[int, ...] | None:
    # Descriptions come first: GDAL tags any three bytes as red, green and blue unasked.
    for labels in (raster.descriptions, raster.colours):
        words = [set(re.findall("[a-z]+", label)) for label in labels]
        found = [
            next((i + 1 for i, own in enumerate(words) if _means(own, colour)), 0)
            for colour in _COLOURS
        ]
        if all(found) and len(set(found)) == 3:
            return tuple(found)
    return None


def _means(words: set[str], colour: str) -> bool:
    return words == {colour[0]} or (colour in words and not words & {"edge", "infra", "coastal"})


def _find_alpha(raster: Raster, mosaic: Mosaic) -> int | None:
    """True alpha is almost all clear or opaque; near-infrared tagged as alpha is not."""
    tagged = [i + 1 for i, colour in enumerate(raster.colours) if colour == "alpha" and i]
    last = [raster.count] if raster.count in (2, 4, 5) else []
    for band in dict.fromkeys(tagged + last):

        def read(sheet: Raster, box: Box, overview: int | None, band: int = band) -> Pixels:
            return Pixels(sheet.read([band], box, overview)[0, ..., None], np.ones(box.shape, bool))

        values = np.nan_to_num(mosaic.sample(read))
        opaque = values.max()
        if opaque in (1, 255, 65535) or (opaque > 0 and band in tagged):
            two_valued = np.mean((values == 0) | (values == opaque))
            between = np.mean((values > 0) & (values < opaque)) / np.mean(values > 0)
            if two_valued > 0.8 and between < 0.2:
                return band
    return None
