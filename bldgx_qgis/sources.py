"""A project's layers as the names that bldgx takes."""

from __future__ import annotations

import os
from typing import Any
from urllib.parse import quote, unquote, urlencode

from qgis.core import (
    QgsApplication,
    QgsAuthMethodConfig,
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsVectorLayer,
)


def raster_source(layer: Any) -> str:
    if layer.providerType() == "gdal":
        return layer.source()
    if layer.providerType() != "wms":
        raise QgsProcessingException(
            f"bldgx reads files and XYZ, WMS and WMTS layers, but not {layer.name()}; "
            "export it as a GeoTIFF."
        )
    pairs = [part.partition("=")[::2] for part in layer.source().split("&")]
    parts = {name: unquote(value) for name, value in pairs}
    url = _with_login(parts, layer.name())
    if parts.get("type") == "xyz":
        return url
    lists = {
        key: ",".join(unquote(v) for k, v in pairs if k == key) for key in ("layers", "styles")
    }
    kind, asked = "WMS", {**lists, "crs": parts.get("crs"), "format": parts.get("format")}
    if "tileMatrixSet" in parts:
        kind = "WMTS"
        asked = {"layer": lists["layers"], "style": lists["styles"], "format": parts.get("format")}
        asked["tilematrixset"] = parts["tileMatrixSet"]
    query = urlencode({name: value for name, value in asked.items() if value})
    return f"{kind}:{url}{'&' if '?' in url else '?'}{query}"


def _with_login(parts: dict[str, str], name: str) -> str:
    user, password = parts.get("username"), parts.get("password", "")
    if parts.get("authcfg"):
        stored = QgsAuthMethodConfig()
        QgsApplication.authManager().loadAuthenticationConfig(parts["authcfg"], stored, True)
        if stored.method() != "Basic":
            raise QgsProcessingException(
                f"bldgx cannot sign in to {name}; use basic authentication, or a key in the URL."
            )
        user, password = stored.config("username"), stored.config("password")
    login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if user else ""
    return parts["url"].replace("://", f"://{login}", 1)


def stored_as(layer: Any) -> tuple[str, str | None] | None:
    """The file and layer name, if the file holds just what QGIS shows."""
    if (
        layer.providerType() != "ogr"
        or layer.isModified()
        or layer.subsetString()
        or is_relabelled(layer)
    ):
        return None
    parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    is_plain = os.path.exists(parts["path"]) and not (
        parts.get("layerId") or parts.get("vsiSuffix")
    )
    return (parts["path"], parts.get("layerName") or None) if is_plain else None


def is_relabelled(layer: Any) -> bool:
    """Whether the user has given the layer a CRS other than its file's."""
    return layer.crs().isValid() and layer.crs() != layer.dataProvider().crs()


def exported(layer: Any) -> str:
    """A temporary copy, with the edits that are not saved yet."""
    path = QgsProcessingUtils.generateTempFilename("layer.gpkg")
    options = QgsVectorFileWriter.SaveVectorOptions()
    # Under that name, GeoPackage wants whole numbers that do not repeat.
    options.layerOptions = ["FID=exported_row"]
    failure, message, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, path, QgsCoordinateTransformContext(), options
    )
    if failure != QgsVectorFileWriter.WriterError.NoError:
        raise QgsProcessingException(f"Cannot copy {layer.name()}: {message}")
    return path


def exported_extent(rectangle: Any, crs: Any) -> str:
    layer, feature = QgsVectorLayer("Polygon", "extent", "memory"), QgsFeature()
    layer.setCrs(crs)
    feature.setGeometry(QgsGeometry.fromRect(rectangle))
    layer.dataProvider().addFeatures([feature])
    return exported(layer)
