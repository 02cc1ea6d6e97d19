"""A town whose western quarter has terraces, each of which was found as one building."""

import geopandas
import numpy as np
import shapely

from tests.support import CRS, ORIGIN


def placed(shapes):
    return geopandas.GeoSeries(list(shapes), crs=CRS).translate(*ORIGIN)


_random = np.random.default_rng(0)
_PLOTS = [(x, y) for x in range(2, 390, 16) for y in range(2, 390, 16) if _random.random() < 0.8]
FOUND = placed(shapely.box(x, y, x + 12, y + 10) for x, y in _PLOTS)
DOTS = placed(
    shapely.Point(x + east, y + 4) for x, y in _PLOTS for east in ((2, 6, 10) if x < 96 else (5,))
)
AREA = placed([shapely.box(0, 0, 400, 400)])
WARDS = geopandas.GeoDataFrame(
    {"code": ["a", "a", "b"], "name": ["Old town", "Süd <b>", "North"]},
    geometry=placed(
        shapely.box(*bounds) for bounds in ((0, 0, 97, 400), (97, 0, 400, 200), (97, 200, 400, 400))
    ),
)
TRUE_IN_WARDS = np.array([DOTS.intersects(ward).sum() for ward in WARDS.geometry])
