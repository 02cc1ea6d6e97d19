"""What the algorithms share: parameters, the command line, and loading the result."""

from __future__ import annotations

import hashlib
import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsFeatureRequest,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterLayer,
    QgsProcessingUtils,
    QgsRasterLayer,
)

from .. import sources
from ..program import child_environment, find_command, run_bldgx

POLYGONS = [QgsProcessing.SourceType.TypeVectorPolygon]
DECIMAL = QgsProcessingParameterNumber.Type.Double
_MODELS = ["accurate", "fast"]


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Processing loads a result without the style that its GeoPackage holds."""

    # QGIS does not keep the Python object alive.
    waiting: ClassVar[list[_Styler]] = []

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        layer.loadDefaultStyle()
        layer.triggerRepaint()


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

    layer_name = "buildings"

    def describe(self, parameters: Any, context: Any) -> None:
        """Fills ``arguments`` and ``options``, and sets ``output``."""
        raise NotImplementedError

    def summarise(self, result: dict[str, Any]) -> dict[str, Any]:
        """The algorithm's outputs other than its file."""
        raise NotImplementedError

    def prepareAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> bool:
        program = find_command()
        if program is None:
            raise QgsProcessingException('bldgx is not set up; run "Set up bldgx" in this toolbox.')
        self._program, self._environment = program, child_environment()
        self.arguments: list[str] = []
        self.options: dict[str, object] = {}
        self.output_option, self.output = "output", ""
        self.describe(parameters, context)
        return True

    def processAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> dict[str, Any]:
        written = self._working_path()
        options = {**self.options, self.output_option: written, "overwrite": True, "json": True}
        flags = [
            f"--{name}" if value is True else f"--{name}={value}"
            for name, value in options.items()
            if value is not None and value is not False and value != ""
        ]
        command = [*self._program, self.identifier, *flags, "--", *self.arguments]
        result = run_bldgx(command, self._environment, feedback)
        if not result:
            context.setLayersToLoadOnCompletion({})
            return {}
        if written != self.output:
            shutil.move(written, self.output)
        if context.willLoadLayerOnCompletion(self.output):
            self._load_with_style(context)
        return {"OUTPUT": self.output, **self.summarise(result)}

    def _working_path(self) -> str:
        """A temporary output has a new name in each run, and saved work is found by the name."""
        output, temporary = Path(self.output), Path(QgsProcessingUtils.tempFolder())
        if self.identifier not in ("predict", "compare") or temporary not in output.parents:
            return self.output
        key = hashlib.sha256(repr([Path.home(), self.arguments[0]]).encode()).hexdigest()[:16]
        return str(Path(tempfile.gettempdir(), f"bldgx-{self.identifier}-{key}{output.suffix}"))

    def _load_with_style(self, context: Any) -> None:
        layers = context.layersToLoadOnCompletion()
        # The file may hold other layers of the user's.
        is_container = self.output.lower().endswith(".gpkg")
        source = f"{self.output}|layername={self.layer_name}" if is_container else self.output
        layers[source] = layers.pop(self.output)
        context.setLayersToLoadOnCompletion(layers)
        _Styler.waiting.append(styler := _Styler())
        context.layerToLoadOnCompletionDetails(source).setPostProcessor(styler)

    def source_of(self, layer: Any) -> str:
        if layer is None:
            raise QgsProcessingException("An input layer cannot be opened; check its path.")
        if isinstance(layer, QgsRasterLayer):
            if layer.providerType() == "gdal" and sources.is_relabelled(layer):
                self.options["crs"] = layer.crs().toWkt()
            return sources.raster_source(layer)
        path, name = sources.stored_as(layer) or (None, None)
        # One --layer serves all the files of a command.
        if path is None or (name and self.options.setdefault("layer", name) != name):
            return sources.exported(layer)
        return path

    def add_model(self, title: str = "Model", *, any_maker: bool = True) -> None:
        self.addParameter(
            QgsProcessingParameterEnum("MODEL", title, _MODELS, False, _MODELS[0], False, True)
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
        own = self.parameterAsFile(parameters, "MODEL_FILE", context)
        return own or self.parameterAsEnumString(parameters, "MODEL", context)

    def add_area(self, title: str = "Extent, which a web map needs") -> None:
        self.addParameter(QgsProcessingParameterExtent("EXTENT", title, optional=True))
        self.addParameter(
            QgsProcessingParameterFeatureSource("AREA", "Or an area", POLYGONS, optional=True)
        )

    def read_area(self, parameters: Any, context: Any) -> None:
        area = self.parameterAsSource(parameters, "AREA", context)
        extent = self.parameterAsExtent(parameters, "EXTENT", context)
        if area is not None and not extent.isEmpty():
            raise QgsProcessingException("Give an extent or an area, not both.")
        if area is not None:
            self.options["aoi"] = sources.exported(area.materialize(QgsFeatureRequest()))
        elif not extent.isEmpty():
            crs = self.parameterAsExtentCrs(parameters, "EXTENT", context)
            self.options["aoi"] = sources.exported_extent(extent, crs)

    def add_heights(self) -> None:
        self.addParameter(
            QgsProcessingParameterRasterLayer("DSM", "Surface model (DSM)", optional=True)
        )
        for name, title in (("DTM", "Terrain model (DTM)"), ("NDSM", "Height above ground (nDSM)")):
            self.add_advanced(QgsProcessingParameterRasterLayer(name, title, optional=True))

    def read_heights(self, parameters: Any, context: Any) -> None:
        for name in ("DSM", "DTM", "NDSM"):
            if (layer := self.parameterAsRasterLayer(parameters, name, context)) is not None:
                self.options[name.lower()] = sources.raster_source(layer)

    def add_imagery_options(self) -> None:
        whole = QgsProcessingParameterNumber.Type.Integer
        for name, title, kind in (
            ("PIXEL_SIZE", "Pixel size that the model works at, in metres", DECIMAL),
            ("ZOOM", "Zoom level of a web map", whole),
            ("MAX_TILES", "Most tiles to fetch from a web map", whole),
        ):
            self.add_advanced(
                QgsProcessingParameterNumber(name, title, kind, optional=True, minValue=0)
            )

    def read_numbers(self, parameters: Any, context: Any, *names: str) -> None:
        for name in names:
            if parameters.get(name) not in (None, ""):
                value = self.parameterAsDouble(parameters, name, context)
                self.options[name.lower().replace("_", "-")] = f"{value:.12g}"
