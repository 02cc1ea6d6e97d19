"""Runs the plugin's algorithms in the background, as their dialogs would."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import (
    Qgis,
    QgsApplication,
    QgsMessageLog,
    QgsProcessing,
    QgsProcessingAlgRunnerTask,
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)
from qgis.PyQt.QtCore import QObject, pyqtSignal

from ..program import Message

Finish = Callable[[Message, list[Any]], str]
"""Takes an algorithm's results and the layers that it added, and returns a sentence on them."""


class _Feedback(QgsProcessingFeedback):
    def __init__(self) -> None:
        super().__init__()
        self.stage, self.errors, self.warnings = "Starting", list[str](), list[str]()

    def setProgressText(self, text: str) -> None:
        self.stage = text

    def reportError(self, error: str, fatalError: bool = False) -> None:
        self.errors.append(error)

    def pushWarning(self, warning: str) -> None:
        self.warnings.append(warning)

    def pushInfo(self, info: str) -> None:
        QgsMessageLog.logMessage(info, "bldgx", Qgis.MessageLevel.Info, False)


class Jobs(QObject):
    """One runs at a time. ``said`` also tells whether the sentence is a failure."""

    said = pyqtSignal(str, bool)
    progressed = pyqtSignal(str, int)
    changed = pyqtSignal()

    def __init__(self) -> None:
        super().__init__()
        self._task: Any = None

    @property
    def is_busy(self) -> bool:
        return self._task is not None

    def run(self, name: str, parameters: Message, finish: Finish) -> None:
        project = QgsProject.instance()
        self._algorithm = algorithm = QgsApplication.processingRegistry().createAlgorithmById(
            f"bldgx:{name}"
        )
        output = QgsProcessing.TEMPORARY_OUTPUT
        if algorithm.parameterDefinition("OUTPUT").type() == "vectorDestination":
            output = QgsProcessingOutputLayerDefinition(output, project)
        parameters = algorithm.preprocessParameters({**parameters, "OUTPUT": output})
        self._context, self._feedback, self._finish = QgsProcessingContext(), _Feedback(), finish
        self._context.setProject(project)
        self._feedback.progressChanged.connect(self._show_progress)
        self._task = QgsProcessingAlgRunnerTask(
            algorithm, parameters, self._context, self._feedback
        )
        if self._task.isCanceled():
            self._end(False, {})
            return
        self._task.executed.connect(self._end)
        QgsApplication.taskManager().addTask(self._task)
        self.said.emit("", False)
        self.changed.emit()

    def stop(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def _show_progress(self, percent: float) -> None:
        self.progressed.emit(self._feedback.stage, round(percent))

    def _end(self, is_done: bool, results: Message) -> None:
        from processing.gui.Postprocessing import handleAlgorithmResults

        project, feedback, self._task = QgsProject.instance(), self._feedback, None
        if is_done and results:
            known = set(project.mapLayers())
            handleAlgorithmResults(self._algorithm, self._context, feedback)
            layers = [layer for key, layer in project.mapLayers().items() if key not in known]
            self.said.emit(_joined([self._finish(results, layers), *feedback.warnings]), False)
        elif feedback.errors:
            self.said.emit(_joined(feedback.errors), True)
        else:
            self.said.emit(
                "Stopped. The same run goes on from the work that was last saved.", False
            )
        self.changed.emit()


def _joined(sentences: list[str]) -> str:
    """The messages speak of a dialog, which the panel opens only on request."""
    text = " ".join(sentences).strip().replace("In this dialog", "Under More options")
    return text.replace("You can type", "Under More options, you can type")
