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
# The least, the best and the greatest wavelength for each band, in nanometres.
_LIGHT = {
    "red": (600, 660, 700),
    "green": (510, 555, 590),
    "blue": (440, 480, 509),
    "nir": (750, 840, 1000),
}
# With more bands than this, the first three are seldom red, green and blue.
_MOST_UNNAMED = 8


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
    named, warning = _named_colours(raster.descriptions), None
    # GDAL tags any three bytes as red, green and blue unasked, so those tags come last.
    named = named or _measured_colours(raster, usable)
    if named is None:
        _refuse_other_bands(raster, usable)
        named = _named_colours(raster.colours)
    if named is None:
        if len(usable) > _MOST_UNNAMED:
            raise InputError(
                f"{raster.name} does not name its {len(usable)} bands; say which are red, green "
                "and blue with --bands."
            )
        named = (5, 3, 2) if len(usable) == 8 else (1, 2, 3)
        if len(usable) > 3:
            listed = ",".join(map(str, named))
            warning = f"does not name its bands: {listed} are taken as red, green, blue (--bands)"
    spare = [band for band in usable if band not in named]
    labels = {band: f"{raster.colours[band - 1]} {raster.descriptions[band - 1]}" for band in spare}
    nir = [band for band in spare if _NEAR_INFRARED.search(labels[band])]
    nir = nir or _nearest_first(raster, spare, "nir") or (spare if len(spare) == 1 else [])
    return BandChoice(named, nir[0] if nir else None, alpha, warning)


def _refuse_other_bands(raster: Raster, usable: list[int]) -> None:
    """Refuses a raster that names all of its bands, and lacks one of the three colours."""
    labels = [raster.descriptions[band - 1] for band in usable]
    named = [set(re.findall("[a-z]+", label)) for label in labels]
    lacking = [colour for colour in _COLOURS if not any(_means(words, colour) for words in named)]
    if all(labels) and 0 < len(lacking) < 3 and any(set(_COLOURS) & words for words in named):
        raise InputError(
            f"{raster.name} has no {' and no '.join(lacking)} band, only {', '.join(labels)}; use "
            "a colour image, or choose stand-ins with --bands, such as green for blue."
        )


def _named_colours(labels: tuple[str, ...]) -> tuple[int, ...] | None:
    words = [set(re.findall("[a-z]+", label)) for label in labels]
    found = [
        next((band for band, named in enumerate(words, 1) if _means(named, colour)), 0)
        for colour in _COLOURS
    ]
    return tuple(found) if all(found) and len(set(found)) == 3 else None


def _measured_colours(raster: Raster, usable: list[int]) -> tuple[int, ...] | None:
    """The bands whose wavelengths are nearest to red, green and blue, if the raster gives them."""
    found = {colour: _nearest_first(raster, usable, colour) for colour in _COLOURS}
    lacking = [colour for colour, bands in found.items() if not bands]
    if lacking and all(raster.wavelengths[band - 1] for band in usable):
        raise InputError(
            f"By its wavelengths, {raster.name} has no {' and no '.join(lacking)} band; use a "
            "colour image, or choose stand-ins with --bands, such as green for blue."
        )
    return None if lacking else tuple(bands[0] for bands in found.values())


def _nearest_first(raster: Raster, bands: list[int], light: str) -> list[int]:
    least, best, greatest = _LIGHT[light]
    lengths = {band: raster.wavelengths[band - 1] or 0 for band in bands}
    fitting = (band for band in bands if least <= lengths[band] <= greatest)
    return sorted(fitting, key=lambda band: abs(lengths[band] - best))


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
