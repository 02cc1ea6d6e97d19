"""*Set up bldgx*, with tiny wheels that need nothing from the network."""

import json
import sys
import zipfile
from pathlib import Path

import bldgx
from tests.qgis.launching import HERE, PREFIX, in_qgis, needs_qgis


def write_wheel(folder, name, greeting):
    """Write version 1.0 of a distribution whose ``python -m bldgx`` prints the greeting."""
    about = f"{name}-1.0.dist-info"
    files = {
        "bldgx/__main__.py": f"print({greeting!r})",
        f"{about}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n",
        f"{about}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{about}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{about}/RECORD"])
    folder.mkdir()
    with zipfile.ZipFile(folder / f"{name}-1.0-py3-none-any.whl", "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)
    return wheel.filename


@needs_qgis
def test_setting_up_finds_a_python_and_replaces_what_was_there(here):
    (folder,) = bldgx.install_plugin().folders
    # This Python agrees to everything, and makes nothing.
    broken, working = here / "broken", here / "working"
    (broken / "bin").mkdir(parents=True)
    (broken / "bin/python3").write_text("#!/bin/sh\n")
    (broken / "bin/python3").chmod(0o755)
    working.mkdir()
    (working / "python3").symlink_to(Path(sys.executable).resolve())
    builds = {"old name": "bldgx", "new name": "bldgx_light", "same version": "bldgx_light"}
    wheels = [write_wheel(here / text, name, text) for text, name in builds.items()]

    script = HERE / "set_up_repeatedly.py"
    done = in_qgis(PREFIX / "bin/python3", script, folder, broken, working, *wheels)
    assert "{" in done.stdout, done.stderr
    refused, *seen = json.loads(done.stdout.splitlines()[-1])
    assert "PROGRAM" not in refused
    assert "brew install python" in refused["log"]
    assert f"bldgx will run on {working / 'python3'}" in seen[0]["log"]
    assert [run["log"].splitlines()[-1] for run in seen] == list(builds)
    environment = Path(seen[-1]["PROGRAM"]).parents[1]
    assert environment.is_relative_to(here)
    installed = {path.name for path in environment.glob("lib/*/site-packages/bldgx*")}
    assert installed == {"bldgx", "bldgx_light-1.0.dist-info"}
    assert not (broken / "astray").exists()
