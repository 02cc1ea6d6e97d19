"""Which program the plugin runs, with a stand-in for QGIS's settings."""

import importlib.util
import sys
from pathlib import Path
from unittest import mock

import pytest

import bldgx


@pytest.fixture
def program(monkeypatch):
    for name in ("qgis", "qgis.core", "qgis.PyQt", "qgis.PyQt.QtNetwork"):
        monkeypatch.setitem(sys.modules, name, mock.MagicMock())
    source = Path(bldgx.__file__).parents[1] / "bldgx_qgis/program.py"
    spec = importlib.util.spec_from_file_location("program", source)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_a_copied_profile_runs_the_first_ones_python_or_else_its_own(program, here):
    pythons = []
    for profile in ("first", "copy"):
        program.QgsApplication.qgisSettingsDirPath.return_value = str(here / profile)
        pythons.append(program.own_python())
        pythons[-1].parent.mkdir(parents=True)
        pythons[-1].touch()
    program.QgsSettings().value.return_value = str(pythons[0])
    for python in pythons:
        assert program.find_command() == [str(python), "-P", "-m", "bldgx"]
        python.unlink()
