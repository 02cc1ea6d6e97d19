"""What a release offered keeps working. A release adds its list; no list is ever edited."""

import pytest

from bldgx.networks.card import Card
from bldgx.networks.model_file import shipped_models
from tests.public_surface import RELEASES, list_fields, list_surface, released


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_is_still_offered(release):
    names = set(release.read_text().splitlines()) - released("field") - released("plugin")
    assert len(names) > 300
    assert names - list_surface(Card, shipped_models()) == set()


def test_every_released_field_is_still_written(suburb):
    assert len(released("field")) > 30
    assert released("field") - list_fields(suburb) == set()
