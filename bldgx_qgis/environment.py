"""Makes the virtual environment that the plugin installs bldgx into."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingException

from . import program

_IS_RECENT = "import sys; sys.exit(sys.version_info < (3, 11))"
# pip needs ssl to download anything.
_IS_USABLE = (
    "import pip, ssl, sys; sys.exit(sys.version_info < (3, 11) or sys.prefix == sys.base_prefix)"
)
# A program that is started from the Finder has none of these folders on its PATH.
_MACOS_FOLDERS = (
    "/Library/Frameworks/Python.framework/Versions/3.*/bin",
    "/opt/homebrew/bin",
    "/usr/local/bin",
    "/opt/local/bin",
)
_PYTHON_ORG = "Install Python from https://www.python.org/downloads/"
_REMEDIES = {
    "darwin": f"QGIS's own on macOS cannot. {_PYTHON_ORG} or with `brew install python`",
    "win32": _PYTHON_ORG,
}
_LINUX_REMEDY = "Install one, with its venv module (python3-venv on Debian and Ubuntu)"


def make_environment(variables: dict[str, str], feedback: Any) -> None:
    """Keep the environment if it works. Otherwise try each Python until one makes one that does."""
    folder, made = str(program.own_folder()), str(program.own_python())

    def succeeds(*command: str) -> bool:
        try:
            status, _ = program.run(list(command), variables, feedback, feedback.pushDebugInfo)
        except QgsProcessingException:
            return False
        if feedback.isCanceled():
            raise QgsProcessingException("Setting up was cancelled.")
        return status == 0

    if succeeds(made, "-c", _IS_USABLE):
        return
    for python in find_pythons(variables.get("PATH", "")):
        if (
            succeeds(python, "-c", _IS_RECENT)
            and succeeds(python, "-m", "venv", "--clear", folder)
            and succeeds(made, "-c", _IS_USABLE)
        ):
            feedback.pushInfo(f"bldgx will run on {python}.")
            return
        feedback.pushInfo(f"{python} is too old, or cannot make a virtual environment.")
    raise QgsProcessingException(
        "bldgx needs a Python 3.11 or later that can make a virtual environment. "
        f"{_REMEDIES.get(sys.platform, _LINUX_REMEDY)}, and run this again."
    )


def find_pythons(search_path: str) -> list[str]:
    """Return the Pythons that are worth trying, with QGIS's own first."""
    # Inside QGIS, sys.executable may be QGIS itself.
    folders = [Path(sys.prefix), Path(sys.prefix, "bin")]
    folders += [Path(name) for name in search_path.split(os.pathsep) if os.path.isabs(name)]
    if sys.platform == "darwin":
        # Apple's python3 is too old, and may open a window that offers the developer tools.
        folders = [folder for folder in folders if folder != Path("/usr/bin")]
        for pattern in _MACOS_FOLDERS:
            folders += sorted(Path("/").glob(pattern.lstrip("/")), reverse=True)
    if local := os.environ.get("LOCALAPPDATA"):
        # OSGeo4W replaces the user's PATH, and this is where python.org's installer puts Python.
        folders += sorted(Path(local).glob("Programs/Python/Python3*"), reverse=True)
    found: dict[str, str] = {}
    for folder in filter(os.path.isdir, folders):
        for path in sorted(folder.glob("py*")):
            if re.fullmatch(r"(?i)python(3(\.\d+)?)?(\.exe)?|py\.exe", path.name):
                found.setdefault(os.path.realpath(path), str(path))
    return list(found.values())
