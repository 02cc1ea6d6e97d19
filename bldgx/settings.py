"""Options, grouped by what they govern. Each is named as its command-line flag."""

import datetime
import math
from dataclasses import dataclass
from typing import Literal, get_args

from bldgx.core import limits
from bldgx.core.locations import RasterSource
from bldgx.errors import InputError

DEFAULT_MODEL = "accurate"

Device = Literal["auto", "cpu", "cuda", "mps", "webgpu"]
Precision = Literal["auto", "fp32", "fp16", "bf16", "int8"]
Outline = Literal["regular", "simplified", "raw"]
Alignment = Literal["auto", "none"]
HeightUnit = Literal["m", "dm", "cm", "mm", "ft"]


def check_range(option: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        wanted = f"{low:g} or more" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{option} must be {wanted}, not {value:g}.")


def check_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How a scene is read. Everything left unset is taken from the files.

    Args:
        ndsm: Height above ground: a raster or a folder of sheets.
        dsm: Surface elevation: rasters, or LAS or LAZ files. Without ``dtm``, the terrain is
            derived from it.
        dtm: Ground elevation, to go with ``dsm``.
        height_unit: The unit of the heights.
        gsd: The ground size of a pixel, in metres.
        crs: The CRS, such as ``"EPSG:32633"``.
        bands: The numbers, from 1, of red, green, blue and optionally near-infrared; or of grey.
        skip_bad: Leave a gap for a damaged sheet instead of stopping.
        zoom: The level of a web map.
        max_tiles: The most tiles to fetch from a web map.
        date: The imagery's date, such as ``"2026-05-14"``, or its month or year.

    Raises:
        InputError: A value is out of range, or contradicts another.

    Example:
        ```python
        bldgx.predict("town.tif", reading=bldgx.Reading(dsm="surface.tif", bands=(3, 2, 1)))
        ```
    """

    ndsm: RasterSource | None = None
    dsm: RasterSource | None = None
    dtm: RasterSource | None = None
    height_unit: HeightUnit | None = None
    gsd: float | None = None
    crs: str | None = None
    bands: tuple[int, ...] | None = None
    skip_bad: bool = False
    zoom: int | None = None
    max_tiles: int = 10_000
    date: str | None = None

    def __post_init__(self) -> None:
        if self.ndsm and (self.dsm or self.dtm):
            raise InputError("--ndsm contradicts --dsm and --dtm; give one or the other.")
        if self.dtm and not self.dsm:
            raise InputError("--dtm goes with --dsm; give both, or --dsm or --ndsm alone.")
        if self.height_unit and not (self.ndsm or self.dsm):
            raise InputError("--height-unit needs a height raster; add --ndsm or --dsm.")
        check_choice("--height-unit", self.height_unit, get_args(HeightUnit))
        if self.date is not None:
            try:
                datetime.date.fromisoformat(
                    f"{self.date}-01-01"[:10] if len(self.date) in (4, 7) else self.date
                )
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"--date takes a day as in 2026-05-14, a month or a year, not {self.date!r}."
                ) from error
        check_range("--zoom", self.zoom, 0, 30)
        check_range("--max-tiles", self.max_tiles, 1)
        check_range("--gsd", self.gsd, 0.001, 1000)
        if self.bands is not None and (len(self.bands) not in (1, 3, 4) or min(self.bands) < 1):
            raise InputError(
                "--bands takes the numbers, from 1, of red, green, blue and optionally "
                "near-infrared, as in 3,2,1, or of one grey band."
            )


@dataclass(frozen=True, kw_only=True)
class Outlining:
    """How probabilities become polygons. Thresholds left unset come from the model's card.

    Args:
        low: Buildings grow to this probability.
        high: Markers, one for each building, lie above this probability.
        edge: Markers lie below this edge probability. A lower value splits more.
        gap: Neighbours are set apart if the probability between them is below this. At 0, they
            share a wall.
        min_area: Leave out smaller buildings, in m2.
        min_height: Leave out lower buildings, in metres. One whose height is unknown stays.
        outline: Straight walls, a thinned trace, or the pixels' own edges. By default
            ``"regular"``, or for a probability raster that of the run which wrote it.

    Raises:
        InputError: A value is out of range, or ``low`` is above ``high``.

    Example:
        ```python
        bldgx.predict("town.tif", outlining=bldgx.Outlining(edge=0.2, min_area=10))
        ```
    """

    low: float | None = None
    high: float | None = None
    edge: float | None = None
    gap: float | None = None
    min_area: float | None = None
    min_height: float | None = None
    outline: Outline | None = None

    def __post_init__(self) -> None:
        check_range("--low", self.low, 0.01, 0.99)
        check_range("--high", self.high, 0.01, 0.99)
        check_range("--edge", self.edge, 0.01, 1)
        check_range("--gap", self.gap, 0, 1)
        check_range("--min-area", self.min_area, 0)
        check_range("--min-height", self.min_height, 0)
        check_choice("--outline", self.outline, get_args(Outline))
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"--low {self.low:g} is above --high {self.high:g}; swap them.")


@dataclass(frozen=True, kw_only=True)
class Running:
    """How the network is run. ``batch_size``, ``threads`` and ``block`` never change the result.

    Args:
        pixel_size: The size in metres that the network works at. By default it follows the
            imagery within the model's trained range, but is finer than usual only for small houses.
        tile: The side of the network's tile, in pixels.
        overlap: The least overlap of two tiles, in pixels.
        batch_size: The tiles in each call on a GPU.
        tta: Average eight flips and turns.
        every_tile: Run the network even where a coarse pass sees only open land.
        device: ``"auto"`` is the processor, or for a large job a GPU that has proved faster.
        precision: ``"auto"`` is int8 on a processor and fp16 on a GPU.
        threads: The processor threads. By default, all that this process may use.
        scheduler: The address of a Dask scheduler, or ``"local"``.
        block: The tiles along each side of the unit of work.

    Raises:
        InputError: A value is out of range, or the precision does not suit the device.

    Example:
        ```python
        bldgx.predict("town.tif", running=bldgx.Running(pixel_size=0.3, threads=4))
        ```
    """

    pixel_size: float | None = None
    tile: int = 512
    overlap: int = 64
    batch_size: int | None = None
    tta: bool = False
    every_tile: bool = False
    device: Device = "auto"
    precision: Precision = "auto"
    threads: int | None = None
    scheduler: str | None = None
    block: int | None = None

    def __post_init__(self) -> None:
        check_range("--pixel-size", self.pixel_size, *limits.MODEL_PIXEL_SIZE)
        check_range("--tile", self.tile, *limits.TILE)
        if self.tile % 32:
            raise InputError(f"--tile must be a multiple of 32, such as {self.tile // 32 * 32}.")
        check_range(f"--overlap, with --tile {self.tile},", self.overlap, 0, self.tile // 2)
        check_range("--batch-size", self.batch_size, 1, limits.BATCH)
        check_range("--threads", self.threads, 1, limits.THREADS)
        check_range("block", self.block, 1, 32)
        check_choice("--device", self.device, get_args(Device))
        check_choice("--precision", self.precision, get_args(Precision))
        if self.precision == "int8" and self.device not in ("auto", "cpu"):
            raise InputError(
                f"--precision int8 contradicts --device {self.device}; it is for CPUs."
            )
        if self.precision == "bf16" and self.device == "webgpu":
            raise InputError("--precision bf16 contradicts --device webgpu; use fp16 or fp32.")
        if self.precision == "fp16" and self.device == "cpu":
            raise InputError("--precision fp16 contradicts --device cpu; use int8, bf16 or fp32.")
