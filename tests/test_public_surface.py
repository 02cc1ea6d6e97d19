"""What a release's manual showed keeps working, unless the changelog gives an upgrade step."""

from tests.public_surface import list_fields, list_surface, released


def test_every_released_name_is_still_offered():
    names = released("bldgx", "flag", "recipe", "card")
    assert len(names) > 300
    assert names - list_surface() == set()


def test_every_released_field_is_still_written(suburb):
    assert len(released("field")) > 30
    assert released("field") - list_fields(suburb) == set()
