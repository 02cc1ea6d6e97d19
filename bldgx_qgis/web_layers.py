"""Turns an XYZ, WMS or WMTS layer of QGIS into the address that bldgx takes.

Each part of the layer's source is passed on, is known not to change the imagery, or is refused.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, unquote, urlencode, urlsplit
from urllib.request import url2pathname

from qgis.core import QgsApplication, QgsAuthMethodConfig, QgsDataSourceUri, QgsProcessingException

_PASSED_ON = (
    "url type username password authcfg referer http-header:referer zmin zmax layers styles "
    "opacities filter crs format tileMatrixSet tileDimensions time enableTime referenceTime"
)
# These say how QGIS draws or queries the layer, or repeat what the server offers.
_HARMLESS = (
    "contextualWMSLegend dpiMode featureCount tilePixelRatio SmoothPixmapTransform IgnoreGetMapUrl "
    "IgnoreGetFeatureInfoUrl IgnoreReportedLayerExtents stepWidth stepHeight allowTemporalUpdates "
    "temporalSource timeDimensionExtent referenceTimeDimensionExtent"
)
# bldgx asks a WMS for images of this many pixels a side.
_WMS_SIDE = 512


@dataclass(frozen=True)
class WebLayer:
    """The ``address`` of an XYZ layer ends in the zoom levels that it is limited to, if any."""

    name: str
    address: str
    referer: str = ""

    @classmethod
    def of(cls, layer: Any) -> WebLayer:
        name = layer.name()
        pairs = [part.partition("=")[::2] for part in layer.source().split("&")]
        parts = {unquote(key): unquote(value) for key, value in pairs if value}
        _refuse_other_parts(parts, name)
        if parts.get("type") == "mbtiles":
            return cls(name, url2pathname(urlsplit(parts["url"]).path))
        is_xyz = parts.get("type") == "xyz"
        url = _with_login(_decoded_url(dict(pairs)["url"], is_xyz), parts, name)
        referer = parts.get("http-header:referer") or parts.get("referer", "")
        if is_xyz:
            return cls(name, url.replace("{usage}", "export") + _zoom_limits(parts), referer)
        if "timeDimensionExtent" in parts and _follows_the_clock(layer, parts):
            raise QgsProcessingException(
                f"The time of {name} follows the temporal controller, which bldgx cannot do. "
                "Untick Dynamic Temporal Control in its properties, and choose a fixed time."
            )
        kind, asked = _request(pairs, parts)
        query = urlencode({key: value for key, value in asked.items() if value}, quote_via=quote)
        return cls(name, f"{kind}:{url}{'&' if '?' in url else '?'}{query}", referer)


def _refuse_other_parts(parts: dict[str, str], name: str) -> None:
    def is_refused(key: str, value: str) -> bool:
        if key in ("maxWidth", "maxHeight"):
            return value.isdigit() and 0 < int(value) < _WMS_SIDE
        return key not in _PASSED_ON.split() + _HARMLESS.split()

    if refused := [key for key, value in parts.items() if is_refused(key, value)]:
        raise QgsProcessingException(
            f"{name} uses {' and '.join(refused)}, which bldgx cannot pass on to the server. "
            "Add the layer again without that setting, or export the area as a GeoTIFF."
        )


def _decoded_url(encoded: str, is_xyz: bool) -> str:
    """Return the URL as the user typed it.

    QGIS escapes only some characters of a URL, and leaves the user's own escapes as they are. If
    those were undone, the ``%2B`` of a key would become a plus, which a server reads as a space.
    """
    if "://" not in encoded:
        return unquote(encoded)
    kept = "2B|2F|20|3B|[89A-F][0-9A-F]"
    if is_xyz and not _qgis_decodes_percent_signs():
        kept += "|25"
    return re.sub(f"(?i)%(?!{kept})[0-9A-F]{{2}}", lambda escape: unquote(escape[0]), encoded)


def _qgis_decodes_percent_signs() -> bool:
    """QGIS 3.22 does and 3.44 does not, so their users write the same key differently."""
    uri = QgsDataSourceUri()
    uri.setEncodedUri("url=%252B")
    return uri.param("url") == "%2B"


def _with_login(url: str, parts: dict[str, str], name: str) -> str:
    user, password = parts.get("username"), parts.get("password", "")
    if "authcfg" in parts:
        stored = QgsAuthMethodConfig()
        QgsApplication.authManager().loadAuthenticationConfig(parts["authcfg"], stored, True)
        if stored.method() != "Basic":
            raise QgsProcessingException(
                f"bldgx cannot sign in to {name}; use basic authentication, or a key in the URL."
            )
        user, password = stored.config("username"), stored.config("password")
    login = f"{quote(user, safe='')}:{quote(password, safe='')}@" if user else ""
    return url.replace("://", f"://{login}", 1)


def _zoom_limits(parts: dict[str, str]) -> str:
    # QGIS writes -1 for a limit that is switched off.
    low, high = (int(parts.get(key, -1)) for key in ("zmin", "zmax"))
    return "" if low <= 0 and high < 0 else f"#zoom={max(low, 0)}-{high if high >= 0 else 30}"


def _follows_the_clock(layer: Any, parts: dict[str, str]) -> bool:
    return parts.get("allowTemporalUpdates") != "false" and layer.temporalProperties().isActive()


def _request(pairs: list[tuple[str, str]], parts: dict[str, str]) -> tuple[str, dict[str, str]]:
    """Return the kind of service, and the parameters that QGIS itself would send to it."""

    def listed(wanted: str) -> str:
        # The source names the top layer first, and a WMS draws the last one on top.
        values = [unquote(value) for key, value in reversed(pairs) if key == wanted]
        return ",".join(values) if any(values) else ""

    asked = {"format": parts.get("format", ""), **_times(parts)}
    if "tileMatrixSet" in parts:
        asked.update(
            layer=listed("layers"), style=listed("styles"), tilematrixset=parts["tileMatrixSet"]
        )
        for dimension in parts.get("tileDimensions", "").split(";"):
            key, _, value = dimension.partition("=")
            asked[key] = value
        return "WMTS", asked
    asked.update({key: listed(key) for key in ("layers", "styles", "opacities")})
    return "WMS", {**asked, "crs": parts.get("crs", ""), "filter": parts.get("filter", "")}


def _times(parts: dict[str, str]) -> dict[str, str]:
    """QGIS stores one moment as a range that ends where it starts."""
    ends = parts.get("time", "").split("/")
    if parts.get("enableTime") == "false":
        ends = [end.partition("T")[0] for end in ends]
    return {
        "TIME": "/".join(dict.fromkeys(ends)),
        "DIM_REFERENCE_TIME": parts.get("referenceTime", ""),
    }
