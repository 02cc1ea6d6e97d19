"""A drawn suburb, seen from above, for the demo."""

import cmath
from pathlib import Path

import cv2
import numpy as np
import rasterio
from affine import Affine

from bldgx.core.arrays import Array

_SIDE = 285  # metres
_PIXEL = 0.3
_FINER = 2
_STREETS = (38, 108, 178, 248)
_AVENUES = (62, 218)
_SHADOW = complex(0.45, -0.6)  # metres on the ground for each metre of height
_ROOFS = (
    (92, 94, 100),
    (150, 82, 64),
    (120, 122, 126),
    (176, 178, 180),
    (168, 106, 80),
    (72, 76, 84),
)
_CARS = ((225, 225, 228), (40, 44, 52), (150, 30, 30), (140, 146, 154), (40, 70, 130))

Colour = tuple[float, ...] | Array


def write_neighbourhood(path: Path) -> None:
    """Placed in the open sea, so that nobody takes it for a real town."""
    rgb = _Painter().paint()
    transform = Affine(_PIXEL, 0, 500_000, 0, -_PIXEL, 4_500_000)
    profile = {
        "count": 3,
        "dtype": "uint8",
        "crs": "EPSG:32625",
        "tiled": True,
        "compress": "deflate",
    }
    with rasterio.open(
        path, "w", "GTiff", len(rgb), len(rgb), transform=transform, **profile
    ) as file:
        file.write(np.moveaxis(rgb, 2, 0))


def _rectangle(centre: complex, length: float, width: float, heading: complex = 1) -> Array:
    return (
        centre
        + heading
        * np.array(
            [-length - width * 1j, length - width * 1j, length + width * 1j, -length + width * 1j]
        )
        / 2
    )


