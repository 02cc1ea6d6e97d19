"""The library as a guest in another program."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bldgx
from tests.support import write_raster

GUEST = """
import os, sys, warnings
import rasterio.env
state = lambda: (dict(os.environ), rasterio.env.get_gdal_config("GDAL_CACHEMAX"))
before = state()
sys.stderr = None
import bldgx
found = bldgx.predict(sys.argv[1], model="fast", progress=True)
bldgx.evaluate(found.output, found.output, progress=True)
print(found.buildings, state() == before)
"""


def test_it_runs_without_stderr_and_leaves_the_host_as_it_was(suburb, suburb_result, here):
    Path("proj.db").write_text("from another installation")
    host = {**os.environ, "PROJ_DATA": str(here)}
    host.pop("GDAL_CACHEMAX", None)
    done = subprocess.run(
        [sys.executable, "-c", GUEST, suburb], env=host, capture_output=True, text=True
    )
    assert done.stdout.split() == [str(suburb_result.buildings), "True"]


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no control character in a name")
def test_a_warning_cannot_steer_the_terminal(capsys):
    path = write_raster("\x1b[2Jgone.tif", np.ones((9, 9), "uint8"), None, None)
    bldgx.vectorize(path, "out.gpkg", progress=True)
    shown = capsys.readouterr().err
    assert "[2Jgone.tif has no georeference" in shown
    assert "\x1b" not in shown
