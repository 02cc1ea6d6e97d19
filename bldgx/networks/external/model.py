"""Another tool's model with a complete card, and the conversions that the card describes."""

from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.channels import MEAN, STD, decode_height
from bldgx.errors import InputError
from bldgx.networks.card import Calibration, ModelSpec, Thresholds
from bldgx.networks.external.card import ExternalCard
from bldgx.networks.external.forward import Network
from bldgx.settings import Outlining

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# Quantised and half-precision networks overshoot 0 and 1 by a little.
_OVERSHOOT = 0.02


@dataclass(frozen=True)
class ExternalModel:
    """``card`` says how to read a scene for it, and ``keys`` how to feed and interpret it.

    ``is_export`` marks a file from ``bldgx export``, which takes our bands as they are read.
    ``margin`` is the number of pixels at each side of a tile for which the network gives nothing.
    ``guesses_label`` says that the label 1 is taken as building only for want of another.
    """

    name: str
    digest: str
    card: ModelSpec
    keys: ExternalCard
    network: Network = field(repr=False)
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()
    is_export: bool = False
    calibration: Calibration | None = None
    margin: int = 0
    guesses_label: bool = False

    @property
    def tile(self) -> int | None:
        return self.keys.tile

    @property
    def needed_bands(self) -> tuple[str, ...]:
        return () if self.is_export else self.keys.bands or ()

    @property
    def settings(self) -> dict[str, object]:
        """What an output's metadata records of the model beyond its name and hash."""
        return {"model_card": self.keys.known}

    @property
    def hints_for_nothing_found(self) -> list[str]:
        hint = (
            f"{self.name} found no building. If there are some, check the card's scaling, bands "
            "and building_class, or try a lower --high."
        )
        return [] if self.is_export else [hint]

    def thresholds_under(self, asked: Outlining) -> Thresholds:
        if asked.edge is not None and self.keys.edge_class is None:
            raise InputError(
                f"--edge cannot apply, since {self.name} has no edge_class; a higher --high "
                "splits more."
            )
        return self.card.thresholds.overridden(asked)

    def to_input(self, tile: Array) -> Array:
        """Turns a uint8 tile with the bands of ``card`` into a float32 batch of one."""
        keys, planes = self.keys, []
        for index, band in enumerate(keys.bands or ()):
            plane = (
                tile[..., :3] @ _LUMA if band == "grey" else tile[..., self.card.bands.index(band)]
            )
            if band == "height" and not self.is_export:
                plane = decode_height(plane)
            elif keys.scaling == "imagenet":
                plane = (plane - np.float32(MEAN[band])) / np.float32(STD[band])
            elif keys.scaling == "0-1":
                plane = plane / np.float32(255)
            plane = plane.astype(np.float32) - (keys.mean[index] if keys.mean else 0)
            planes.append(plane / (keys.std[index] if keys.std else 1))
        return np.stack(planes, axis=0 if keys.layout == "NCHW" else 2)[None]

    def to_probabilities(self, output: Array, side: int) -> Array:
        """Turns the network's output into uint8 building and edge ``(2, side, side)``."""
        keys, classes = self.keys, class_planes(self.name, output, side)
        if not np.isfinite(classes).all():
            raise InputError(f"{self.name} gives NaN or infinity; check the card's scaling.")
        if keys.activation == "none" and np.abs(classes - 0.5).max() > 0.5 + _OVERSHOOT:
            raise InputError(
                f"{self.name} gives values from {classes.min():.3g} to {classes.max():.3g}, which "
                'are no probabilities; set activation to "sigmoid" or "softmax" in --model-card.'
            )
        if self.guesses_label and classes.max() > 1:
            raise InputError(
                f"{self.name} gives the label {classes.max():g}, and not only 0 and 1; say which "
                "is building with building_class in --model-card."
            )
        if keys.activation == "sigmoid":
            classes = (1 + np.tanh(classes / 2)) / 2
        elif keys.activation == "softmax":
            classes = np.exp(classes - classes.max(axis=0))
            classes /= classes.sum(axis=0)
        result = np.zeros((2, side, side), np.uint8)
        edge_classes = () if keys.edge_class is None else (keys.edge_class,)
        middle = result[:, self.margin : side - self.margin, self.margin : side - self.margin]
        for plane, numbers in zip(middle, (keys.building_classes, edge_classes), strict=True):
            if keys.activation == "labels":
                share = np.isin(classes[0], numbers).astype(np.float32)
            else:
                share = classes[list(numbers)].sum(axis=0)
            plane[:] = cv2.resize(share, plane.shape).clip(0, 1) * 255 + 0.5
        return result


def class_planes(name: str, output: Array, side: int) -> Array:
    """One tile's output as float32 ``(classes, rows, columns)``, however it was laid out."""
    planes = output[0] if output.ndim > 2 and len(output) == 1 else output
    planes = planes[None] if planes.ndim == 2 else planes
    if planes.ndim == 3 and planes.shape[1] != planes.shape[2]:
        planes = planes.transpose(2, 0, 1)
    is_map = planes.ndim == 3 and planes.shape[1] == planes.shape[2] >= side / 32
    if not is_map or planes.shape[1] > side or planes.dtype.kind not in "biuf":
        raise InputError(
            f"{name} gives an output of shape {output.shape} for a tile of {side} pixels, which "
            "is no map of classes; use a segmentation model whose output covers its input."
        )
    return planes.astype(np.float32)
