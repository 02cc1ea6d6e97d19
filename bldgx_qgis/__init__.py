"""A QGIS Processing provider that runs the bldgx program. It imports nothing from bldgx."""

from typing import Any


def classFactory(iface: Any) -> Any:
    from .plugin import Plugin

    return Plugin(iface)
