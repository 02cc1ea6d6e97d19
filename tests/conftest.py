import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import bldgx
from bldgx.review.demo_scene import write_neighbourhood
from tests.support import RedRoofs, read_buildings, read_raster, write_raster

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def graph_cache(tmp_path_factory):
    os.environ.setdefault("BLDGX_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(autouse=True)
def one_torch_thread():
    """With tests running side by side, torch's threads spend their time waiting for each other."""
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


@pytest.fixture
def red_roofs(monkeypatch):
    engine = RedRoofs()
    monkeypatch.setattr("bldgx.inference.local.open_engine", lambda *_: engine)
    return engine


@pytest.fixture(scope="session")
def suburb_pixels(tmp_path_factory):
    path = tmp_path_factory.mktemp("drawn") / "drawn.tif"
    write_neighbourhood(path)
    return read_raster(path)


@pytest.fixture(scope="session")
def suburb(tmp_path_factory, suburb_pixels):
    """The demo's scene, 950 pixels a side."""
    return write_raster(tmp_path_factory.mktemp("suburb") / "suburb.tif", suburb_pixels, tiled=True)


@pytest.fixture(scope="session")
def suburb_result(suburb):
    return bldgx.predict(
        suburb, suburb.with_suffix(".gpkg"), model="fast", probability=suburb.with_stem("seen")
    )


@pytest.fixture(scope="session")
def town(tmp_path_factory, suburb_pixels):
    """Enough blocks to be interrupted between them."""
    pixels = np.tile(suburb_pixels, (1, 3, 3))
    return write_raster(tmp_path_factory.mktemp("town") / "town.tif", pixels, tiled=True)


@pytest.fixture(scope="session")
def town_buildings(town):
    return read_buildings(bldgx.predict(town, town.with_suffix(".gpkg"), model="fast"))
