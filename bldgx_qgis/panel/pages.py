"""The panel's four pages. Each has its choices, the jobs that it starts, and its review."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsFeatureRequest,
    QgsProject,
    QgsReferencedRectangle,
    QgsVectorLayer,
    QgsWkbTypes,
)
from qgis.PyQt.QtCore import Qt, QUrl
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QMenu,
    QProgressBar,
    QSizePolicy,
    QToolButton,
    QWidget,
)

from .. import looks, sources
from ..correcting.building_review import BuildingReview
from ..correcting.cell_review import CellReview, holds_cells
from ..correcting.change_review import ChangeReview, holds_changes
from ..correcting.editing import CHECKED, EditError, is_set, value
from ..correcting.review import Review, counted
from ..looks import is_polygons
from ..naming import result_path
from ..program import Message
from .widgets import LayerBox, legend

if TYPE_CHECKING:
    from .dock import Panel

_MARKS = ("add", "remove", "split", "merge", "peek")
_TRUTH, _FOUND, _REGISTER = "bldgx/truth", "bldgx/found", "bldgx/register"


def _is_buildings(layer: Any) -> bool:
    """Return whether a layer is polygons, and none of those that bldgx writes about buildings."""
    if not is_polygons(layer) or holds_changes(layer) or holds_cells(layer):
        return False
    names = set(layer.fields().names())
    return not (names >= {"edit", "register_id"} or names >= {"buildings", "per_km2"})


def _chosen(box: LayerBox, name: str) -> Any:
    if (layer := box.currentLayer()) is None:
        raise EditError(f"Choose the {name} first.")
    return layer


def _follow(box: LayerBox, layer: Any, key: str) -> None:
    """Choose the layer that belongs to another, as the project has noted it."""
    if known := layer and QgsProject.instance().mapLayer(layer.customProperty(key, "")):
        box.setLayer(known)


def _hide(layer_id: str) -> None:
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
        imagery, canvas = _chosen(self._panel.imagery, "imagery"), self._panel.canvas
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
            if name not in ("options", "more"):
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


class FindPage(Page):
    title = "Find"

    def __init__(self, panel: Panel, correct: CorrectPage) -> None:
        super().__init__(panel)
        self._correct, self._area = correct, self._where()
        self._buttons("find", "options", is_wide=True)
        self.jobs = {
            "find": lambda: panel.runner.run("predict", self._parameters(), self._found),
            "options": lambda: self._open_dialog("predict", self._parameters),
        }

    def _parameters(self) -> Message:
        imagery, looking = self._looking(self._area)
        return {"INPUT": imagery, **looking}

    def _found(self, results: Message, layers: list[Any]) -> str:
        self._correct.buildings.setLayer(layers[0])
        self._panel.tabs.setCurrentWidget(self._correct)
        return (
            f"Found {counted(results['BUILDINGS'], 'building')}, and saved them as "
            f"{Path(results['OUTPUT']).name}. Press N to review them."
        )


class CorrectPage(Page):
    title = "Correct"

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.buildings = self._choice("Buildings", LayerBox(_is_buildings), "The layer to correct.")
        self._buttons(*_MARKS)
        self._buttons("previous", "next", "done", "undo", "save")
        self._form.addRow(self.progress)
        self._form.addRow(legend())
        *_, more = self._buttons("learn", "apply", "discard", "more", is_wide=True)
        menu = QMenu(more)
        menu.addActions([panel.commands["reopen"], panel.commands["areas"]])
        more.setMenu(menu)
        more.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)

    def layers(self) -> list[Any]:
        return [self.buildings.currentLayer()]

    def open(self, iface: Any) -> Review:
        (layer,), panel = self.layers(), self._panel
        first = next(layer.getFeatures(QgsFeatureRequest().setLimit(1)), None)
        for other in QgsProject.instance().mapLayers().values():
            if first and Path(other.source()).name == value(first, "source"):
                panel.imagery.setLayer(other)
        review = BuildingReview(iface, layer)
        review.progressed.connect(panel.show_progress)
        review.learned.connect(lambda: panel.model.offer(review.record.model))
        panel.model.offer(review.record.model)
        return review


class ComparePage(Page):
    title = "Compare"

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._register = self._choice(
            "Register", LayerBox(_is_buildings), "The buildings as you have them."
        )
        self._area = self._where()
        self._buttons("compare", "options", is_wide=True)
        changes = LayerBox(lambda layer: is_polygons(layer) and holds_changes(layer))
        self._changes = self._choice("Changes", changes, "The changes to decide.")
        self._buttons("accept", "reject", "separate", "peek")
        self._buttons("previous", "next", "undo", "save")
        self._form.addRow(self.progress)
        self._buttons("update", is_wide=True)
        self.jobs = {
            "compare": self._compare,
            "options": lambda: self._open_dialog("compare", self._parameters),
            "update": self._update,
        }

    def layers(self) -> list[Any]:
        return [self._changes.currentLayer()]

    def open(self, iface: Any) -> Review:
        _follow(self._register, layer := self._changes.currentLayer(), _REGISTER)
        return ChangeReview(iface, layer)

    def _parameters(self) -> Message:
        imagery, looking = self._looking(self._area)
        return {"NOW": imagery, "BEFORE": _chosen(self._register, "register"), **looking}

    def _compare(self) -> None:
        register = _chosen(self._register, "register").id()

        def compared(results: Message, layers: list[Any]) -> str:
            layers[0].setCustomProperty(_REGISTER, register)
            # The changes show the register's outlines, whose own fill would hide the roofs.
            _hide(register)
            self._changes.setLayer(layers[0])
            return (
                "{NEW:,} buildings are new, {GONE:,} are gone and {CHANGED:,} have changed. "
                "Press N to decide on each.".format(**results)
            )

        self._panel.runner.run("compare", self._parameters(), compared)

    def _update(self) -> None:
        def updated(results: Message, _: list[Any]) -> str:
            edits = "Added {ADDED:,}, removed {REMOVED:,} and changed {CHANGED:,}".format(**results)
            return f"{edits}, in {Path(results['OUTPUT']).name}. The register itself is as it was."

        parameters = {
            "REGISTER": _chosen(self._register, "register"),
            "CHANGES": _chosen(self._changes, "changes"),
        }
        self._panel.runner.run("update", parameters, updated)


class CountPage(Page):
    title = "Count"

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._found = self._choice(
            "Buildings", LayerBox(_is_buildings), "The buildings as they were found."
        )
        self._way = self._choice(
            "Check by", QComboBox(), "Dots are quicker. Outlines also score the shapes."
        )
        self._way.addItems(["A dot on each roof", "Correcting outlines"])
        self._buttons("sample", is_wide=True)
        cells = LayerBox(lambda layer: is_polygons(layer) and holds_cells(layer))
        self._cells = self._choice("Cells", cells, "The sample to check.")
        truth = LayerBox(lambda layer: _is_buildings(layer) or _is_points(layer), is_optional=True)
        self._truth = self._choice("Truth", truth, "The layer that takes your dots or outlines.")
        self._buttons(*_MARKS)
        self._buttons("previous", "next", "done", "undo", "save")
        self._form.addRow(self.progress)
        self._zones = self._choice(
            "Zones", LayerBox(_is_buildings, is_optional=True), "Optional: count in each of these."
        )
        self._buttons("count", "options", is_wide=True)
        for signal in (self._cells.layerChanged, QgsProject.instance().readProject):
            signal.connect(self._recall)
        self.jobs = {
            "sample": self._sample,
            "count": self._count,
            "options": lambda: self._open_dialog("statement", self._parameters),
        }

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._recall()

    def layers(self) -> list[Any]:
        return [self._truth.currentLayer(), self._cells.currentLayer()]

    def open(self, iface: Any) -> Review:
        truth, cells = self.layers()
        if truth is self._found.currentLayer():
            raise EditError(
                "The count needs the buildings as they were found; check a copy of them."
            )
        cells.setCustomProperty(_TRUTH, truth.id())
        self._way.setCurrentIndex(int(is_polygons(truth)))
        return CellReview(iface, cells, truth)

    def _recall(self, *_: Any) -> None:
        for box, key in ((self._found, _FOUND), (self._truth, _TRUTH)):
            _follow(box, self._cells.currentLayer(), key)

    def _sample(self) -> None:
        found, by_dots = _chosen(self._found, "buildings"), self._way.currentIndex() == 0
        key, project = found.id(), QgsProject.instance()

        def drawn(results: Message, layers: list[Any]) -> str:
            if project.mapLayer(key) is None:
                return ""
            truth = project.addMapLayer(_new_truth(found, layers[0], by_dots=by_dots))
            # What was found must not sway the check.
            _hide(key)
            layers[0].setCustomProperty(_FOUND, key)
            layers[0].setCustomProperty(_TRUTH, truth.id())
            self._truth.setLayer(None)
            self._cells.setLayer(layers[0])
            self._recall()
            buildings = counted(results["TO_CHECK"], "building")
            return f"The cells hold about {buildings}. Press N to check them."

        # A layer of bldgx's own knows the ground that was seen. For any other, the imagery says.
        is_known = "bldgx_seen" in sources.our_metadata(found)
        imagery = {} if is_known else {"IMAGE": _chosen(self._panel.imagery, "imagery")}
        self._panel.runner.run("sample", {"INPUT": found, **imagery}, drawn)

    def _parameters(self) -> Message:
        cells, found = self._cells.currentLayer(), _chosen(self._found, "buildings")
        parameters = {"INPUT": found, "ZONES": self._zones.currentLayer()}
        if parameters["ZONES"] is found:
            raise EditError("Those are the buildings themselves; choose other zones, or none.")
        is_of_found = cells is not None and cells.customProperty(_FOUND, found.id()) == found.id()
        if is_of_found and any(is_set(cell, CHECKED) for cell in cells.getFeatures()):
            parameters.update(SAMPLE=cells, TRUTH=_chosen(self._truth, "truth"))
        return parameters

    def _count(self) -> None:
        parameters, runner = self._parameters(), self._panel.runner

        def stated(results: Message, _: list[Any]) -> str:
            QDesktopServices.openUrl(QUrl.fromLocalFile(results["OUTPUT"]))
            words = ["The layer has {BUILDINGS:,} buildings."]
            if "SAMPLE" in parameters:
                words += [
                    "The true number is about {ESTIMATE:,} (95% interval: {LOW:,} to {HIGH:,})."
                ]
            words = [sentence.format(**results) for sentence in words]
            return f"{' '.join(words)} The statement is {Path(results['OUTPUT']).name}."

        def state(_: Message, layers: list[Any]) -> str:
            for zones in layers:
                zones.setOpacity(0.4)
            runner.run("statement", parameters, stated)
            return ""

        if parameters["ZONES"] is None:
            state({}, [])
        else:
            runner.run("count", parameters, state)


def _is_points(layer: Any) -> bool:
    return (
        isinstance(layer, QgsVectorLayer)
        and layer.geometryType() == QgsWkbTypes.GeometryType.PointGeometry
    )


def _new_truth(found: Any, cells: Any, *, by_dots: bool) -> Any:
    """Return a new, saved layer: one for dots, or a copy of the buildings."""
    path = result_path(found, "dots" if by_dots else "truth")
    dots = QgsVectorLayer("Point", "dots", "memory")
    dots.setCrs(cells.crs())
    sources.write_copy(dots if by_dots else found, path, "dots" if by_dots else "buildings")
    layer = QgsVectorLayer(path, Path(path).stem)
    layer.setRenderer(looks.of_dots() if by_dots else found.renderer().clone())
    return layer
