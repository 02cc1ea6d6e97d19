import pytest

from tests.support import read_buildings


@pytest.fixture(scope="module")
def found(suburb_result):
    return read_buildings(suburb_result)


@pytest.fixture(scope="module")
def house(found):
    """A detached, rectangular house."""
    alone = found.geometry.map(lambda shape: (found.distance(shape) < 3).sum() == 1)
    return found[
        alone & ~found.truncated & (found.count_coordinates() == 5) & (found.area > 80)
    ].iloc[0]
