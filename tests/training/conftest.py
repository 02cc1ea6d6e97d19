import pytest


@pytest.fixture
def few_buildings_suffice(monkeypatch):
    monkeypatch.setattr("bldgx.training.contest.FEWEST_BUILDINGS", 0)


@pytest.fixture
def trained_weights_win(monkeypatch, few_buildings_suffice):
    """Fine-tuning writes the weights that it has trained, however they score."""
    monkeypatch.setattr("bldgx.training.plots.Gain.is_clear", True)
    monkeypatch.setattr("bldgx.training.contest.choose_pixel_size", lambda *_: None)
    monkeypatch.setattr("bldgx.training.contest.choose_thresholds", lambda _, __, card: card)
