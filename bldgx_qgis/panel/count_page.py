"""The page that draws cells, has them checked, and counts."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProject, QgsVectorLayer, QgsWkbTypes
from qgis.PyQt.QtCore import QUrl
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QComboBox

from .. import looks, sources
from ..correcting.cell_review import CellReview, holds_cells
from ..correcting.editing import CHECKED, EditError, is_set
from ..correcting.review import Review, counted
from ..looks import is_polygons
from ..naming import AS_FOUND_ENDING, result_path
from ..program import Message
from .page import MARKS, Page, chosen, follow, hide, is_buildings
from .widgets import LayerBox

if TYPE_CHECKING:
    from .dock import Panel

_TRUTH, _FOUND, _ZONES = "bldgx/truth", "bldgx/found", "bldgx/zones"


class CountPage(Page):
    title = "Count"

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.buildings = self._choice(
            "Buildings", LayerBox(is_buildings), "The buildings as they were found."
        )
        self._way = self._choice(
            "Check by",
            QComboBox(),
            "For a new sample. Dots are quicker; outlines also score the shapes.",
        )
        self._way.addItems(["A dot on each roof", "Correcting outlines"])
        self._buttons("sample", is_wide=True)
        cells = LayerBox(lambda layer: is_polygons(layer) and holds_cells(layer))
        self._cells = self._choice("Cells", cells, "The sample to check.")
        truth = LayerBox(lambda layer: is_buildings(layer) or _is_points(layer), is_optional=True)
        self._truth = self._choice("Truth", truth, "The layer that takes your dots or outlines.")
        self._buttons(*MARKS)
        self._buttons("previous", "next", "done", "undo", "save")
        self._form.addRow(self.progress)
        self._zones = self._choice(
            "Zones", LayerBox(is_buildings, is_optional=True), "Optional: count in each of these."
        )
        self._buttons("count", "options", is_wide=True)
        for signal in (self._cells.layerChanged, QgsProject.instance().readProject):
            signal.connect(self._recall)
        self.jobs = {
            "sample": self._sample,
            "count": self._count,
            "options": lambda: self._open_dialog("statement", self._dialog_parameters),
        }

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._recall()

    def layers(self) -> list[Any]:
        return [self._truth.currentLayer(), self._cells.currentLayer()]

    def open(self, iface: Any) -> Review:
        truth, cells = self.layers()
        if truth is self.buildings.currentLayer():
            raise EditError(
                "The count needs the buildings as they were found; check a copy of them."
            )
        cells.setCustomProperty(_TRUTH, truth.id())
        self._way.setCurrentIndex(int(is_polygons(truth)))
        return CellReview(iface, cells, truth)

    def _recall(self, *_: Any) -> None:
        for box, key in ((self.buildings, _FOUND), (self._truth, _TRUTH), (self._zones, _ZONES)):
            follow(box, self._cells.currentLayer(), key)

    def _checked_cells(self) -> Any:
        """Return the chosen cells, if they are those of the chosen buildings and one is ticked."""
        cells, key = self._cells.currentLayer(), chosen(self.buildings, "buildings").id()
        if cells is None or cells.customProperty(_FOUND, key) != key:
            return None
        return cells if any(is_set(cell, CHECKED) for cell in cells.getFeatures()) else None

    def _sample(self) -> None:
        found, by_dots = chosen(self.buildings, "buildings"), self._way.currentIndex() == 0
        earlier, truth = self._checked_cells(), self._truth.currentLayer()
        if earlier is not None and truth is not None and is_polygons(truth) != by_dots:
            if earlier.isModified():
                raise EditError("Save your work first; the new cells are added to a copy of these.")
            parameters = {"INPUT": _as_found(found, earlier), "MORE": earlier}
        else:
            # A layer of bldgx's own knows the ground that was seen. Of any other, the imagery says.
            is_known = "bldgx_seen" in sources.our_metadata(found)
            imagery = {} if is_known else {"IMAGE": chosen(self._panel.imagery, "imagery")}
            parameters, truth = {"INPUT": found, **imagery}, None
        # What was found must not sway the check, and an earlier sample would be in the way.
        before = found, self._cells.currentLayer(), self._truth.currentLayer()
        hidden = [layer.id() for layer in before if layer not in (None, truth)]
        needed, project = [layer.id() for layer in (found, truth) if layer], QgsProject.instance()

        def drawn(results: Message, layers: list[Any]) -> str:
            if not all(map(project.mapLayer, needed)):
                return ""
            sources.write_copy(parameters["INPUT"], _as_found_path(cells := layers[0]))
            checks = truth or project.addMapLayer(_new_truth(found, cells, by_dots=by_dots))
            for key in hidden:
                hide(key)
            cells.setCustomProperty(_FOUND, found.id())
            cells.setCustomProperty(_TRUTH, checks.id())
            self._truth.setLayer(None)
            self._cells.setLayer(cells)
            self._recall()
            buildings = counted(results["TO_CHECK"], "building")
            return f"The cells to check hold about {buildings}. Press N to begin."

        self._panel.runner.run("sample", parameters, drawn)

    def _parameters(self) -> Message:
        found, zones = chosen(self.buildings, "buildings"), self._zones.currentLayer()
        if zones is found:
            raise EditError("Those are the buildings themselves; choose other zones, or none.")
        if (cells := self._checked_cells()) is None:
            return {"INPUT": found, "ZONES": zones}
        cells.setCustomProperty(_ZONES, zones.id() if zones else "")
        truth = chosen(self._truth, "truth")
        return {"INPUT": _as_found(found, cells), "ZONES": zones, "SAMPLE": cells, "TRUTH": truth}

    def _dialog_parameters(self) -> Message:
        """A dialog takes a layer that is not in the project only by its file."""
        parameters = self._parameters()
        if (found := parameters["INPUT"]) is not self.buildings.currentLayer():
            parameters["INPUT"] = found.source()
        return parameters

    def _count(self) -> None:
        parameters, runner, review = self._parameters(), self._panel.runner, self._panel.review
        is_checking = review is not None and bool(review.walk.open)

        def stated(results: Message, _: list[Any]) -> str:
            QDesktopServices.openUrl(QUrl.fromLocalFile(results["OUTPUT"]))
            words = ["The layer has {BUILDINGS:,} buildings."]
            if "SAMPLE" in parameters:
                words = [
                    "{BUILDINGS:,} buildings were found.",
                    "The true number is about {ESTIMATE:,} (95% interval: {LOW:,} to {HIGH:,}).",
                ]
            if results["MORE_CELLS"]:
                words += ["About {MORE_CELLS:,} more cells would halve the interval."]
            words = [sentence.format(**results) for sentence in words]
            return f"{' '.join(words)} The statement is {Path(results['OUTPUT']).name}."

        def state(_: Message, layers: list[Any]) -> str:
            for zones in layers:
                zones.setOpacity(0.4)
                if is_checking:
                    hide(zones.id())
            runner.run("statement", parameters, stated)
            return ""

        if parameters["ZONES"] is None:
            state({}, [])
        else:
            runner.run("count", parameters, state)


def _as_found_path(cells: Any) -> str:
    return str(Path(cells.source().partition("|")[0]).with_suffix("")) + AS_FOUND_ENDING


def _as_found(found: Any, cells: Any) -> Any:
    """Return the buildings as they were when the cells were drawn, whatever was corrected since."""
    is_kept = cells.providerType() == "ogr" and Path(_as_found_path(cells)).exists()
    return QgsVectorLayer(_as_found_path(cells), found.name()) if is_kept else found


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
