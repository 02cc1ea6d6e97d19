"""The address of an XYZ map may end in the zoom levels that it is limited to."""

import pytest

import bldgx
from tests.reading import scripted_server
from tests.reading.scripted_server import ONE_TILE, encoded, ground

serve = scripted_server.serve


@pytest.fixture
def server(serve):
    return serve(lambda request: encoded(ground(*request.numbers)))


def info(server, limits, **settings):
    address = f"{server.url}/{{z}}/{{x}}/{{y}}.png#zoom={limits}"
    return bldgx.info(address, aoi=ONE_TILE, model="fast", **settings)


@pytest.mark.parametrize(("limits", "zoom"), [("0-17", 17), ("20-30", 20)])
def test_the_nearest_allowed_level_is_read_with_a_warning(server, limits, zoom):
    result = info(server, limits)
    assert result.downloads[0].endswith(f"at zoom {zoom}")
    assert f"so zoom {zoom} is used. Zoom 19 would suit better" in " ".join(result.warnings)


@pytest.mark.parametrize(("limits", "pixel_size", "zoom"), [("0-19", None, 19), ("0-17", 1, 17)])
def test_limits_that_allow_the_best_level_are_not_mentioned(server, limits, pixel_size, zoom):
    result = info(server, limits, running=bldgx.Running(pixel_size=pixel_size))
    assert result.downloads[0].endswith(f"at zoom {zoom}")
    assert "limited" not in " ".join(result.warnings)


def test_no_other_level_is_asked_for(serve):
    asked = set()

    def answer(request):
        asked.add(request.numbers[0])
        return encoded(ground(*request.numbers))

    info(serve(answer), "17-18")
    assert {18} <= asked <= {17, 18}


@pytest.mark.parametrize(("limits", "zoom"), [("0-17", 18), ("18-17", None)])
def test_a_level_beyond_the_limits_is_refused(server, limits, zoom):
    with pytest.raises(bldgx.InputError, match=r"17 \(zmax\)"):
        info(server, limits, reading=bldgx.Reading(zoom=zoom))
