import pytest


@pytest.fixture(autouse=True)
def profiles(here, monkeypatch):
    monkeypatch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(here / "qgis"))
    return here / "qgis/profiles"
