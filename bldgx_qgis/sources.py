"""Turns a project's layers into the files and addresses that bldgx takes."""

from __future__ import annotations

import os
import re
from typing import Any

from qgis.core import (
    QgsCoordinateTransformContext,
    QgsFeature,
    QgsGeometry,
    QgsProcessingException,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsVectorFileWriter,
    QgsVectorLayer,
    QgsWkbTypes,
)

from .web_layers import WebLayer


def raster_source(layer: Any) -> str:
    """Return a name that says all that is needed to read the layer, or refuse the layer."""
    if layer.providerType() == "gdal":
        return _gdal_name(layer)
    if layer.providerType() != "wms":
        raise QgsProcessingException(
            f"bldgx reads files and XYZ, WMS and WMTS layers, but not {layer.name()}; "
            "export it as a GeoTIFF."
        )
    web = WebLayer.of(layer)
    if web.referer:
        raise QgsProcessingException(
            f"{web.name} needs a referer, which bldgx sends only for imagery; "
            "export the layer as a GeoTIFF."
        )
    return web.address


def _gdal_name(layer: Any) -> str:
    source = layer.source()
    # The values may be secrets, so only the names are shown.
    extras = re.findall(r"(?:\||\s(?=authcfg=))([^=|]+)", source)
    if extras and not os.path.exists(source):
        raise QgsProcessingException(
            f"{layer.name()} is opened with {' and '.join(extras)}, which bldgx cannot pass on. "
            "Add the layer again without that setting, or export it as a GeoTIFF."
        )
    return source


def stored_as(layer: Any) -> tuple[str, str | None] | None:
    """Return the layer's file, and its name there if the file has several layers.

    Return None if bldgx would not find in the file just what QGIS shows.
    """
    if layer.providerType() != "ogr" or _differs_from_its_file(layer):
        return None
    path, *extras = layer.source().split("|")
    if not os.path.exists(path) or not all(extra.startswith("layername=") for extra in extras):
        return None
    found = QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)
    if sum(own.wkbType() != QgsWkbTypes.Type.NoGeometry for own in found) == 1:
        return path, None
    return (path, extras[0].partition("=")[2]) if extras else None


def _differs_from_its_file(layer: Any) -> bool:
    provider = layer.dataProvider()
    has_other_fields = layer.fields().names() != provider.fields().names()
    # The user may have chosen this encoding, and bldgx would not know of it.
    is_recoded = provider.encoding().upper() != "UTF-8"
    return bool(
        layer.isModified()
        or layer.subsetString()
        or is_relabelled(layer)
        or has_other_fields
        or is_recoded
    )


def is_relabelled(layer: Any) -> bool:
    """Return whether the user has given the layer a CRS other than its file's."""
    return layer.crs().isValid() and layer.crs() != layer.dataProvider().crs()


def exported(layer: Any) -> str:
    """Return the path of a temporary copy of the layer as QGIS shows it."""
    # bldgx's messages name the file, so the copy is named after the layer.
    stem = re.sub(r"\W+", "_", layer.name(), flags=re.ASCII).strip("_")[:40]
    path = QgsProcessingUtils.generateTempFilename(f"{stem or 'layer'}_copy.gpkg")
    options = QgsVectorFileWriter.SaveVectorOptions()
    # GeoPackage wants whole numbers that do not repeat in its key, so that must be a new field,
    # unless the layer's own key is used.
    names, keys = [name.lower() for name in layer.fields().names()], layer.primaryKeyAttributes()
    key = "fid"
    while key in names and [names.index(key)] != keys:
        key += "_"
    options.layerOptions = [f"FID={key}"]
    failure, message, *_ = QgsVectorFileWriter.writeAsVectorFormatV3(
        layer, path, QgsCoordinateTransformContext(), options
    )
    if failure != QgsVectorFileWriter.WriterError.NoError:
        raise QgsProcessingException(f"Cannot copy {layer.name()}: {message}")
    return path


def exported_extent(rectangle: Any, crs: Any) -> str:
    """Return the path of a temporary file that holds the rectangle as a polygon."""
    layer, feature = QgsVectorLayer("Polygon", "extent", "memory"), QgsFeature()
    layer.setCrs(crs)
    feature.setGeometry(QgsGeometry.fromRect(rectangle))
    layer.dataProvider().addFeatures([feature])
    return exported(layer)
