"""``bldgx:train``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingOutputNumber,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterVectorLayer,
)

from .base import DECIMAL, POLYGONS, Command

_SUFFIX = ".safetensors"
_DRAWN = [*POLYGONS, QgsProcessing.SourceType.TypeVectorPoint]
# Each output's name, with its key among the validation scores and its title.
_SCORES = {
    "IOU": ("iou", "IoU"),
    "F1": ("instance_f1", "Instance F1"),
    "FOUND": ("found", "Buildings found"),
}


class Train(Command):
    identifier, title = "train", "Fine-tune a model"
    ending = "model"
    is_resumable = True
    help = (
        "Teaches a model your own place. Draw every building in a small area, a hundred or more, "
        "and give that area. Up to half of it is held out, and the new model is kept only if it "
        "does clearly better there. With 0 minutes, only the pixel size and the thresholds are "
        "chosen; that needs no PyTorch, and a dot on each building is enough."
    )

    def add_parameters(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("INPUT", "Imagery"))
        self.addParameter(QgsProcessingParameterVectorLayer("LABELS", "Drawn buildings", _DRAWN))
        self.add_area(
            "Extent in which every building is drawn", "Or an area in which all are drawn"
        )
        self.add_model("Model to start from", any_maker=False)
        self.addParameter(
            QgsProcessingParameterNumber("MINUTES", "Minutes", DECIMAL, 5, minValue=0)
        )
        self.add_heights()
        self.add_advanced(
            QgsProcessingParameterBoolean("RESTART", "Discard a cancelled run", False)
        )
        self.addParameter(
            QgsProcessingParameterFileDestination("OUTPUT", "New model", "Models (*.safetensors)")
        )
        for name, (_, title) in _SCORES.items():
            for when in ("before", "after"):
                output = QgsProcessingOutputNumber(f"{name}_{when.upper()}", f"{title} {when}")
                self.addOutput(output)
        self.addOutput(QgsProcessingOutputNumber("LABELLED", "Buildings held out"))

    def describe(self, parameters: Any, context: Any) -> None:
        imagery = self.parameterAsRasterLayer(parameters, "INPUT", context)
        self.line.arguments = [self.line.source(imagery)]
        self.line.options["labels"] = self.line.plain_source(
            self.parameterAsVectorLayer(parameters, "LABELS", context)
        )
        self.line.options["from"] = self.model(parameters, context)
        self.line.options["minutes"] = self.parameterAsDouble(parameters, "MINUTES", context)
        self.line.options["restart"] = self.parameterAsBool(parameters, "RESTART", context)
        self.read_area(parameters, context)
        self.read_heights(parameters, context)
        self.output = self.parameterAsFileOutput(parameters, "OUTPUT", context)
        if not self.output.lower().endswith(_SUFFIX):
            self.output += _SUFFIX

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        for sentence in _in_words(result):
            feedback.pushInfo(sentence)
        feedback.pushInfo(
            f'To use the model, choose {self.output} under "Or a model of your own" in '
            '"Find buildings".'
        )
        if self.is_output_temporary:
            feedback.pushWarning(
                "QGIS deletes this model when it closes; to keep it, copy it to another folder."
            )

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        sites = {when: next(iter(result[when].values())) for when in ("before", "after")}
        scores = {
            f"{name}_{when.upper()}": site.get(key)
            for name, (key, _) in _SCORES.items()
            for when, site in sites.items()
        }
        return {**scores, "LABELLED": sites["after"]["labelled"]}


def _in_words(result: dict[str, Any]) -> Iterator[str]:
    before, after = (next(iter(result[when].values())) for when in ("before", "after"))
    resumed = ", including those of the cancelled run" * result["resumed"]
    if result["curves"]:
        yield f"Steps of training: {result['steps']:,}{resumed}. Curves: {result['curves'][-1]}"
    if thresholds := result.get("thresholds"):
        changed = ", ".join(f"{name} {value:g}" for name, value in thresholds.items())
        yield f"Thresholds changed to suit the labels: {changed}."
    yield f"The part that was held out has {after['labelled']:,.0f} of your buildings. There:"
    if "iou" in after:
        yield (
            f"- IoU, or how well the areas overlap, went from {before['iou']:.1%} to "
            f"{after['iou']:.1%}."
        )
    yield (
        f"- Instance F1, or how well single buildings match, went from "
        f"{before['instance_f1']:.1%} to {after['instance_f1']:.1%}."
    )
    yield f"- The buildings found went from {before['found']:,.0f} to {after['found']:,.0f}."
    if result["improved"]:
        yield "Expect such a gain only on ground like that which you have drawn."
    else:
        yield "Nothing did clearly better than the starting model, so that was kept."
