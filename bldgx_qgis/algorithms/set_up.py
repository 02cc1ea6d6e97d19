"""``bldgx:setup``: the light install, in a folder of the plugin's own."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
)

from .. import program
from .base import Algorithm

_FOR_TRAINING = ["torch", "matplotlib", "huggingface_hub"]
# The light install was once named bldgx. Both names own the same files.
_DISTRIBUTIONS = ["bldgx", "bldgx-light"]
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


class SetUp(Algorithm):
    identifier, title = "setup", "Set up bldgx"
    help = (
        "Installs the bldgx program in a folder of its own in your QGIS profile, with libraries "
        "from the Python Package Index (about 300 MB to download). QGIS's own Python is not "
        "changed. If you have installed bldgx already, choose its program instead."
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.addParameter(
            QgsProcessingParameterBoolean("TRAINING", "Add PyTorch, for fine-tuning (large)", False)
        )
        # With QGIS's own filter, which is *.*, the dialog refuses a program without an extension.
        self.addParameter(
            QgsProcessingParameterFile(
                "PROGRAM", "Or use this bldgx program", optional=True, fileFilter="All files (*)"
            )
        )

    def prepareAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> bool:
        self._environment = program.child_environment()
        return True

    def processAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> dict[str, Any]:
        chosen = self.parameterAsFile(parameters, "PROGRAM", context)
        if chosen:
            self._run([chosen, "--version"], feedback)
        else:
            chosen = self._install(self.parameterAsBool(parameters, "TRAINING", context), feedback)
        program.remember(chosen)
        Path(program.__file__).with_name("command.json").unlink(missing_ok=True)
        return {"PROGRAM": chosen}

    def _install(self, for_training: bool, feedback: Any) -> str:
        wheels = list(Path(program.__file__).parent.glob("*.whl"))
        if not wheels:
            raise QgsProcessingException(
                "This copy of the plugin does not carry bldgx; run `bldgx qgis install` again, "
                "or install the plugin from its zip."
            )
        python = str(program.own_python())
        feedback.setProgressText("Installing; this takes a few minutes")
        _make_environment(self._environment, feedback)
        feedback.setProgress(10)
        pip = [python, "-m", "pip", "--require-virtualenv", "--disable-pip-version-check"]
        # Otherwise pip would keep an earlier wheel that has the same version.
        self._run([*pip, "uninstall", "--quiet", "--quiet", "--yes", *_DISTRIBUTIONS], feedback)
        wanted = [str(wheels[0]), *_FOR_TRAINING * for_training]
        self._run(
            [*pip, "install", "--quiet", "--no-user", "--only-binary=:all:", *wanted], feedback
        )
        feedback.setProgress(90)
        self._run([python, "-P", "-m", "bldgx", "--version"], feedback)
        return python

    def _run(self, command: list[str], feedback: Any) -> None:
        status, printed = program.run(command, self._environment, feedback, feedback.pushInfo)
        if printed.strip():
            feedback.pushInfo(printed.strip())
        if status or feedback.isCanceled():
            raise QgsProcessingException("bldgx was not set up; the log says why.")


def _make_environment(variables: dict[str, str], feedback: Any) -> None:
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
    for python in _find_pythons(variables.get("PATH", "")):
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


def _find_pythons(search_path: str) -> list[str]:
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
