"""``bldgx qgis install``."""

import configparser
import json
import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from platformdirs import user_data_path

from bldgx.core.locations import bundled
from bldgx.errors import InputError
from bldgx.results import Plugin
from bldgx.writing.workspace import Workspace

_PLUGIN = "bldgx_qgis"
_VERSIONS = ("QGIS3", "QGIS4")


def install_plugin(profile: str | None = None) -> Plugin:
    """Copy the QGIS plugin into a profile, switch it on, and point it at this Python.

    Args:
        profile: The name of a QGIS user profile. By default, the one that QGIS starts with.

    Returns:
        The plugin's folders, and the command that it runs.

    Raises:
        InputError: QGIS has no profile of that name.

    Example:
        ```python
        bldgx.install_plugin()
        ```
    """
    # With -P, no file in the working folder can stand in for a module.
    command, folders = [sys.executable, "-P", "-m", "bldgx"], []
    for place in _profiles(profile):
        folder = place / "python/plugins" / _PLUGIN
        folder.parent.mkdir(parents=True, exist_ok=True)
        with Workspace(folder.parent / f"{_PLUGIN}.new") as workspace:
            draft = workspace.stage / _PLUGIN
            source = Path(__file__).parents[2] / _PLUGIN
            shutil.copytree(source, draft, ignore=shutil.ignore_patterns("__pycache__"))
            shutil.copytree(bundled("docs"), draft / "manual", dirs_exist_ok=True)
            (draft / "command.json").write_text(json.dumps(command), encoding="utf-8")
            if os.path.lexists(folder):
                folder.rename(workspace.stage / "old")
            draft.rename(folder)
        for settings in _settings_files(place):
            _switch_on(settings)
        folders.append(folder)
    return Plugin(folders=folders, command=command)


def _profiles(name: str | None) -> list[Path]:
    if custom := os.environ.get("QGIS_CUSTOM_CONFIG_PATH"):
        roots = [Path(custom, "profiles")]
    else:
        base = user_data_path("QGIS", appauthor=False, roaming=True)
        roots = [base / version / "profiles" for version in _VERSIONS]
    roots = [root for root in roots if root.is_dir()] or roots[:1]
    if name is None:
        return [root / _usual_profile(root) for root in roots]
    known = [folder for root in roots for folder in root.glob("*") if folder.is_dir()]
    if chosen := [folder for folder in known if folder.name == name]:
        return chosen
    # Before QGIS's first start, any profile may be meant.
    if not known and re.fullmatch(r"\w[\w .-]*", name):
        return [roots[0] / name]
    names = ", ".join(sorted({folder.name for folder in known})) or "default"
    raise InputError(f"QGIS has no profile {name}; choose from {names}.")


def _usual_profile(root: Path) -> str:
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    with suppress(configparser.Error, UnicodeError):
        settings.read(root / "profiles.ini", encoding="utf-8")
    names = (settings.get("core", key, fallback="") for key in ("lastProfile", "defaultProfile"))
    return next((name for name in names if name and (root / name).is_dir()), "default")


def _settings_files(profile: Path) -> list[Path]:
    version = "QGIS4" if "QGIS4" in profile.parts else "QGIS3"
    folder = profile / ("qgis.org" if sys.platform == "darwin" else "QGIS")
    return sorted(folder.glob("QGIS?.ini")) or [folder / f"{version}.ini"]


def _switch_on(settings: Path) -> None:
    """As bytes, since Qt's dialect of INI does not survive configparser."""
    settings.parent.mkdir(exist_ok=True)
    content = settings.read_bytes() if settings.exists() else b""
    end, section = b"\r\n" if b"\r\n" in content else b"\n", b"[PythonPlugins]"
    lines = content.splitlines()
    if section not in lines:
        lines += [b"", section]
    start = lines.index(section) + 1
    stop = next((i for i in range(start, len(lines)) if lines[i].startswith(b"[")), len(lines))
    key = _PLUGIN.encode() + b"="
    lines[start:stop] = [
        key + b"true",
        *(line for line in lines[start:stop] if not line.startswith(key)),
    ]
    with Workspace(settings) as workspace:
        workspace.staged.write_bytes(end.join([*lines, b""]))
        workspace.publish()
