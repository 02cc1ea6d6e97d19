import re
import shlex
import tomllib
from pathlib import Path

import bldgx
from tests.support import run

ROOT = Path(__file__).parents[1]


def test_the_tutorial_s_commands_run(here, monkeypatch):
    monkeypatch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(here / "qgis"))
    blocks = re.findall(
        r"(?s)```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    )
    for line in "".join(blocks).splitlines():
        done = run(*shlex.split(line)[1:])
        assert done.returncode == 0, f"{line}\n{done.stderr}"
    assert bldgx.evaluate("mine.gpkg", "found.gpkg").pixels.iou > 0.75


def test_the_light_install_lacks_only_what_training_and_frames_need():
    full, light = (
        tomllib.loads((ROOT / name).read_text())["project"]
        for name in ("pyproject.toml", "light/pyproject.toml")
    )
    assert (full["name"], light["name"]) == ("bldgx", "bldgx-light")
    assert set(light["dependencies"]) < set(full["dependencies"])
    left_out = {
        re.match(r"\w+", need)[0] for need in {*full["dependencies"]} - {*light["dependencies"]}
    }
    assert left_out == {"torch", "matplotlib", "huggingface_hub", "geopandas"}
    assert light["optional-dependencies"]["cluster"] == full["optional-dependencies"]["cluster"]
    assert all(light[key] == full[key] for key in ("scripts", "requires-python"))
