"""Polygons in memory: repaired, and placed where their CRS is missing or wrong."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.columns import stacked, taken

POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_LINEAR = (
    shapely.GeometryType.LINESTRING,
    shapely.GeometryType.LINEARRING,
    shapely.GeometryType.MULTILINESTRING,
)


@dataclass(frozen=True)
class Polygons:
    """One valid 2-D polygon or multipolygon for each building, with its attributes."""

    name: str
    geometries: Array
    crs: str | None
    attributes: pyarrow.Table = field(default_factory=lambda: pyarrow.table({}))
    warnings: tuple[str, ...] = ()
    layer: str | None = None
    skipped: Mapping[str, int] = field(default_factory=dict)
    metadata: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def gathered(cls, name: str, layer: Layer, batches: Iterable[FeatureBatch]) -> "Polygons":
        """All the batches of a layer in memory, as they would be read back from its file."""
        parts = [FeatureBatch(np.empty(0, object), layer.schema.empty_table()), *batches]
        geometries = shapely.orient_polygons(np.concatenate([part.geometries for part in parts]))
        attributes = pyarrow.concat_tables(part.attributes for part in parts)
        return cls(name, repair(geometries), layer.crs, attributes, metadata=layer.metadata)

    def take(self, rows: Array) -> "Polygons":
        """The features that a boolean mask or a list of row numbers picks."""
        attributes = taken(self.attributes, np.arange(len(self.geometries))[rows])
        return replace(self, geometries=self.geometries[rows], attributes=attributes)

    def without(self, rows: Array, reason: str) -> "Polygons":
        """These polygons less those that a boolean mask picks, which are counted as skipped."""
        if not rows.any():
            return self
        skipped = Counter(self.skipped) + Counter({reason: int(rows.sum())})
        return replace(self.take(~rows), skipped=dict(skipped))

    def account(self, role: str) -> InputAccount:
        return InputAccount(
            role=role,
            name=self.name,
            kind="polygons",
            layer=self.layer,
            features=len(self.geometries),
            skipped=dict(self.skipped),
        )

    def warn(self, warning: str) -> "Polygons":
        return replace(self, warnings=(*self.warnings, f"{self.name}: {warning}"))


def merged(name: str, layers: Sequence[Polygons]) -> Polygons:
    """Several layers as one, in the CRS of the first, with every field that any has."""
    crs = layers[0].crs
    shapes = [crs_tools.reproject(layer.geometries, layer.crs, crs) for layer in layers]
    return Polygons(
        name,
        np.concatenate(shapes),
        crs,
        stacked([layer.attributes for layer in layers], list(map(len, shapes))),
        sum((layer.warnings for layer in layers), ()),
        skipped=dict(sum((Counter(layer.skipped) for layer in layers), Counter())),
    )


def fill_closed_lines(geometries: Array) -> Array:
    """Turn closed lines, which drawing programs store, into polygons."""
    geometries = geometries.copy()
    for index in np.flatnonzero(np.isin(shapely.get_type_id(geometries), _LINEAR)):
        if not (area := shapely.build_area(shapely.force_2d(geometries[index]))).is_empty:
            geometries[index] = area
    return geometries


def hull_of(polygons: Polygons) -> Polygons | None:
    """The area that they span, if any."""
    # A collection copies its members, so a large layer is taken in parts.
    parts = np.array_split(polygons.geometries, len(polygons.geometries) // 20_000 + 1)
    hulls = [shapely.GeometryCollection(list(part)).convex_hull for part in parts]
    hull = shapely.GeometryCollection(hulls).convex_hull
    return None if hull.is_empty else Polygons(polygons.name, np.array([hull]), polygons.crs)


def repair(geometries: Array) -> Array:
    """The valid polygonal part of each geometry, or None."""
    geometries, has_more = geometries.copy(), shapely.get_coordinate_dimension(geometries) > 2
    geometries[has_more] = shapely.force_2d(geometries[has_more])
    with np.errstate(invalid="ignore"):
        sound = np.isin(shapely.get_type_id(geometries), POLYGONAL) & shapely.is_valid(geometries)
    for index in np.flatnonzero(~sound & ~shapely.is_missing(geometries)):
        geometry, geometries[index] = geometries[index], None
        if np.isfinite(shapely.get_coordinates(geometry)).all():
            valid = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
            parts = shapely.get_parts(shapely.get_parts(valid))
            geometries[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return geometries


def shares_within(shapes: Array, area: shapely.Geometry) -> Array:
    """Return the share of each shape that lies in the area."""
    shapely.prepare(area)
    shares = shapely.intersects(area, shapes).astype(float)
    cut = (shares > 0) & ~shapely.contains(area, shapes)
    shares[cut] = shapely.area(shapely.intersection(shapes[cut], area)) / shapely.area(shapes[cut])
    return np.asarray(shares)


def usable_crs(bounds: Array, crs: str | None) -> str | None:
    """Return the CRS, or None if it is a placeholder or features with these bounds cannot be in it.

    GeoJSON without a CRS is declared WGS 84 even when it holds metres or pixels.
    """
    if crs is None or crs_tools.is_placeholder(crs):
        return None
    is_off_globe = crs_tools.parse(crs).is_geographic and (np.abs(bounds) > (400, 100) * 2).any()
    return None if is_off_globe else crs


def meets(polygons: Polygons, other: Polygons) -> bool:
    """Return whether two layers' extents overlap. An unknown CRS is taken to be the other's."""
    if not (len(polygons.geometries) and len(other.geometries)):
        return False
    # Reproject the corners of up to 5,000 polygons, because the reprojected corners of a whole
    # layer's bounding box may no longer enclose the layer.
    sample = polygons.geometries[:: -(-len(polygons.geometries) // 5000)]
    x, y = shapely.bounds(sample)[:, [0, 1, 0, 3, 2, 1, 2, 3]].reshape(-1, 2).T
    x, y = crs_tools.convert(x, y, polygons.crs, other.crs)
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return False
    (west, south, east, north), x, y = shapely.total_bounds(other.geometries), x[finite], y[finite]
    return bool(x.min() <= east and x.max() >= west and y.min() <= north and y.max() >= south)


def place_near(polygons: Polygons, other: Polygons) -> Polygons:
    """Return ``polygons``, repaired if a common mistake keeps them from overlapping ``other``.

    The mistakes are swapped latitude and longitude, and degrees of WGS 84 with no CRS. A repair
    adds a warning to the layer.
    """
    if not len(polygons.geometries) or meets(polygons, other):
        return polygons
    swapped = replace(polygons, geometries=shapely.transform(polygons.geometries, np.fliplr))
    swapped = swapped.warn("latitude comes before longitude there, so the two were swapped.")
    guesses = [swapped] if polygons.crs and crs_tools.parse(polygons.crs).is_geographic else []
    in_degrees = np.abs(shapely.total_bounds(polygons.geometries)).max() <= 360
    if polygons.crs is None and in_degrees and crs_tools.is_on_earth(other.crs):
        warning = "no CRS is named (.prj), so its numbers are taken as degrees of WGS 84."
        guesses = [
            replace(guess, crs=crs_tools.WGS84).warn(warning) for guess in (polygons, swapped)
        ]
    return next((guess for guess in guesses if meets(guess, other)), polygons)


def place_together(first: Polygons, second: Polygons) -> tuple[Polygons, Polygons]:
    """Return both layers, each repaired by ``place_near`` to overlap the other.

    If they still lie apart and exactly one has no CRS, raise ``InputError``, because the missing
    CRS is the likely cause.
    """
    second = place_near(second, first)
    first = place_near(first, second)
    unknown = [side for side in (first, second) if side.crs is None]
    if len(unknown) == 1 and all(len(side.geometries) for side in (first, second)):
        other = second if unknown[0] is first else first
        if not meets(first, second):
            raise InputError(
                f"{unknown[0].name} has no usable CRS, and does not overlap {other.name} in the "
                "CRS of that; save it with its CRS (for a Shapefile, the .prj file)."
            )
    return first, second
