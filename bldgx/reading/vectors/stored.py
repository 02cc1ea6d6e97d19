"""A layer as it is stored, and which of its features are buildings.

Geometries are WKB, and are parsed a chunk at a time, so a million features take little memory.
"""

import operator
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import pyarrow
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import taken
from bldgx.reading.vectors.features import BATCH, Bounds, Features
from bldgx.reading.vectors.fingerprints import keys_of
from bldgx.reading.vectors.polygons import POLYGONAL, Polygons, fill_closed_lines, repair

_SAMPLE = 2000
# A building may be cut in two by the edge of a map sheet; more parts are several buildings.
_MOST_PARTS = 2


class Role(IntEnum):
    """What a feature is taken for. The names, in lower case, are the words of the account."""

    BUILDING = 0
    BY_THE_FILTER = 1
    WITHOUT_A_GEOMETRY = 2
    POINTS = 3
    OPEN_LINES = 4
    WITHOUT_AN_AREA = 5
    NOT_STANDING = 6
    REPEATS = 7
    DISTRICTS = 8
    POLYGONS = 9


@dataclass(frozen=True)
class StoredLayer:
    """Every feature of a layer, in the file's order. Each array has a row for each.

    Attributes:
        features: The features exactly as they were read.
        outlines: A valid 2-D polygon or multipolygon as WKB, or None if the feature has no area.
        areas: Its area, in the units of the CRS.
        parts: The number of separate polygons that it was stored with.
        hashes: A hash of its stored vertices.
        roles: Its ``Role``.
        is_former: Whether it is known not to stand, even if ``--where`` leaves it out.
        originals: For the row of each repeat, that of the building which it repeats.
        holds_points: Whether its points stand for the buildings, in place of its polygons.
        doubts: Why it is unclear which features are buildings, with the remedy.
    """

    name: str
    features: Features
    crs: str | None
    outlines: Array
    bounds: Array
    areas: Array
    parts: Array
    hashes: Array
    roles: Array
    is_former: Array
    warnings: tuple[str, ...]
    originals: Mapping[int, int] = field(default_factory=dict)
    holds_points: bool = False
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, features: Features) -> "StoredLayer":
        chunks = np.array_split(features.wkb, len(features.wkb) // BATCH + 1)
        *arrays, is_line = map(np.concatenate, zip(*map(_examined, chunks), strict=True))
        outlines, bounds, areas, parts, hashes, roles = arrays
        remarks = [*features.warnings]
        remarks += [f"took {is_line.sum()} closed lines as outlines."] * bool(is_line.any())
        warnings = tuple(f"{name}: {remark}" for remark in remarks)
        bounds = np.asfortranarray(bounds)
        is_former = np.zeros(len(roles), bool)
        measures = outlines, bounds, areas, parts, hashes
        return cls(name, features, features.crs, *measures, roles, is_former, warnings)

    def __len__(self) -> int:
        return len(self.outlines)

    @property
    def attributes(self) -> pyarrow.Table:
        return self.features.attributes

    @property
    def metadata(self) -> Mapping[str, str]:
        return self.features.metadata

    @cached_property
    def is_building(self) -> Array:
        return np.asarray(self.roles == Role.BUILDING)

    @property
    def chosen(self) -> Array:
        """Whether ``--where`` takes each feature."""
        return np.asarray(self.roles != Role.BY_THE_FILTER)

    @cached_property
    def counts(self) -> Array:
        """The number of buildings in each feature, which may be dissolved from many."""
        is_all_multipart = (self.parts[self.is_building] > 1).all()
        is_dissolved = self.parts > (1 if is_all_multipart else _MOST_PARTS)
        return np.asarray(np.where(is_dissolved, self.parts, 1) * self.is_building)

    def with_role(self, rows: Array, role: Role) -> "StoredLayer":
        roles = self.roles.copy()
        roles[rows] = role
        return replace(self, roles=roles)

    def as_points(self) -> "StoredLayer":
        layer = self.with_role(self.is_building, Role.POLYGONS)
        return replace(layer.with_role(self.roles == Role.POINTS, Role.BUILDING), holds_points=True)

    def warn(self, warning: str) -> "StoredLayer":
        return replace(self, warnings=(*self.warnings, f"{self.name}: {warning}"))

    def doubt(self, doubt: str) -> "StoredLayer":
        return replace(self, doubts=(*self.doubts, f"{self.name}: {doubt}"))

    def check_text(self) -> None:
        """Call this before any of the layer's text is compared, shown or written elsewhere."""
        if self.features.is_garbled:
            raise InputError(
                f"The text of {self.name} is not UTF-8, nor in any encoding that the file or "
                "--encoding names; give its code page, as in --encoding cp1252, or save it as "
                "UTF-8."
            )

    def shapes(self, rows: Array | slice) -> Array:
        """Return the rows as valid 2-D polygons, with None for a feature that has no area."""
        return np.asarray(shapely.from_wkb(self.outlines[rows]))

    def chunks(self) -> Iterator[slice]:
        return (slice(start, min(start + BATCH, len(self))) for start in range(0, len(self), BATCH))

    def meeting(self, bounds: Bounds) -> Array:
        """Return the rows of the buildings whose bounds meet these."""
        west, south, east, north = self.bounds.T
        meets = (west <= bounds[2]) & (east >= bounds[0])
        return np.flatnonzero(
            meets & (south <= bounds[3]) & (north >= bounds[1]) & self.is_building
        )

    def extent(self) -> Polygons:
        """Return the box of each building."""
        return Polygons(self.name, shapely.box(*self.bounds[self.is_building].T), self.crs)

    def sample(self) -> Polygons:
        """Return some of the buildings, spread over the layer, for checks of its place."""
        rows = np.flatnonzero(self.is_building)
        return Polygons(self.name, self.shapes(rows[:: len(rows) // _SAMPLE + 1]), self.crs)

    def separated(self) -> "StoredLayer":
        """Return the layer with a row for each of the buildings in a dissolved feature."""
        if not (is_dissolved := self.counts > 1).any():
            return self
        stored = wkb_tools.parse(self.features.wkb[is_dissolved])
        wholes = np.where(_is_flat(stored), stored, self.shapes(is_dissolved))
        rows = np.arange(len(self)).repeat(np.maximum(self.counts, 1))
        is_part, pieces = is_dissolved[rows], _parts_with_area(wholes)[0]
        outlines, bounds, areas = self.outlines[rows], self.bounds[rows], self.areas[rows]
        outlines[is_part], bounds[is_part] = wkb_tools.dump(pieces), shapely.bounds(pieces)
        areas[is_part], numbers = shapely.area(pieces), self.features.numbers
        features = self.features._replace(
            wkb=outlines,
            attributes=taken(self.attributes, rows),
            numbers=None if numbers is None else numbers[rows],
            origin=None,
        )
        return replace(
            self,
            features=features,
            outlines=outlines,
            bounds=bounds,
            areas=areas,
            parts=np.ones(len(rows), int),
            hashes=self.hashes[rows],
            roles=self.roles[rows],
            is_former=self.is_former[rows],
            originals={},
        ).warn(f"took each part of {is_dissolved.sum()} multipolygons as a building.")

    def polygons(self) -> Polygons:
        """Return the rows that are buildings, as shapely geometries."""
        rows, account = np.flatnonzero(self.is_building), self.account("")
        table = self.attributes if self.is_building.all() else taken(self.attributes, rows)
        return Polygons(
            self.name,
            self.shapes(rows),
            self.crs,
            table,
            self.warnings,
            account.layer,
            account.skipped,
            self.metadata,
        )

    def skipped(self, *roles: Role) -> dict[str, int]:
        """Return the number of features in each of these roles that has any."""
        counts = np.bincount(self.roles, minlength=len(Role)).tolist()
        return {role.name.lower().replace("_", " "): counts[role] for role in roles if counts[role]}

    def account(self, role: str) -> InputAccount:
        return InputAccount(
            role=role,
            name=self.name,
            kind="polygons",
            layer=self.features.layer if self.features.has_siblings else None,
            features=int(self.counts.sum()),
            skipped=dict(Counter(self.features.skipped) + Counter(self.skipped(*list(Role)[1:]))),
        )


def _examined(wkb: Array) -> tuple[Array, ...]:
    """Return the arrays of a layer for some of its features, and which of them are closed lines."""
    stored = wkb_tools.parse(wkb)
    dimensions = np.where(shapely.is_empty(stored), -1, shapely.get_dimensions(stored))
    shapes = repair(fill_closed_lines(np.where(dimensions == 0, np.array(None), stored)))
    has_area = shapely.area(shapes) > 0
    # Most features are sound as they are stored, and share their bytes with their outline.
    is_sound = np.fromiter(map(operator.is_, shapes, stored), bool, len(wkb))
    if any(kind.number not in POLYGONAL for kind in wkb_tools.kinds(wkb)):
        is_sound[:] = False
    outlines = wkb.copy()
    outlines[~has_area] = None
    outlines[has_area & ~is_sound] = wkb_tools.dump(shapes[has_area & ~is_sound])
    parts = np.ones(len(wkb), np.int32)
    wholes = np.where(_is_flat(stored), stored, shapes)
    several = np.flatnonzero(shapely.get_num_geometries(wholes) > 1)
    parts[several] = np.bincount(_parts_with_area(wholes[several])[1], minlength=len(several))
    roles = np.where(has_area, Role.BUILDING, Role.POINTS + dimensions).astype(np.uint8)
    is_line = has_area & (dimensions == 1)
    areas = np.nan_to_num(shapely.area(shapes))
    return outlines, shapely.bounds(stored), areas, parts, keys_of(stored), roles, is_line


def _is_flat(shapes: Array) -> Array:
    """The parts of a 3D model are its faces, and a collection may hold the point of a label."""
    return np.asarray(~shapely.has_z(shapes) & np.isin(shapely.get_type_id(shapes), POLYGONAL))


def _parts_with_area(shapes: Array) -> tuple[Array, Array]:
    parts, owners = shapely.get_parts(shapes, return_index=True)
    parts = repair(parts)
    has_area = shapely.area(parts) > 0
    return parts[has_area], owners[has_area]