class _Painter:
    """Places are complex numbers: metres east + metres south * 1j."""

    def __init__(self) -> None:
        self._random = np.random.default_rng(7)
        self._size = round(_SIDE / _PIXEL) * _FINER
        self._canvas = np.zeros((self._size, self._size, 3), np.uint8)
        self._shade = np.zeros((self._size, self._size), np.uint8)
        self._taken = np.zeros_like(self._shade)
        self._roofs: list[tuple[Array, Colour]] = []

    def paint(self) -> Array:
        dryness = self._noise(70)[..., None] * (13, 8, 8) + self._noise(6)[..., None] * 6
        self._canvas[:] = np.clip(dryness + np.array((96, 114, 72)), 0, 255)
        self._lay_plots()
        self._lay_streets()
        trees = self._plant_trees()
        shade = cv2.GaussianBlur(self._shade, (0, 0), 1.2)[..., None] / 255
        self._canvas[:] = self._canvas * (1 - shade * (0.62, 0.58, 0.46))
        for corners, colour in self._roofs:
            self._fill(corners, colour)
        for centre, radius in trees:
            self._paint_crown(centre, radius)
        side = self._size // _FINER
        grainy = self._canvas + self._noise(2)[..., None] * 4
        return cv2.resize(
            np.clip(grainy, 0, 255).astype(np.uint8), (side, side), interpolation=cv2.INTER_AREA
        )

    def _noise(self, grain: int) -> Array:
        coarse = self._random.standard_normal((self._size // grain + 1,) * 2, np.float32)
        return cv2.resize(coarse, (self._size, self._size), interpolation=cv2.INTER_CUBIC)

    def _fill(self, corners: Array, colour: Colour, canvas: Array | None = None) -> None:
        points = np.column_stack([corners.real, corners.imag]) * _FINER / _PIXEL * 16
        hull = cv2.convexHull(points.astype(np.int32))
        target = self._canvas if canvas is None else canvas
        cv2.fillConvexPoly(target, hull, tuple(map(float, colour)), cv2.LINE_AA, 4)

    def _pave(self, corners: Array, colour: Colour) -> None:
        self._fill(corners, colour)
        self._fill(corners, (255,), self._taken)

    def _cast_shadow(self, corners: Array, height: float) -> None:
        self._fill(np.concatenate([corners, corners + _SHADOW * height]), (255,), self._shade)

    def _lay_streets(self) -> None:
        roads = [(complex(_SIDE / 2, y), 1 + 0j) for y in _STREETS] + [
            (complex(x, _SIDE / 2), 1j) for x in _AVENUES
        ]
        for width, colour in ((12, (168, 166, 158)), (8, (104, 104, 108))):
            for centre, heading in roads:
                self._pave(_rectangle(centre, _SIDE, width, heading), colour)
        for centre, heading in roads:
            for along in np.arange(-_SIDE / 2, _SIDE / 2, 9):
                self._fill(_rectangle(centre + heading * along, 3, 0.1, heading), (205, 205, 200))
                if self._random.random() < 0.15:
                    self._park(
                        centre + heading * complex(along, self._random.choice([-2.9, 2.9])), heading
                    )

    def _park(self, centre: complex, heading: complex) -> None:
        body, colour = (
            _rectangle(centre, 4.4, 1.8, heading),
            _CARS[self._random.integers(len(_CARS))],
        )
        self._cast_shadow(body, 1.2)
        glass, top = _rectangle(centre, 2.7, 1.5, heading), _rectangle(centre, 1.5, 1.5, heading)
        self._roofs += [(body, colour), (glass, (36, 42, 50)), (top, colour)]

    def _lay_plots(self) -> None:
        for street in _STREETS:
            for side in (-1, 1):
                for x in np.arange(14, _SIDE - 10, 23.5):
                    if min(abs(x - avenue) for avenue in _AVENUES) > 16:
                        self._lay_plot(complex(x, street), side)

    def _lay_plot(self, kerb: complex, side: int) -> None:
        random = self._random
        fence = _rectangle(kerb + complex(11.7, side * 20), 0.15, 29)
        self._fill(fence, (120, 108, 92))
        self._cast_shadow(fence, 1.2)
        drive = kerb + complex(8.5, side * 12)
        self._pave(
            _rectangle(drive, 3.2, 17), np.array((176, 172, 164)) * random.uniform(0.75, 1.08)
        )
        if random.random() < 0.5:
            self._park(drive, 1j)
        colour = np.array(_ROOFS[random.integers(len(_ROOFS))]) * random.uniform(0.92, 1.1)
        centre = kerb + complex(-1.8, side * random.uniform(17, 20))
        heading = cmath.rect(1, random.normal(0, 0.05))
        length, width = random.uniform(13, 16.5), random.uniform(8, 10.5)
        if random.random() < 0.6:
            wing = centre + heading * complex(
                random.choice([-1, 1]) * (length - 6.5) / 2, side * 3.6
            )
            self._build(wing, width + 3, 6.5, heading * 1j, colour)
        self._build(centre, length, width, heading, colour)
        if random.random() < 0.4:
            self._build(kerb + complex(8.3, side * 28), 6.5, 4.8, 1j, colour * 1.08)

    def _build(
        self, centre: complex, length: float, width: float, heading: complex, colour: Array
    ) -> None:
        """A hipped roof, each slope lit by how it faces the sun."""
        eaves = _rectangle(centre, length, width, heading)
        self._pave(_rectangle(centre, length + 1.6, width + 1.6, heading), (150, 146, 136))
        self._cast_shadow(eaves, 3.6)
        self._roofs.append(
            (_rectangle(centre, length + 0.3, width + 0.3, heading), colour * 0.5 + 95)
        )
        west, east = centre + heading * (length - width) / 2 * np.array([-1, 1])
        ridges = ([east, west], [east], [west, east], [west])
        for index, ridge in enumerate(ridges):
            light = 1 - 0.3 * (heading * 1j ** (index - 1) * _SHADOW.conjugate()).real
            self._roofs.append(
                (np.array([eaves[index], eaves[(index + 1) % 4], *ridge]), colour * light)
            )
        self._roofs.append((_rectangle(west + heading * 1.5j, 0.7, 0.7, heading), (200, 198, 192)))

    def _plant_trees(self) -> list[tuple[complex, float]]:
        clearance = cv2.distanceTransform(255 - self._taken, cv2.DIST_L2, 3) * _PIXEL / _FINER
        trees = []
        for x, y, radius in self._random.uniform((0, 0, 1.2), (_SIDE, _SIDE, 4.8), (1500, 3)):
            if clearance[int(y / _PIXEL * _FINER), int(x / _PIXEL * _FINER)] > radius * 0.85:
                trees.append((complex(x, y), radius))
                self._cast_shadow(self._blob(complex(x, y), radius * 0.9), radius * 1.2)
        return trees

    def _blob(self, centre: complex, radius: float) -> Array:
        return centre + radius * self._random.uniform(0.75, 1.1, 9) * np.exp(
            2j * np.pi * np.arange(9) / 9
        )

    def _paint_crown(self, centre: complex, radius: float) -> None:
        green = np.array((58, 82, 48)) * self._random.uniform(0.8, 1.25)
        self._fill(self._blob(centre, radius * 0.9), green * 0.6)
        for _ in range(int(radius**2 * 4)):
            offset = cmath.rect(self._random.random() ** 0.5 * 0.85, self._random.uniform(0, 7))
            light = self._random.uniform(0.7, 1.3) - 0.4 * (offset * _SHADOW.conjugate()).real
            self._fill(self._blob(centre + offset * radius, 0.6), green * light)
