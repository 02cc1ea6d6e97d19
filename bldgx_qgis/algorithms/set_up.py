"""``bldgx:setup``: the light install, in a folder of the plugin's own."""

from __future__ import annotations

import shutil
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
_IS_RECENT = "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))"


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
        self.addParameter(
            QgsProcessingParameterFile("PROGRAM", "Or use this bldgx program", optional=True)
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
        self._run(
            [self._recent_python(feedback), "-m", "venv", str(program.own_folder())], feedback
        )
        feedback.setProgress(10)
        pip = [python, "-m", "pip", "install", "--quiet", "--only-binary=:all:"]
        self._run([*pip, str(wheels[0]), *_FOR_TRAINING * for_training], feedback)
        return python

    def _recent_python(self, feedback: Any) -> str:
        """Inside QGIS, ``sys.executable`` may be QGIS itself."""
        own = (Path(sys.prefix, name) for name in ("python.exe", "bin/python3"))
        others = map(shutil.which, ("python3", "python", "py"))
        for python in map(str, filter(None, [*own, *others])):
            if Path(python).is_file():
                status, _ = program.run(
                    [python, "-c", _IS_RECENT], self._environment, feedback, lambda _: None
                )
                if status == 0:
                    return python
        raise QgsProcessingException(
            "bldgx needs Python 3.11 or later, with venv; install it from python.org (on Debian "
            "and Ubuntu, the package python3-venv), and run this again."
        )

    def _run(self, command: list[str], feedback: Any) -> None:
        status, printed = program.run(command, self._environment, feedback, feedback.pushInfo)
        feedback.pushInfo(printed)
        if status or feedback.isCanceled():
            raise QgsProcessingException("bldgx was not set up; the log says why.")
