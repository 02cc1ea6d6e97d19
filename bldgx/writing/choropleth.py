"""A QGIS style that shades polygons by a number, in classes that suit the values."""

from itertools import pairwise

import numpy as np

from bldgx.core.arrays import Array

# These are from the viridis ramp, light to dark.
_COLOURS = ("253,231,37", "94,201,98", "33,145,140", "59,82,139", "68,1,84")


def choropleth(field: str, values: Array) -> str:
    """Return the style as QML, with about equally many polygons in each class."""
    quantiles = np.quantile(values, np.linspace(0, 1, len(_COLOURS) + 1)) if len(values) else [0]
    top = float(np.floor(quantiles[-1]) + 1)
    breaks = sorted(
        {0.0, top, *(min(float(f"{quantile:.2g}"), top) for quantile in quantiles[1:-1])}
    )
    ranges = "".join(
        f'<range lower="{low}" upper="{high}" symbol="{n}" label="{low:,g} to {high:,g}" '
        'render="true"/>'
        for n, (low, high) in enumerate(pairwise(breaks))
    )
    symbols = "".join(
        f'<symbol type="fill" name="{n}" alpha="0.7"><layer class="SimpleFill" enabled="1">'
        f'<Option type="Map"><Option type="QString" name="color" value="{colour},255"/>'
        '<Option type="QString" name="outline_color" value="255,255,255,255"/></Option></layer>'
        "</symbol>"
        for n, colour in enumerate(_COLOURS[: len(breaks) - 1])
    )
    return (
        '<!DOCTYPE qgis><qgis version="3.28" styleCategories="Symbology">'
        f'<renderer-v2 type="graduatedSymbol" attr="{field}" graduatedMethod="GraduatedColor">'
        f"<ranges>{ranges}</ranges><symbols>{symbols}</symbols></renderer-v2></qgis>"
    )
