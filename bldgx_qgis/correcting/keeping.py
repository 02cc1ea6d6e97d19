"""Offers to turn a temporary layer into a file, before work goes into it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import QgsDataProvider, QgsVectorLayer
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import QMessageBox

from .. import sources
from ..naming import result_path
from .editing import EditError
from .record import move_record, record_path

_WAS_ASKED, _IS_KEPT = "bldgx_was_asked", "bldgx_is_kept"


def is_temporary(layer: Any) -> bool:
    """QGIS calls any file in the folder of temporary files so, even one that was saved there."""
    return bool(layer.isTemporary() and not layer.property(_IS_KEPT))


def offer_to_keep(layer: Any, parent: Any, table: str, *, asks_again: bool = False) -> bool:
    """Return whether the layer now has a new file, in which it is named ``table``."""
    if not is_temporary(layer) or (layer.property(_WAS_ASKED) and not asks_again):
        return False
    path, buttons = result_path(layer, ""), QMessageBox.StandardButton
    box = QMessageBox(
        QMessageBox.Icon.Question,
        "Keep your work",
        f"QGIS deletes the temporary layer {layer.name()} when it closes, and your work with it."
        f"\n\nSave it as {path}?",
        buttons.Save | buttons.No | buttons.Cancel,
        parent,
    )
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setDefaultButton(buttons.Save)
    answer = box.exec()
    if answer not in (buttons.Save, buttons.No):
        raise EditError("Nothing was changed.")
    if answer == buttons.No:
        layer.setProperty(_WAS_ASKED, True)
        return False
    if layer.isEditable() and not layer.commitChanges():
        raise EditError(
            f"The edits of {layer.name()} cannot be saved: {' '.join(layer.commitErrors())}"
        )
    condition, record = layer.subsetString(), record_path(layer)
    layer.setSubsetString("")
    try:
        # A second layer of the same source has neither joined nor virtual fields.
        is_scratch = layer.providerType() == "memory"
        stored = (
            layer.dataProvider() if is_scratch else QgsVectorLayer(layer.source(), layer.name())
        )
        sources.write_copy(stored, path, table)
        options = QgsDataProvider.ProviderOptions()
        layer.setDataSource(f"{path}|layername={table}", Path(path).stem, "ogr", options)
    finally:
        layer.setSubsetString(condition)
    layer.setProperty(_IS_KEPT, True)
    if record.exists():
        move_record(record, record_path(layer))
    return True
