"""The report as one HTML file that loads nothing else."""

import base64
import hashlib
import html
import json
from importlib.resources import files
from string import Template
from typing import Any

_SCRIPTS = ("features.js", "map.js", "panel.js")


def render(title: str, data: dict[str, Any]) -> str:
    """The page's own script is the only one allowed to run, and it shows all data as text."""
    assets = files(__package__) / "page"
    script = "\n".join((assets / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    return Template((assets / "report.html").read_text(encoding="utf-8")).substitute(
        title=html.escape(title),
        style=(assets / "report.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
    )
