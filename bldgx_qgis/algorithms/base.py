"""The steps of a run and the parameters that the algorithms share."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from qgis.core import (
    NULL,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingUtils,
    QgsProject,
)

from .. import sources
from ..command_line import TYPED_TITLE, CommandLine, typed_words
from ..loading import PendingLayer
from ..naming import refuse_if_reviewed, result_path
from ..program import child_environment, find_command, run_bldgx

POLYGONS = [QgsProcessing.SourceType.TypeVectorPolygon]
VECTOR_EXTENSIONS = ["gpkg", "fgb", "geojson", "shp", "parquet"]
DECIMAL = QgsProcessingParameterNumber.Type.Double
WHOLE = QgsProcessingParameterNumber.Type.Integer
# The first is the model that bldgx uses unless it is told otherwise.
MODELS = ["accurate", "fast"]


class Algorithm(QgsProcessingAlgorithm):
    identifier = title = help = ""

    def name(self) -> str:
        return self.identifier

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return self.help

    def createInstance(self) -> Algorithm:
        return type(self)()

    def add_advanced(self, parameter: Any) -> None:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        self.addParameter(parameter)


class Command(Algorithm):
    """Layers are read in ``describe``, on the main thread; the program runs in the background."""

    layer_name, output_option = "buildings", "output"
    # A result that the user does not name gets the name of this input, and then ``ending``.
    named_after, ending = "INPUT", "buildings"
    is_resumable = False

    def add_parameters(self) -> None:
        """Add the algorithm's own parameters and outputs."""
        raise NotImplementedError

    def describe(self, parameters: Any, context: Any) -> None:
        """Fill in the command ``line``, and set ``output``."""
        raise NotImplementedError

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        """Return the algorithm's outputs other than its file."""
        return {}

    def tell(self, result: dict[str, Any], feedback: Any) -> None:
        """Say in the log what the outputs alone would not."""

    def load(self, pending: PendingLayer, context: Any) -> None:
        """Add the result to the project, if the user has asked for that."""
        pending.load(self.output, self.layer_name, context)

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_parameters()
        self.add_advanced(QgsProcessingParameterString("EXTRA", TYPED_TITLE, optional=True))

    def preprocessParameters(self, parameters: Any) -> Any:
        """Name a temporary output, which QGIS would delete when it closes, with any corrections.

        QGIS calls this for what a user has entered, and not for a script or a model's step.
        """
        output, context = parameters.get("OUTPUT"), QgsProcessingContext()
        is_layer = isinstance(output, QgsProcessingOutputLayerDefinition)
        if (output.sink.staticValue() if is_layer else output) != QgsProcessing.TEMPORARY_OUTPUT:
            return parameters
        context.setProject(QgsProject.instance())
        if (layer := self.parameterAsLayer(parameters, self.named_after, context)) is None:
            return parameters
        path = result_path(layer, self.ending, self.extension(layer))
        if is_layer:
            path = QgsProcessingOutputLayerDefinition(path, output.destinationProject)
        return {**parameters, "OUTPUT": path}

    def extension(self, layer: Any) -> str:
        """Return that of a result which is named after ``layer``."""
        return self.parameterDefinition("OUTPUT").defaultFileExtension()

    def prepareAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> bool:
        program = find_command()
        if program is None:
            raise QgsProcessingException('bldgx is not set up; run "Set up bldgx" in this toolbox.')
        self._program, self._is_written = program, False
        self.line, self.output = CommandLine(self.identifier, feedback), ""
        self.line.typed = typed_words(self.parameterAsString(parameters, "EXTRA", context))
        try:
            self.describe(parameters, context)
            self.line.settle_rasters()
            sources.refuse_if_open(self.output, context.project())
            refuse_if_reviewed(self.output)
        finally:
            self._pending = PendingLayer(self.output, context)
        self._environment = {**child_environment(), **self.line.variables}
        return True

    def processAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> dict[str, Any]:
        written = self._working_path()
        self.line.options.update({self.output_option: written, "json": True})
        self.line.options["overwrite"] = bool(written)
        fields = {field.name(): _where_shown(field) for field in self.parameterDefinitions()}
        if is_given(parameters, "AREA"):
            fields["EXTENT"] = fields["AREA"]
        explain = partial(self.line.with_hints, fields=fields)
        command = [*self._program, *self.line.words()]
        result = run_bldgx(command, self._environment, feedback, explain)
        if feedback.isCanceled() and self.is_resumable:
            feedback.pushInfo("Stopped. The same run goes on from the work that was last saved.")
        if not result:
            return {}
        for account in result.get("inputs", []):
            feedback.pushInfo(account["summary"])
        if written != self.output:
            shutil.move(written, self.output)
        self._is_written = True
        self.tell(result, feedback)
        if self.output and not self.is_output_temporary:
            feedback.pushInfo(f"The result is saved as {self.output}")
        return {"OUTPUT": self.output, **self.summarise(result)}

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        if self._is_written:
            self.load(self._pending, context)
        # With an empty result here, QGIS keeps that of processAlgorithm.
        return {}

    @property
    def is_output_temporary(self) -> bool:
        return Path(QgsProcessingUtils.tempFolder()) in Path(self.output).parents

    def _working_path(self) -> str:
        """A temporary output has a new name in each run, and saved work is found by the name."""
        if not (self.is_resumable and self.is_output_temporary):
            return self.output
        key = hashlib.sha256(repr([Path.home(), self.line.arguments[0]]).encode()).hexdigest()[:16]
        name = f"bldgx-{self.identifier}-{key}{Path(self.output).suffix}"
        return str(Path(tempfile.gettempdir(), name))

    def add_model(self, title: str = "Model", *, any_maker: bool = True) -> None:
        self.addParameter(
            QgsProcessingParameterEnum("MODEL", title, MODELS, False, MODELS[0], False, True)
        )
        self.addParameter(
            QgsProcessingParameterFile(
                "MODEL_FILE",
                "Or a model of your own",
                optional=True,
                fileFilter="Models (*.safetensors *.onnx)"
                if any_maker
                else "Models (*.safetensors)",
            )
        )
        if any_maker:
            self.addParameter(
                QgsProcessingParameterFile(
                    "MODEL_CARD",
                    "Card of an ONNX model from another tool",
                    optional=True,
                    fileFilter="Model cards (*.toml)",
                )
            )

    def model(self, parameters: Any, context: Any) -> str:
        file = self.parameterAsFile(parameters, "MODEL_FILE", context)
        return file or self.parameterAsEnumString(parameters, "MODEL", context)

    def read_model(self, parameters: Any, context: Any) -> None:
        """The usual model is not named, because bldgx refuses a model that no input needs."""
        if (model := self.model(parameters, context)) != MODELS[0]:
            self.line.options["model"] = model
        self.line.options["model-card"] = self.parameterAsFile(parameters, "MODEL_CARD", context)

    def add_area(
        self, title: str = "Extent, which a web map needs", polygons: str = "Or an area"
    ) -> None:
        self.addParameter(QgsProcessingParameterExtent("EXTENT", title, optional=True))
        self.addParameter(
            QgsProcessingParameterFeatureSource("AREA", polygons, POLYGONS, optional=True)
        )

    def read_area(self, parameters: Any, context: Any) -> None:
        area = self.parameterAsSource(parameters, "AREA", context)
        extent = self.parameterAsExtent(parameters, "EXTENT", context)
        if area is not None and not extent.isEmpty():
            raise QgsProcessingException("Give an extent or an area, not both.")
        if area is not None:
            self.line.options["aoi"] = sources.exported(area)
        elif not extent.isEmpty():
            crs = self.parameterAsExtentCrs(parameters, "EXTENT", context)
            self.line.options["aoi"] = sources.exported_extent(extent, crs)

    def add_heights(self) -> None:
        self.addParameter(
            QgsProcessingParameterRasterLayer("DSM", "Surface model (DSM)", optional=True)
        )
        self.addParameter(
            QgsProcessingParameterFile(
                "CLOUD",
                "Or a point cloud, or a folder of them",
                optional=True,
                fileFilter="Point clouds (*.las *.laz);;All files (*)",
            )
        )
        for name, title in (("DTM", "Terrain model (DTM)"), ("NDSM", "Height above ground (nDSM)")):
            self.add_advanced(QgsProcessingParameterRasterLayer(name, title, optional=True))

    def read_heights(self, parameters: Any, context: Any) -> None:
        for name in ("DSM", "DTM", "NDSM"):
            if is_given(parameters, name):
                layer = self.parameterAsRasterLayer(parameters, name, context)
                self.line.options[name.lower()] = self.line.plain_source(layer)
        if cloud := self.parameterAsFile(parameters, "CLOUD", context):
            if is_given(parameters, "DSM"):
                raise QgsProcessingException("Give a surface model or a point cloud, not both.")
            self.line.options["dsm"] = cloud

    def add_imagery_options(self) -> None:
        self.add_number("PIXEL_SIZE", "Pixel size that the model works at, in metres", DECIMAL, 0)
        self.add_number("LOW", "Probability that buildings grow to", DECIMAL, 0.01, 0.99)
        self.add_number("EDGE", "Edge threshold; lower splits more buildings", DECIMAL, 0.01, 1)
        self.add_number("GAP", "Gap threshold; 0 makes neighbours share walls", DECIMAL, 0, 1)
        self.add_number("ZOOM", "Zoom level of a web map", WHOLE, 0)
        self.add_number("MAX_TILES", "Most tiles to fetch from a web map", WHOLE, 0)

    def read_imagery_options(self, parameters: Any, context: Any) -> None:
        self.read_numbers(
            parameters, context, "PIXEL_SIZE", "LOW", "EDGE", "GAP", "ZOOM", "MAX_TILES"
        )

    def add_mask_value(self) -> None:
        title = "Value of the buildings in a mask, or their colour as R,G,B"
        self.add_advanced(QgsProcessingParameterString("MASK_VALUE", title, optional=True))

    def read_mask_value(self, parameters: Any, context: Any) -> None:
        self.line.options["mask-value"] = self.parameterAsString(parameters, "MASK_VALUE", context)

    def add_number(
        self, name: str, title: str, kind: Any, least: float, most: float | None = None
    ) -> None:
        """Add an advanced number that is not set at first."""
        parameter = QgsProcessingParameterNumber(name, title, kind, optional=True, minValue=least)
        if most is not None:
            parameter.setMaximum(most)
        self.add_advanced(parameter)

    def read_numbers(self, parameters: Any, context: Any, *names: str) -> None:
        for name in names:
            if is_given(parameters, name):
                value = self.parameterAsDouble(parameters, name, context)
                self.line.options[name.lower().replace("_", "-")] = f"{value:.12g}"


def own_extension(layer: Any) -> str:
    """Return that of the layer's file, in which bldgx keeps all that the file holds."""
    extension = Path(layer.source().partition("|")[0]).suffix[1:].lower()
    return extension if extension in VECTOR_EXTENSIONS else VECTOR_EXTENSIONS[0]


def _where_shown(parameter: Any) -> str:
    is_advanced = parameter.flags() & QgsProcessingParameterDefinition.Flag.FlagAdvanced
    return f'"{parameter.description()}"' + ", under Advanced Parameters" * bool(is_advanced)


def is_given(parameters: Any, name: str) -> bool:
    """Return whether the user has set an optional parameter."""
    return parameters.get(name) not in (None, "", NULL)
