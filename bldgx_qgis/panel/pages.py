"""The pages that find, correct and compare."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qgis.core import QgsFeatureRequest, QgsProject
from qgis.PyQt.QtWidgets import QMenu, QToolButton

from ..correcting.building_review import BuildingReview
from ..correcting.change_review import ChangeReview, holds_changes
from ..correcting.editing import value
from ..correcting.review import Review, counted
from ..looks import is_polygons
from ..program import Message
from .count_page import CountPage
from .page import MARKS, Page, chosen, follow, hide, is_buildings
from .widgets import LayerBox, legend

if TYPE_CHECKING:
    from .dock import Panel

_REGISTER = "bldgx/register"


class FindPage(Page):
    title = "Find"

    def __init__(self, panel: Panel, correct: CorrectPage, count: CountPage) -> None:
        super().__init__(panel)
        self._correct, self._count, self._area = correct, count, self._where()
        self._buttons("find", "options", is_wide=True)
        self.jobs = {
            "find": lambda: panel.runner.run("predict", self._parameters(), self._found),
            "options": lambda: self._open_dialog("predict", self._parameters),
        }

    def _parameters(self) -> Message:
        imagery, looking = self._looking(self._area)
        return {"INPUT": imagery, **looking}

    def _found(self, results: Message, layers: list[Any]) -> str:
        for page in (self._correct, self._count):
            page.buildings.setLayer(layers[0])
        self._panel.tabs.setCurrentWidget(self._correct)
        return (
            f"Found {counted(results['BUILDINGS'], 'building')}, and saved them as "
            f"{Path(results['OUTPUT']).name}. Press N to review them."
        )


class CorrectPage(Page):
    title = "Correct"

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self.buildings = self._choice("Buildings", LayerBox(is_buildings), "The layer to correct.")
        self._buttons(*MARKS)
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
            "Register", LayerBox(is_buildings), "The buildings as you have them."
        )
        self._area = self._where()
        self._buttons("compare", "options", is_wide=True)
        changes = LayerBox(lambda layer: is_polygons(layer) and holds_changes(layer))
        self._changes = self._choice("Changes", changes, "The changes to decide.")
        self._buttons("accept", "reject", "separate", "peek")
        self._buttons("previous", "next", "undo", "save")
        self._form.addRow(self.progress)
        self._buttons("update", "update options", is_wide=True)
        self.jobs = {
            "compare": self._compare,
            "options": lambda: self._open_dialog("compare", self._parameters),
            "update": self._update,
            "update options": lambda: self._open_dialog("update", self._update_parameters),
        }

    def layers(self) -> list[Any]:
        return [self._changes.currentLayer()]

    def open(self, iface: Any) -> Review:
        follow(self._register, layer := self._changes.currentLayer(), _REGISTER)
        return ChangeReview(iface, layer)

    def _parameters(self) -> Message:
        imagery, looking = self._looking(self._area)
        return {"NOW": imagery, "BEFORE": chosen(self._register, "register"), **looking}

    def _compare(self) -> None:
        register = chosen(self._register, "register").id()

        def compared(results: Message, layers: list[Any]) -> str:
            layers[0].setCustomProperty(_REGISTER, register)
            # The changes show the register's outlines, whose own fill would hide the roofs.
            hide(register)
            self._changes.setLayer(layers[0])
            return (
                "Found {NEW:,} new, {GONE:,} gone and {CHANGED:,} changed. "
                "Press N to decide on each.".format(**results)
            )

        self._panel.runner.run("compare", self._parameters(), compared)

    def _update_parameters(self) -> Message:
        return {
            "REGISTER": chosen(self._register, "register"),
            "CHANGES": chosen(self._changes, "changes"),
        }

    def _update(self) -> None:
        parameters, review = self._update_parameters(), self._panel.review
        undecided = len(review.walk.open) if review else 0

        def updated(results: Message, _: list[Any]) -> str:
            edits = "Added {ADDED:,}, removed {REMOVED:,} and changed {CHANGED:,}".format(**results)
            return (
                f"{edits}, in {Path(results['OUTPUT']).name}. The register itself is as it was."
                + f" Left out {counted(undecided, 'undecided change')}." * bool(undecided)
            )

        self._panel.runner.run("update", parameters, updated)
