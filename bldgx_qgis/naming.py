"""Where a result goes when the user names no file."""

from __future__ import annotations

import os
import re
from itertools import count
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingException, QgsProject
from qgis.PyQt.QtCore import QStandardPaths

REVIEW_SUFFIX, AS_FOUND_ENDING = ".review", "_as_found.gpkg"


def result_path(layer: Any, ending: str, extension: str = "gpkg") -> str:
    """Return a free name made from the layer's, beside the project or else beside the layer."""
    stem = "_".join(filter(None, [re.sub(r"\W+", "_", layer.name())[:60].strip("_"), ending]))
    folder = _folder(layer)
    for number in count(1):
        name = stem if number == 1 else f"{stem}_{number}"
        # What is written beside a result may outlast it.
        ends = (f".{extension}", f".{extension}{REVIEW_SUFFIX}", "_edits.gpkg", AS_FOUND_ENDING)
        if not any((folder / f"{name}{end}").exists() for end in ends):
            break
    return str(folder / f"{name}.{extension}")


def refuse_if_reviewed(path: str) -> None:
    """A run that is repeated from QGIS's history would otherwise replace the corrections."""
    if os.path.exists(path) and os.path.exists(review := path + REVIEW_SUFFIX):
        raise QgsProcessingException(
            f"{Path(path).name} holds your corrections; choose another name, or delete the file "
            f"and its folder {Path(review).name}."
        )


def _folder(layer: Any) -> Path:
    file = layer.source().partition("|")[0]
    beside = os.path.dirname(file) if os.path.isfile(file) and not layer.isTemporary() else ""
    for folder in (QgsProject.instance().homePath(), beside):
        if folder and os.access(folder, os.W_OK):
            return Path(folder)
    place = QStandardPaths.StandardLocation.DocumentsLocation
    (documents := Path(QStandardPaths.writableLocation(place), "bldgx")).mkdir(
        parents=True, exist_ok=True
    )
    return documents
