"""What the panel's pages share. Each has its choices, the jobs that it starts, and its review."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProject, QgsReferencedRectangle
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QProgressBar,
    QSizePolicy,
    QToolButton,
    QWidget,
)

from ..correcting.cell_review import holds_cells
from ..correcting.change_review import holds_changes
from ..correcting.editing import EditError
from ..correcting.review import Review
from ..looks import is_polygons
from ..program import Message
from .widgets import LayerBox

if TYPE_CHECKING:
    from .dock import Panel

MARKS = ("add", "remove", "split", "merge", "peek")


def is_buildings(layer: Any) -> bool:
    """Return whether a layer is polygons, and none of those that bldgx writes about buildings."""
    if not is_polygons(layer) or holds_changes(layer) or holds_cells(layer):
        return False
    names = set(layer.fields().names())
    return not (names >= {"edit", "register_id"} or names >= {"buildings", "per_km2"})


def chosen(box: LayerBox, name: str) -> Any:
    if (layer := box.currentLayer()) is None:
        raise EditError(f"Choose the {name} first.")
    return layer


def follow(box: LayerBox, layer: Any, key: str) -> None:
    """Choose the layer that belongs to another, as the project has noted it."""
    if known := layer and QgsProject.instance().mapLayer(layer.customProperty(key, "")):
        box.setLayer(known)


def hide(layer_id: str) -> None:
    if node := QgsProject.instance().layerTreeRoot().findLayer(layer_id):
        node.setItemVisibilityChecked(False)


class Page(QWidget):
    title = ""

    def __init__(self, panel: Panel) -> None:
        super().__init__(objectName=self.title.lower())
        self._panel, self._form = panel, QFormLayout(self)
        self.jobs: dict[str, Callable[[], None]] = {}
        self.progress = QProgressBar(objectName="progress")

    def layers(self) -> list[Any]:
        """Return those that this page's review needs, or None for one that is not chosen."""
        return [None]

    def open(self, iface: Any) -> Review:
        raise NotImplementedError

    def _choice(self, title: str, box: Any, hint: str) -> Any:
        box.setObjectName(title.lower())
        box.setToolTip(hint)
        self._form.addRow(title, box)
        return box

    def _where(self) -> QComboBox:
        box = self._choice("Where", QComboBox(), "A web map is always read within the view.")
        box.addItems(["The whole image", "The map's view"])
        return box

    def _looking(self, where: QComboBox) -> tuple[Any, Message]:
        """Return the imagery, and the parameters that say where and with which model to look."""
        imagery, canvas = chosen(self._panel.imagery, "imagery"), self._panel.canvas
        view = QgsReferencedRectangle(canvas.extent(), canvas.mapSettings().destinationCrs())
        is_bounded = where.currentIndex() > 0 or imagery.providerType() == "wms"
        return imagery, {**self._panel.model.parameters, **({"EXTENT": view} if is_bounded else {})}

    def _buttons(self, *names: str, is_wide: bool = False) -> list[QToolButton]:
        styles, row, buttons = Qt.ToolButtonStyle, QHBoxLayout(spacing=2), []
        for name in names:
            button = QToolButton(
                objectName=name, focusPolicy=Qt.FocusPolicy.NoFocus, autoRaise=not is_wide
            )
            button.setDefaultAction(self._panel.commands[name])
            button.setIconSize(self._panel.icon_size)
            if not name.endswith(("options", "more")):
                button.setToolButtonStyle(
                    styles.ToolButtonTextBesideIcon if is_wide else styles.ToolButtonTextUnderIcon
                )
                button.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
            if name == "peek":
                button.pressed.connect(lambda: self._panel.show_fills(False))
                button.released.connect(lambda: self._panel.show_fills(True))
            row.addWidget(button)
            buttons.append(button)
        self._form.addRow(row)
        return buttons

    def _open_dialog(self, name: str, parameters: Callable[[], Message]) -> None:
        import processing

        processing.execAlgorithmDialog(f"bldgx:{name}", parameters())
