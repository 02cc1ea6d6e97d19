"""Finds the bldgx program, and runs programs from QGIS."""

from __future__ import annotations

import json
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from qgis.core import QgsApplication, QgsNetworkAccessManager, QgsProcessingException, QgsSettings
from qgis.PyQt import QtCore
from qgis.PyQt.QtNetwork import QNetworkProxy

Message = dict[str, Any]

_SETTING = "bldgx/program"
# QGIS sets these for its own Python and GDAL, and they would break the program's. OSGeo4W's
# PYTHONEXECUTABLE, for one, makes the Python of a virtual environment take itself for QGIS's.
_NOT_INHERITED = re.compile(
    r"PYTHON\w*|_PYTHON_\w*|__PYVENV_LAUNCHER__|VIRTUAL_ENV|PIP_(TARGET|PREFIX|ROOT|USER|PYTHON)"
    r"|PROJ_DATA|PROJ_LIB|GDAL_DATA|GDAL_(PYTHON_)?DRIVER_PATH|QGIS_PREFIX_PATH|QGIS_PLUGINPATH",
    re.IGNORECASE,
)
_MILLISECONDS_TO_STOP = 10_000


def own_folder() -> Path:
    """Return the folder in which the plugin sets bldgx up. It outlasts an upgrade of the plugin."""
    return Path(QgsApplication.qgisSettingsDirPath(), "bldgx")


def own_python() -> Path:
    return own_folder() / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def remember(program: str) -> None:
    QgsSettings().setValue(_SETTING, program)


def find_command() -> list[str] | None:
    """Return the command that ``bldgx qgis install`` noted, the user's choice, or the PATH's."""
    commands = []
    with suppress(OSError, ValueError):
        commands.append(json.loads(Path(__file__).with_name("command.json").read_bytes()))
    chosen = QgsSettings().value(_SETTING, "")
    is_python = re.fullmatch(r"(?i)python[\d.]*w?(\.exe)?", Path(chosen).name)
    # A copied or renamed profile has an environment of its own, but still names the first one's.
    pythons = [[python, "-P", "-m", "bldgx"] for python in (chosen, str(own_python()))]
    commands += pythons if is_python else [[chosen]]
    commands.append([shutil.which("bldgx") or ""])
    return next((command for command in commands if os.path.isfile(command[0])), None)


def child_environment() -> dict[str, str]:
    """Return the environment for bldgx and pip: without QGIS's Python, but with its proxy."""
    variables = {
        name: value for name, value in os.environ.items() if not _NOT_INHERITED.fullmatch(name)
    }
    variables.update(PYTHONIOENCODING="utf-8", BLDGX_MESSAGES="json")
    manager = QgsNetworkAccessManager.instance()
    proxy, kinds = manager.fallbackProxy(), QNetworkProxy.ProxyType
    if proxy.hostName() and proxy.type() in (kinds.HttpProxy, kinds.HttpCachingProxy):
        login = f"{quote(proxy.user(), safe='')}:{quote(proxy.password(), safe='')}@"
        address = f"http://{login if proxy.user() else ''}{proxy.hostName()}:{proxy.port()}"
        variables.update(http_proxy=address, https_proxy=address)
        hosts = [re.sub(r"^\w+://|/.*", "", url) for url in manager.noProxyList() if url]
        variables["no_proxy"] = ",".join(filter(None, [variables.get("no_proxy"), *hosts]))
    return variables


def read_message(line: str) -> Message:
    """Return what a line of bldgx's standard error says. What a library printed becomes a note."""
    with suppress(ValueError):
        if isinstance(message := json.loads(line), dict) and "kind" in message:
            return message
    return {"kind": "note", "text": line, "options": []}


def run_bldgx(
    command: list[str],
    environment: dict[str, str],
    feedback: Any,
    explain: Callable[[Message], str],
) -> dict[str, Any]:
    """Return what the command printed as JSON, or nothing if it was cancelled or showed its help.

    Warnings and errors pass through ``explain`` before they are shown.
    """
    errors, stage = [], ""

    def show(line: str) -> None:
        nonlocal stage
        message = read_message(line)
        if message["kind"] == "progress":
            if message["stage"] != stage:
                stage = message["stage"]
                feedback.setProgressText(stage.capitalize())
            feedback.setProgress(message["percent"])
        elif message["kind"] == "warning":
            feedback.pushWarning(explain(message))
        elif message["kind"] == "error":
            errors.append(explain(message))
        else:
            feedback.pushInfo(message["text"])

    feedback.setProgressText("Running bldgx")
    status, printed = run(command, environment, feedback, show)
    if feedback.isCanceled():
        return {}
    if status:
        raise QgsProcessingException(" ".join(errors) or f"bldgx ended with the status {status}.")
    if "--help" in command:
        feedback.pushConsoleInfo(printed)
        return {}
    return json.loads(printed)


def run(
    command: list[str], environment: dict[str, str], feedback: Any, show: Callable[[str], None]
) -> tuple[int, str]:
    """Return the exit status and standard output, and ``show`` each line of standard error."""
    process = new_process(environment)
    process.setReadChannel(QtCore.QProcess.ProcessChannel.StandardError)
    process.start(command[0], command[1:])
    if not process.waitForStarted(-1):
        raise QgsProcessingException(f"Cannot start {command[0]}: {process.errorString()}.")
    process.closeWriteChannel()
    is_running = True
    while is_running and not feedback.isCanceled():
        process.waitForReadyRead(100)
        is_running = process.state() != QtCore.QProcess.ProcessState.NotRunning
        while process.canReadLine() or not (is_running or process.atEnd()):
            if line := bytes(process.readLine()).decode(errors="replace").strip():
                show(line)
    if is_running:
        # On Windows, only a program with a window can be asked to end.
        (process.kill if os.name == "nt" else process.terminate)()
        if not process.waitForFinished(_MILLISECONDS_TO_STOP):
            process.kill()
            process.waitForFinished()
    has_crashed = process.exitStatus() == QtCore.QProcess.ExitStatus.CrashExit
    printed = bytes(process.readAllStandardOutput()).decode(errors="replace")
    return process.exitCode() or int(has_crashed), printed


def new_process(environment: dict[str, str]) -> QtCore.QProcess:
    process, variables = QtCore.QProcess(), QtCore.QProcessEnvironment()
    for name, value in environment.items():
        variables.insert(name, value)
    process.setProcessEnvironment(variables)
    return process
