"""Builds one bldgx command from the layers and settings of a dialog."""

from __future__ import annotations

import re
from typing import Any

from qgis.core import QgsPointCloudLayer, QgsProcessingException, QgsProcessingUtils, QgsRasterLayer

from . import sources
from .program import Message
from .web_layers import WebLayer

TYPED_TITLE = "Additional command-line options"
# A value runs up to the next option, so it needs no quotes. Quotes around all of it are dropped.
_TYPED = re.compile(
    r"""(--[a-z]+(?:-[a-z]+)*)(?:(?:=|\s+)(?:"([^"]*)"|'([^']*)'|(?!--|\s)(.+?)))?(?:\s+(?=--[a-z])|$)""",
    re.DOTALL,
)
# Any other option has the name of its parameter, as --min-area has that of MIN_AREA.
_PARAMETERS = {"--aoi": "EXTENT", "--from": "MODEL"}


def typed_words(text: str) -> list[str]:
    """Return one word of a command for each option in ``text``."""
    words, rest = [], text.strip()
    while rest:
        if (typed := _TYPED.match(rest)) is None:
            raise QgsProcessingException(
                f'Cannot read {rest} in "{TYPED_TITLE}"; write options like --bands 3,2,1.'
            )
        if typed[1] in ("--output", "--matches"):
            raise QgsProcessingException(f"Give the output in its own field, not as {typed[1]}.")
        words.append("=".join(part for part in typed.groups() if part is not None))
        rest = rest[typed.end() :]
    return words


class CommandLine:
    """One option serves all the inputs of a command, so this checks that they agree on it."""

    def __init__(self, command: str, feedback: Any) -> None:
        self.arguments: list[str] = []
        self.options: dict[str, Any] = {}
        self.typed: list[str] = []
        self.variables: dict[str, str] = {}
        self.command, self._feedback = command, feedback
        self._files: list[Any] = []
        self._web_layers: list[WebLayer] = []

    def words(self) -> list[str]:
        """Return the words after the program's name. Options that are not set are left out.

        The words that the user typed come last. They then overrule the dialog's fields, and an
        option that lacks its value cannot take another word for it.
        """
        flags = [
            f"--{name}" if value is True else f"--{name}={value}"
            for name, value in self.options.items()
            if value is not None and value is not False and value != ""
        ]
        inputs = [f"./{name}" if name.startswith("-") else name for name in self.arguments]
        return [self.command, *inputs, *flags, *self.typed]

    def with_hints(self, message: Message, fields: dict[str, str]) -> str:
        """Say where the dialog takes each option of the message that the user has not typed.

        ``fields`` says where the dialog shows each of its parameters, by name.
        """
        hints, others, known = [], [], {word.partition("=")[0] for word in self.typed}
        for option in message["options"]:
            name = _PARAMETERS.get(option, option[2:].upper().replace("-", "_"))
            if option in known:
                continue
            if name in fields:
                hints.append(f"In this dialog, {option} is {fields[name]}.")
            else:
                others.append(option)
        if names := " or ".join(others):
            hints.append(f'You can type {names} in "{TYPED_TITLE}", under Advanced Parameters.')
        # The folder of a layer's temporary copy would mean nothing to the user.
        folder = r"[/\\]+".join(map(re.escape, re.split(r"[/\\]", QgsProcessingUtils.tempFolder())))
        text = re.sub(rf"{folder}[/\\]+\w+[/\\]+(?=\w+_copy\.gpkg)", "", message["text"])
        return " ".join([text, *hints])

    def warn(self, message: str) -> None:
        self._feedback.pushWarning(message)

    def source(self, layer: Any) -> str:
        """Return the name of an input that may be imagery, to which ``--crs`` applies."""
        if not isinstance(layer, QgsRasterLayer):
            return self.plain_source(layer)
        if layer.providerType() == "wms":
            self._web_layers.append(web := WebLayer.of(layer))
            return web.address
        self._files.append(layer)
        return sources.raster_source(layer)

    def plain_source(self, layer: Any) -> str:
        """Return the name of an input that bldgx reads as it is: polygons, a mask or heights."""
        if layer is None:
            raise QgsProcessingException("An input layer cannot be opened; check its path.")
        if isinstance(layer, QgsPointCloudLayer):
            return layer.source()
        if isinstance(layer, QgsRasterLayer):
            if sources.is_relabelled(layer):
                self._cannot_relabel(layer)
            return sources.raster_source(layer)
        path, name = sources.stored_as(layer) or (None, None)
        if path is None or (name and self.options.setdefault("layer", name) != name):
            return sources.exported(layer)
        return path

    def own_file(self, layer: Any, *, is_filtered: bool = True) -> str | None:
        """Return the layer's file, and set the options by which bldgx reads it as QGIS does.

        Return None, and set nothing, if no options can do that. Virtual fields are not read.
        """
        if layer is None or sources.is_altered(layer) or not (found := sources.file_of(layer)):
            return None
        (path, name), where = found, layer.subsetString() if is_filtered else ""
        is_taken = any(word.startswith("--where") for word in self.typed)
        if where and (is_taken or not sources.is_ogr_condition(layer, path, name)):
            return None
        if name and self.options.setdefault("layer", name) != name:
            return None
        given = {"where": where, "encoding": sources.encoding_of(layer)}
        self.options.update({option: value for option, value in given.items() if value})
        return path

    def settle_rasters(self) -> None:
        """Pass on the CRS and the referer of the imagery."""
        if relabelled := list(filter(sources.is_relabelled, self._files)):
            crs = relabelled[0].crs()
            if self._web_layers or any(layer.crs() != crs for layer in self._files):
                for layer in relabelled:
                    self._cannot_relabel(layer)
            else:
                self.options["crs"] = crs.toWkt()
        referers = {web.referer for web in self._web_layers}
        if len(referers) > 1:
            raise QgsProcessingException(
                "bldgx sends one referer to both web maps, but theirs differ. Give both the same "
                "referer, or export one of them as a GeoTIFF."
            )
        if any(referers):
            self.variables["BLDGX_REFERER"] = referers.pop()

    def _cannot_relabel(self, layer: Any) -> None:
        message = (
            f"The CRS of {layer.name()} was set in QGIS, and bldgx cannot be told of it here. "
            "Write it into the file with Raster, Projections, Assign Projection."
        )
        # bldgx itself says what it assumes of a file that has no CRS.
        if layer.dataProvider().crs().isValid():
            raise QgsProcessingException(message)
        self._feedback.pushWarning(message)
