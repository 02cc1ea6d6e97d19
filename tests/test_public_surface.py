"""What a release offered keeps working. A release adds its list; no list is ever edited."""

from pathlib import Path

import pytest

from bldgx.networks.card import Card
from bldgx.networks.model_file import shipped_models
from tests.public_surface import list_surface

RELEASES = sorted((Path(__file__).parent / "released").iterdir())


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_is_still_offered(release):
    released = set(release.read_text().splitlines())
    assert len(released) > 300
    assert released - list_surface(Card, shipped_models()) == set()
