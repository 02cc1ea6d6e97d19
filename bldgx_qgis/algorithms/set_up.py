"""``bldgx:setup``: the light install, in a folder of the plugin's own."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
)

from .. import program
from ..environment import make_environment
from .base import Algorithm

_FOR_TRAINING = ["torch", "matplotlib", "huggingface_hub"]
# The light install was once named bldgx. Both names own the same files.
_DISTRIBUTIONS = ["bldgx", "bldgx-light"]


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
        make_environment(self._environment, feedback)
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
