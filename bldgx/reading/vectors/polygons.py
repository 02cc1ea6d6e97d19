"""Polygons from any vector file: read, repaired, and placed where their CRS is missing or wrong."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow
import shapely

from bldgx.core.account import InputAccount, listed_counts
from bldgx.core.arrays import Array
from bldgx.core.buildings import LAYER
from bldgx.core.locations import VECTOR_SUFFIXES, VectorSource, files_in, is_location
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Window, from_object, rows_where
from bldgx.reading.vectors.files import from_file, is_folder_of_files
from bldgx.reading.vectors.fingerprints import KEY_FIELD, Fingerprint, fingerprint, keys_of

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_LINEAR = (
    shapely.GeometryType.LINESTRING,
    shapely.GeometryType.LINEARRING,
    shapely.GeometryType.MULTILINESTRING,
)
# A building may be cut in two by the edge of a map sheet; more parts are several buildings.
_MOST_PARTS = 2
_PART_SUFFIXES = VECTOR_SUFFIXES | {".gz", ".csv", ".osm", ".pbf", ".dxf", ".tab"}
_BY_WHERE = "by the filter"
# The user asked for these to be left out, or the file itself does, so they need no warning.
_INTENDED = (_BY_WHERE, "deleted in the editor", "other city objects")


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
    fingerprint: Fingerprint | None = None

    @classmethod
    def gathered(cls, name: str, layer: Layer, batches: Iterable[FeatureBatch]) -> "Polygons":
        """All the batches of a layer in memory, as they would be read back from its file."""
        parts = [FeatureBatch(np.empty(0, object), layer.schema.empty_table()), *batches]
        geometries = shapely.orient_polygons(np.concatenate([part.geometries for part in parts]))
        attributes = pyarrow.concat_tables(part.attributes for part in parts)
        return cls(name, repair(geometries), layer.crs, attributes)

    def take(self, rows: Array) -> "Polygons":
        """The features that a boolean mask or a list of row numbers picks."""
        attributes = self.attributes
        if attributes.num_columns:
            attributes = attributes.take(np.arange(len(self.geometries))[rows])
        return replace(self, geometries=self.geometries[rows], attributes=attributes)

    def without(self, rows: Array, reason: str) -> "Polygons":
        """These polygons less those that a boolean mask picks, which are counted as skipped."""
        if not rows.any():
            return self
        skipped = Counter(self.skipped) + Counter({reason: int(rows.sum())})
        return replace(self.take(~rows), skipped=dict(skipped))

    def account(self, role: str) -> InputAccount:
        return InputAccount(
            role=role, name=self.name, kind="polygons", layer=self.layer,
            features=len(self.geometries), skipped=dict(self.skipped),
        )  # fmt: skip

    def warn(self, warning: str) -> "Polygons":
        return replace(self, warnings=(*self.warnings, f"{self.name}: {warning}"))


def read_polygons(
    source: VectorSource | Polygons,
    selection: Selection | None = None,
    window: Window | None = None,
    *,
    separate: bool = True,
    keyed: bool = False,
) -> Polygons:
    """Reads a layer, or its part in ``window``, into memory. A folder's files are one layer.

    With ``keyed``, the result has a fingerprint, and each feature's key in ``KEY_FIELD``.
    """
    if isinstance(source, Polygons):
        return source
    selection = selection or Selection()
    if not is_location(source):
        name, features = f"the {type(source).__name__}", from_object(source)
    elif is_folder_of_files(path := Path(source)):
        parts = [read_polygons(own, selection, window) for own in _parts_in(path, selection)]
        whole = merged(str(path), parts)
        names = {own for part in parts for own in part.attributes.column_names}
        if lost := sorted(names - {*whole.attributes.column_names, "fid"}):
            return whole.warn(
                f"the fields {', '.join(lost)} are left out, since not all its files have them "
                "with the same name and type."
            )
        return whole
    else:
        name, features = str(path), from_file(path, selection, window)
    remarks = tuple(f"{name}: {warning}" for warning in features.warnings)
    polygons = Polygons(name, *features[:3], remarks, features.layer, features.skipped)
    if selection.where is not None:
        selection.applied.add("where")
        kept = rows_where(name, polygons.geometries, polygons.attributes, selection.where)
        polygons = polygons.without(~kept, _BY_WHERE)
        if len(kept) and not kept.any():
            polygons = polygons.warn("--where leaves none of its features.")
    if keyed:
        keys, bounds = keys_of(polygons.geometries), shapely.bounds(polygons.geometries)
        own = fingerprint(keys, bounds, window(features.crs) if window else None)
        table = polygons.attributes
        columns = dict(zip(table.column_names, table.columns, strict=True)) | {KEY_FIELD: keys}
        polygons = replace(polygons, attributes=pyarrow.table(columns), fingerprint=own)
    geometries, filled = fill_closed_lines(polygons.geometries)
    if filled:
        polygons = replace(polygons, geometries=geometries)
        polygons = polygons.warn(f"took {filled} closed lines as outlines.")
    polygons, counts = _only_polygons(polygons)
    polygons = replace(polygons, crs=usable_crs(polygons.geometries, polygons.crs))
    return separated(polygons, counts) if separate else polygons


def vector_files_in(folder: Path) -> list[Path]:
    """The files in a folder and its subfolders whose names say that they hold features."""
    files = files_in(folder, _PART_SUFFIXES, deep=True)
    return [file for file in files if not file.name.endswith((".bldgx.json", ".tar.gz", ".tif.gz"))]


def _parts_in(folder: Path, selection: Selection) -> list[Path]:
    """All the vector files in a folder, or those whose name is the layer that was asked for."""
    if not (files := vector_files_in(folder)):
        raise InputError(f"{folder} holds no vector file; name a file of polygons.")
    return [
        file for file in files if file.stem.lower() == (selection.layer or LAYER).lower()
    ] or files


def merged(name: str, layers: Sequence[Polygons]) -> Polygons:
    """Several layers as one, in the CRS of the first, with the fields that they all agree on."""
    crs = layers[0].crs
    shapes = [crs_tools.reproject(own.geometries, own.crs, crs) for own in layers]
    tables = [own.attributes for own in layers if len(own.geometries)] or [layers[0].attributes]
    shared = [f.name for f in tables[0].schema if all(f in list(own.schema) for own in tables)]
    # Each file numbers its own features, so those numbers mean nothing together.
    shared = [own for own in shared if own != "fid" or len(layers) == 1]
    return Polygons(
        name,
        np.concatenate(shapes),
        crs,
        pyarrow.concat_tables(table.select(shared) for table in tables),
        sum((own.warnings for own in layers), ()),
        skipped=dict(sum((Counter(own.skipped) for own in layers), Counter())),
    )


def _only_polygons(polygons: Polygons) -> tuple[Polygons, Array]:
    """The repaired polygons, and the number of separate parts that each was stored with."""
    stored, repaired = polygons.geometries, repair(polygons.geometries)
    # The parts of a 3D model are its faces, and a collection may hold the point of a label.
    is_flat = ~shapely.has_z(stored) & np.isin(shapely.get_type_id(stored), _POLYGONAL)
    counts = shapely.get_num_geometries(np.where(is_flat, stored, repaired))
    unusable = shapely.is_missing(repaired) | shapely.is_empty(repaired)
    dimensions = np.where(shapely.is_empty(stored), -1, shapely.get_dimensions(stored))
    if len(stored) and unusable.all() and (dimensions >= 0).any():
        raise InputError(
            f"{polygons.name} holds points or open lines, but no polygon; give outlines."
        )
    skipped = Counter(polygons.skipped)
    reasons = "without a geometry", "points", "open lines", "without an area"
    skipped.update(reasons[dimension + 1] for dimension in dimensions[unusable].tolist())
    polygons = replace(polygons, geometries=repaired, skipped=dict(skipped))
    polygons = polygons.take(~unusable) if unusable.any() else polygons
    if lost := {reason: count for reason, count in skipped.items() if reason not in _INTENDED}:
        total = sum(lost.values())
        polygons = polygons.warn(
            f"skipped {total:,} features that are not polygons, which is "
            f"{total / (total + len(polygons.geometries)):.0%} of them: {listed_counts(lost)}."
        )
    return polygons, counts[~unusable]


def fill_closed_lines(geometries: Array) -> tuple[Array, int]:
    """Turn closed lines, which drawing programs store, into polygons. Also return their number."""
    geometries, filled = geometries.copy(), 0
    for index in np.flatnonzero(np.isin(shapely.get_type_id(geometries), _LINEAR)):
        if not (area := shapely.build_area(shapely.force_2d(geometries[index]))).is_empty:
            geometries[index], filled = area, filled + 1
    return geometries, filled


def hull_of(polygons: Polygons) -> Polygons | None:
    """The area that they span, if any."""
    # A collection copies its members, so a large layer is taken in parts.
    parts = np.array_split(polygons.geometries, len(polygons.geometries) // 20_000 + 1)
    hulls = [shapely.GeometryCollection(list(part)).convex_hull for part in parts]
    hull = shapely.GeometryCollection(hulls).convex_hull
    return None if hull.is_empty else Polygons(polygons.name, np.array([hull]), polygons.crs)


def separated(polygons: Polygons, parts: Array | None = None) -> Polygons:
    """Features that were dissolved from many buildings become those buildings again.

    ``parts`` is how many each had before it was repaired.
    """
    parts = shapely.get_num_geometries(polygons.geometries) if parts is None else parts
    dissolved = parts > (1 if (parts > 1).all() else _MOST_PARTS)
    if not dissolved.any():
        return polygons
    counts = np.where(dissolved, shapely.get_num_geometries(polygons.geometries), 1)
    separate = polygons.take(np.arange(len(counts)).repeat(counts))
    separate.geometries[dissolved.repeat(counts)] = shapely.get_parts(
        polygons.geometries[dissolved]
    )
    return separate.warn(f"took each part of {dissolved.sum()} multipolygons as a building.")


def repair(geometries: Array) -> Array:
    """The valid polygonal part of each geometry, or None."""
    geometries, has_more = geometries.copy(), shapely.get_coordinate_dimension(geometries) > 2
    geometries[has_more] = shapely.force_2d(geometries[has_more])
    with np.errstate(invalid="ignore"):
        sound = np.isin(shapely.get_type_id(geometries), _POLYGONAL) & shapely.is_valid(geometries)
    for index in np.flatnonzero(~sound & ~shapely.is_missing(geometries)):
        geometry, geometries[index] = geometries[index], None
        if np.isfinite(shapely.get_coordinates(geometry)).all():
            valid = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
            parts = shapely.get_parts(shapely.get_parts(valid))
            geometries[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return geometries


def usable_crs(geometries: Array, crs: str | None) -> str | None:
    """Return the CRS, or None if it is a placeholder or the coordinates cannot be in it."""
    if crs is None or crs_tools.is_placeholder(crs):
        return None
    return None if _off_globe(geometries, crs) else crs


def _off_globe(geometries: Array, crs: str) -> bool:
    """GeoJSON without a CRS is declared WGS 84 even when it holds metres or pixels."""
    if not len(geometries) or not crs_tools.parse(crs).is_geographic:
        return False
    west, south, east, north = shapely.total_bounds(geometries)
    return bool(max(abs(south), abs(north)) > 100 or max(abs(west), abs(east)) > 400)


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
        guesses = [replace(own, crs=crs_tools.WGS84).warn(warning) for own in (polygons, swapped)]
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
