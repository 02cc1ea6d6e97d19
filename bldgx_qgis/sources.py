"""Turns a project's layers into the files and addresses that bldgx takes."""

from __future__ import annotations

import json
import locale
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qgis.core import (
    NULL,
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
    is_narrowed = layer.subsetString() or encoding_of(layer)
    return None if is_narrowed or is_altered(layer) or has_other_fields(layer) else file_of(layer)


def file_of(layer: Any) -> tuple[str, str | None] | None:
    """Return the file and the layer's name there, whatever filter and edits the layer has."""
    if layer.providerType() != "ogr":
        return None
    path, *extras = layer.source().partition("|subset=")[0].split("|")
    if not os.path.exists(path) or not all(
        e.startswith(("layername=", "layerid=")) for e in extras
    ):
        return None
    if sum(sublayer.wkbType() != QgsWkbTypes.Type.NoGeometry for sublayer in _sublayers(path)) == 1:
        return path, None
    return (path, name) if (name := stored_name(layer)) else None


def stored_name(layer: Any) -> str | None:
    """Return the name in its file. A source without one means that of its number, or the first."""
    parts = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    number = parts.get("layerId") or 0
    names = (each.name() for each in _sublayers(parts["path"]) if each.layerNumber() == number)
    return parts.get("layerName") or next(names, None)


def _sublayers(path: str) -> list[Any]:
    return QgsProviderRegistry.instance().providerMetadata("ogr").querySublayers(path)


def is_in_a_database(layer: Any) -> bool:
    """Return whether the layer's file may hold other tables, styles and rules beside it."""
    return layer.providerType() == "ogr" and layer.dataProvider().storageType() in (
        "GPKG",
        "SQLite",
    )


def refuse_if_open(path: str, project: Any) -> None:
    """QGIS would go on showing the old rows, and send edits to the new ones of their numbers."""
    for layer in project.mapLayers().values() if project and os.path.exists(path) else ():
        source = layer.source().partition("|")[0]
        if os.path.exists(source) and os.path.samefile(source, path):
            raise QgsProcessingException(
                f"The output is the file of the layer {layer.name()}; remove that from the "
                "project, or choose another name."
            )


def is_altered(layer: Any) -> bool:
    return bool(layer.isModified() or is_relabelled(layer))


def has_other_fields(layer: Any) -> bool:
    """Return whether the layer has joined or virtual fields."""
    return bool(layer.fields().names() != layer.dataProvider().fields().names())


def encoding_of(layer: Any) -> str | None:
    """Return the encoding in which QGIS reads the layer, unless that is UTF-8."""
    name = layer.dataProvider().encoding()
    name = locale.getpreferredencoding() if name == "System" else name
    return None if name.upper() in ("UTF-8", "") else name


def is_ogr_condition(layer: Any, path: str, name: str | None) -> bool:
    """Return whether the layer's filter chooses the same features in bldgx's dialect of SQL."""
    if not is_in_a_database(layer):
        # QGIS itself filters any other format in that dialect, unless it is given a whole query.
        return not layer.subsetString().lstrip().upper().startswith("SELECT ")
    with _opened(path, name) as (dataset, stored), suppress(RuntimeError):
        table = stored.GetName().replace('"', '""')
        # The condition is SQL that the user wrote, and QGIS has already run it on this file.
        condition = layer.subsetString()
        query = f'SELECT COUNT(*) FROM "{table}" WHERE {condition}'  # nosec B608  # noqa: S608
        if (rows := dataset.ExecuteSQL(query, dialect="OGRSQL")) is not None:
            count = rows.GetNextFeature().GetField(0)
            dataset.ReleaseResultSet(rows)
            return bool(count == layer.featureCount())
    return False


@contextmanager
def _opened(path: str, name: str | None, *, is_written: bool = False) -> Iterator[tuple[Any, Any]]:
    """Yield GDAL's dataset and layer. What fails meanwhile stays out of QGIS's log."""
    from osgeo import gdal, ogr

    gdal.PushErrorHandler("CPLQuietErrorHandler")
    try:
        dataset = ogr.Open(path, is_written)
        layers = (stored for stored in dataset if stored.GetGeomType() != ogr.wkbNone)
        yield dataset, dataset.GetLayerByName(name) if name else next(layers)
    finally:
        gdal.PopErrorHandler()


def our_metadata(layer: Any) -> dict[str, str]:
    """Return what bldgx recorded in the layer's file, such as the area that it saw."""
    entries: dict[str, str] = {}
    with suppress(RuntimeError, TypeError, ValueError, KeyError, OSError):
        path, name = file_of(layer)  # type: ignore[misc]
        with _opened(path, name) as (_, stored):
            entries = stored.GetMetadata()
        sidecar = Path(path).with_suffix(".bldgx.json")
        is_shapefile = path.lower().endswith(".shp")
        entries = json.loads(sidecar.read_bytes() if is_shapefile else entries["DESCRIPTION"])
    return {key: value for key, value in dict(entries).items() if key.startswith("bldgx_")}


def is_relabelled(layer: Any) -> bool:
    """Return whether the user has given the layer a CRS other than its file's."""
    return layer.crs().isValid() and layer.crs() != layer.dataProvider().crs()


def exported(layer: Any) -> str:
    """Return the path of a temporary copy of the layer as QGIS shows it."""
    # bldgx's messages name the file, so the copy is named after the layer.
    stem = re.sub(r"\W+", "_", layer.sourceName(), flags=re.ASCII).strip("_")[:40]
    path = QgsProcessingUtils.generateTempFilename(f"{stem or 'layer'}_copy.gpkg")
    write_copy(layer, path)
    return path


def write_copy(source: Any, path: str, name: str = "buildings") -> None:
    """Write a layer, or the part of one that a dialog chose, to a new GeoPackage."""
    is_layer, fields = isinstance(source, QgsVectorLayer), source.fields()
    # GeoPackage wants whole numbers that do not repeat in its key, so that must be a new field,
    # unless the layer's own key is used.
    names = [name.lower() for name in fields.names()]
    keys, key = source.primaryKeyAttributes() if is_layer else [], "fid"
    while key in names and [names.index(key)] != keys:
        key += "_"
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.layerName, options.layerOptions = name, [f"FID={key}"]
    writer = QgsVectorFileWriter.create(
        path, fields, source.wkbType(), source.sourceCrs(), QgsCoordinateTransformContext(), options
    )
    is_written = not writer.hasError() and all(map(writer.addFeature, _storable(source)))
    message = writer.errorMessage()
    del writer
    if not is_written:
        raise QgsProcessingException(f"Cannot copy {source.sourceName()}: {message}")
    if is_layer and (entries := our_metadata(source)):
        with _opened(path, None, is_written=True) as (dataset, copy):
            copy.SetMetadata(entries)
            dataset.FlushCache()


def _storable(source: Any) -> Iterator[Any]:
    """Yield the features. The unsaved ones come last, so that they get keys which are free."""
    unsaved = []
    for feature in source.getFeatures():
        if feature.id() >= 0:
            yield feature
        else:
            unsaved.append(feature)
    yield from map(without_placeholders, sorted(unsaved, key=lambda feature: -feature.id()))


def without_placeholders(feature: Any) -> Any:
    """Until it is saved, a feature has words such as "Autogenerate" where its file fills in."""
    plain = QgsFeature(feature)
    for index, field in enumerate(feature.fields()):
        content = feature.attribute(index)
        is_placeholder = type(content).__name__ == "QgsUnsetAttributeValue"
        try:
            field.convertCompatible(content)
        except ValueError:
            is_placeholder = True
        if is_placeholder:
            plain.setAttribute(index, NULL)
    return plain


def exported_extent(rectangle: Any, crs: Any) -> str:
    """Return the path of a temporary file that holds the rectangle as a polygon."""
    layer, feature = QgsVectorLayer("Polygon", "extent", "memory"), QgsFeature()
    layer.setCrs(crs)
    feature.setGeometry(QgsGeometry.fromRect(rectangle))
    layer.dataProvider().addFeatures([feature])
    return exported(layer)
