"""The one reader of masks and probabilities: 0/1, colours, instance numbers, softmax or ours."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from bldgx.core.account import InputAccount, Kind
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import is_building_class
from bldgx.errors import InputError
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.legend import (
    Legend,
    codes_of,
    find_legend,
    out_of_range,
    several_classes,
)
from bldgx.reading.rasters.mosaic import Pixels
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.selection import Selection

# Instance numbers travel as float32, which is exact up to here.
_MOST_NUMBERS = 2**24 - 1
_BLOCK = 2048
_PATCH = 512
_PATCHES = 9
# JPEG leaves the colours of a mask this many levels off.
_COLOUR_TOLERANCE = 24


class Mask:
    """A decoder: zero for background, else a number that differs between touching instances.

    ``graded`` says that probabilities are likelier than labels, where the values allow both.
    ``kind`` settles that question, and the selection's mask value says which values are building.
    ``has_wanted`` says that a patch of that value was seen.
    """

    def __init__(
        self,
        raster: Raster,
        selection: Selection | None = None,
        *,
        graded: bool = False,
        kind: Kind | None = None,
    ) -> None:
        self.raster, self.name = raster, raster.name
        self.warnings: list[str] = []
        self._alpha = raster.count if raster.count > 1 and raster.colours[-1] == "alpha" else None
        count = raster.count - bool(self._alpha)
        self._bands, self._edge_band = [1], 2 if count == 2 else None
        self._wanted = selection.mask_value if selection else None
        self.has_wanted = False
        is_ours = "bldgx_format" in raster.tags and raster.dtype == np.uint8
        if is_ours or kind == "probabilities":
            self._wanted = None
        if is_ours and kind != "mask":
            self._legend = Legend((0,), 255.0)
            return
        if count >= 3 and raster.dtype.kind != "f":
            self._bands = [1, 2, 3]
        elif count >= 2:
            self._choose_band(count, selection)
        if selection and self._wanted:
            selection.applied.add("mask_value")
            self._legend = Legend((0,))
            self._check_wanted()
            return
        self._legend = find_legend(raster.name, self._sample(), graded=graded, kind=kind)
        if self._legend.warning:
            self.warnings.append(f"{raster.name}: {self._legend.warning} (--mask-value).")

    def account(self, role: str) -> InputAccount:
        """What the raster was taken for, and which of its values are building."""
        background = ",".join(f"{value:g}" for value in self._legend.background)
        values = f"all but {background} is building"
        if self._wanted:
            values = f"{','.join(map(str, self._wanted))} is building"
        elif self.is_graded:
            values = f"{self._legend.full_scale:g} is certainly building"
        kind: Kind = "probabilities" if self.is_graded and len(self._bands) == 1 else "mask"
        return InputAccount(role=role, name=self.name, kind=kind, values=values)

    def _check_wanted(self) -> None:
        assert self._wanted
        if len(self._bands) == 3 and len(self._wanted) not in (1, 3):
            raise InputError(f"{self.name} is in colour; give --mask-value as R,G,B.")
        values, valid = self._sample()
        wanted = self._is_wanted(values)
        self.has_wanted = bool(cv2.erode(wanted.view(np.uint8), np.ones((3, 3), np.uint8)).any())
        if not wanted.any() and np.ptp(values):
            found = np.unique(values[valid], axis=0)[:8].tolist()
            listed = "; ".join(",".join(f"{band:g}" for band in value) for value in found)
            self.warnings.append(
                f"{self.name}: no sampled pixel has the --mask-value; some values are {listed}."
            )

    def _is_wanted(self, values: Array) -> Array:
        """Where ``(rows, columns, bands)`` has the colour, or one of the values, asked for."""
        if values.shape[2] == 1:
            return np.isin(values[..., 0], self._wanted or ())
        return (np.abs(values - np.array(self._wanted, float)) <= _COLOUR_TOLERANCE).all(axis=2)

    @property
    def has_edge(self) -> bool:
        return self._edge_band is not None

    @property
    def is_graded(self) -> bool:
        return self._legend.full_scale is not None

    def __call__(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        if self.is_graded:
            levels, valid = self._levels(box, overview)
            return Pixels((levels[..., None] > 127).astype(np.float32), valid)
        raw, valid = self._raw(self._bands, box, overview)
        if self._wanted:
            wanted = self._is_wanted(raw)
            return Pixels(wanted[..., None].astype(np.float32), valid | wanted)
        codes, background = codes_of(raw), codes_of(np.array(self._legend.background))
        is_marked, only = valid & (codes != background), self._legend.only
        if only is not None and overview is None:
            # A class may lie outside the sample. A few stray pixels are not one.
            others = (is_marked & (codes != only)).view(np.uint8)
            if others.any() and cv2.erode(others, np.ones((5, 5), np.uint8), borderValue=0).any():
                seen = (
                    pixels.values[pixels.valid] for pixels in (self._sample(), Pixels(raw, valid))
                )
                raise several_classes(self.name, np.concatenate(list(seen)))
        numbers = np.where(is_marked, codes % (_MOST_NUMBERS - 1) + 1 if only is None else 1, 0)
        if self._legend.nodata == "building":
            numbers[~valid] = 1
        return Pixels(numbers[..., None].astype(np.float32), valid | (self._legend.nodata != "gap"))

    def probabilities(self, box: Box) -> tuple[Array, Array, Array]:
        """uint8 building and edge, and where there is no data. Instances meet at a full edge."""
        if self.is_graded:
            building, valid = self._levels(box, None)
            edge = np.zeros_like(building)
        else:
            around = box.grown(1) & self.raster.grid.box
            values, valid = self(self.raster, around, None)
            numbers, near = values[..., 0], np.ones((3, 3), np.uint8)
            lowest = cv2.erode(np.where(numbers > 0, numbers, np.float32(2**24)), near)
            planes = numbers > 0, cv2.dilate(numbers, near) > lowest
            building, edge = (plane[box.within(around)] * np.uint8(255) for plane in planes)
            valid = valid[box.within(around)]
        if self._edge_band is not None:
            raw = np.nan_to_num(self.raster.read([self._edge_band], box)[0])
            edge = _as_uint8(raw, self._legend.full_scale or max(float(raw.max()), 1)) * valid
        return building, edge, ~valid

    def regions(self) -> tuple[Array, Array]:
        """Polygons, in pixels, of each 4-connected building and of the gaps with no data."""
        whole: dict[bool, list[shapely.Polygon]] = {True: [], False: []}
        cut: dict[float, list[shapely.Polygon]] = defaultdict(list)
        for box in self.raster.grid.box.pieces(_BLOCK):
            numbers, valid = self(self.raster, box, None)
            values = np.where(valid, numbers[..., 0], np.float32(-1))
            corner = Affine.translation(box.left, box.top)
            for outline, value in shapes(values, values != 0, transform=corner):
                shell, *holes = map(np.array, outline["coordinates"])
                polygon = shapely.Polygon(shell, holes)
                on_border = np.isin(shell, (box.left, box.right, box.top, box.bottom)).any()
                (cut[value] if on_border else whole[value > 0]).append(polygon)
        for value, pieces in cut.items():
            whole[value > 0] += list(shapely.get_parts(shapely.union_all(pieces)))
        return np.array(whole[True], object), np.array(whole[False], object)

    def _levels(self, box: Box, overview: int | None) -> tuple[Array, Array]:
        raw, valid = self._raw(self._bands, box, overview)
        scale = self._legend.full_scale or 1
        if raw.shape[2] == 1:
            values = raw[..., 0] * valid
            if (
                values.dtype != np.uint8
                and not -0.001 <= values.min() <= values.max() <= scale * 1.001
            ):
                raise out_of_range(self.name, values.min(), values.max())
        else:
            values = np.abs(raw - np.array(self._legend.background, np.float32)).max(axis=2) * valid
        return _as_uint8(values, scale), valid | (self._legend.nodata != "gap")

    def _raw(self, bands: list[int], box: Box, overview: int | None = None) -> Pixels:
        raster = self.raster
        raw, valid = (
            np.moveaxis(raster.read(bands, box, overview), 0, 2),
            raster.unmasked(box, overview),
        )
        # Rasterising tools often declare a background of zero as nodata.
        if raster.nodata not in (0, None):
            valid &= ~raster.is_nodata(raw).all(axis=2)
        if raw.dtype.kind == "f":
            valid &= np.isfinite(raw).all(axis=2)
            raw = np.where(valid[..., None], raw, 0)
        if self._alpha:
            valid &= raster.read([self._alpha], box, overview)[0] > 0
        # A single --mask-value is an index of the palette, not a colour.
        if raster.palette is not None and (self._wanted is None or len(self._wanted) == 3):
            raw = raster.palette_table(int(raw.max()))[raw[..., 0], :3]
        return Pixels(raw, valid)

    def _sample(self, bands: list[int] | None = None) -> Pixels:
        return varied_patches(self.raster, partial(self._raw, bands or self._bands), bool(bands))

    def _choose_band(self, count: int, selection: Selection | None) -> None:
        """Bands that add up to one are a softmax, in which the commonest class is the ground."""
        values, valid = self._sample(list(range(1, count + 1)))
        known = values[valid].astype(np.float32)
        totals = known.sum(axis=1)
        is_softmax = len(known) and totals.min() > 0.97 * totals.max() > 0
        if not len(known) or (count == 2 and not is_softmax):
            return
        self._edge_band = None
        if selection and self._wanted:
            if len(self._wanted) > 1 or not 1 <= self._wanted[0] <= count:
                raise InputError(
                    f"{self.name} has a band for each class; give --mask-value the number of the "
                    f"buildings' band, from 1 to {count}."
                )
            selection.applied.add("mask_value")
            self._bands, self._wanted, self.has_wanted = [self._wanted[0]], None, True
            return
        named = [n for n, text in enumerate(self.raster.descriptions, 1) if is_building_class(text)]
        ground = int(known.mean(axis=0).argmax()) + 1 if is_softmax else None
        others = [band for band in range(1, count + 1) if band != ground]
        marked = {band: known[:, band - 1] > max(known.max() / 2, 0.5) for band in others}
        present = [band for band in others if marked[band].any()] or others[:1]
        if not named and any((marked[band] != marked[present[0]]).any() for band in present):
            raise InputError(
                f"{self.name} holds several classes, one in each band; give --mask-value the "
                f"number of the buildings' band, from 1 to {count}."
            )
        self._bands = (named or present)[:1]
        self.warnings.append(f"{self.name}: band {self._bands[0]} is taken as the buildings.")


def varied_patches(raster: Raster, read: Callable[[Box], Pixels], one_pass: bool = False) -> Pixels:
    """Patches that are not blank, one below the other. ``one_pass`` settles for blank ones."""
    boxes = list(raster.grid.box.pieces(_PATCH))
    step = -(-len(boxes) // _PATCHES)
    patches: list[Pixels] = []
    # Look all over the raster first, and at the rest only while every patch is blank.
    for start in range(step):
        found = list(map(read, boxes[start::step]))
        varied = [p for p in found if (p.values != p.values[0, 0]).any() or np.ptp(p.valid * 1)]
        patches = varied or (patches + found)[:_PATCHES]
        if varied or one_pass:
            break
    width = max(patch.valid.shape[1] for patch in patches)

    def widened(part: Array) -> Array:
        return part.take(np.arange(width), axis=1, mode="clip")

    return Pixels(
        *(np.concatenate(list(map(widened, part))) for part in zip(*patches, strict=True))
    )


def _as_uint8(values: Array, full_scale: float) -> Array:
    if values.dtype == np.uint8 and full_scale == 255:
        return values
    scaled = np.clip(values.astype(np.float32) * np.float32(255 / full_scale), 0, 255)
    # A half rounds down, so that exactly 0.5 is not above 0.5.
    return np.ceil(scaled - np.float32(0.5)).astype(np.uint8)


def place_like(raster: Raster, companion: Grid, name: str) -> None:
    """Lay a mask over its companion pixel for pixel, if either has no georeference."""
    if raster.grid.is_placed and companion.is_placed:
        return
    if raster.grid.box != companion.box:
        raise InputError(
            f"{raster.name} is not the size of {name}, and one of them has no georeference; "
            "give both the same size."
        )
    raster.grid = companion
