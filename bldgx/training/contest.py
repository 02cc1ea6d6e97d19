"""Makes a new model, scores it on ground that chose nothing, and decides whether it is kept."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from bldgx.core.feedback import Feedback
from bldgx.errors import BldgxError
from bldgx.networks.card import Card
from bldgx.networks.model_file import Model
from bldgx.results import Scores
from bldgx.settings import Running
from bldgx.training.cards import training_record, untrained
from bldgx.training.data.example import ChunkReader, Site
from bldgx.training.plots import Gain, Plot, Tally, lay_plots, scores_by_site
from bldgx.training.recipe import Recipe
from bldgx.training.trial import Trial
from bldgx.training.tuning import (
    FEWEST_BUILDINGS,
    choose_pixel_size,
    choose_thresholds,
    fixed_at,
    other_sizes,
)

if TYPE_CHECKING:
    from bldgx.training.fitting import Fitter

_MOST_TILES = 48
_BUILDINGS_A_MINUTE, _FEWEST_WANTED = 200, 100
# Other pixel sizes are tried if that takes no more than this share of the time.
_SIZE_SHARE = 0.2
_FEWEST_HELD_OUT = 10
_USABLE_F1 = 0.3
_KEPT = "The starting model was kept as it is"
_OVERFLOW = "The trained network's numbers overflow"


@dataclass(frozen=True)
class Task:
    """What a run has been given. ``running`` is how its models predict."""

    recipe: Recipe
    card: Card
    start: Model | None
    training: list[Site]
    held_out: list[Site]
    reader: ChunkReader
    running: Running
    feedback: Feedback
    started: float

    def plots(self, sites: Sequence[Site]) -> list[Plot]:
        """A short run scores fewer buildings. One without training scores those of a minute."""
        minutes = math.inf if self.recipe.minutes is None else self.recipe.minutes or 1
        enough = max(_BUILDINGS_A_MINUTE * minutes, _FEWEST_WANTED)
        return lay_plots(sites, self.reader, min(self.recipe.validation_tiles, _MOST_TILES), enough)


class Outcome(NamedTuple):
    """The model to write, and its scores. ``gain`` is the tuned model's, even if that lost."""

    model: Model
    after: Scores
    before: Scores | None = None
    gain: Gain | None = None


def from_scratch(task: Task, fitter: "Fitter") -> Outcome:
    held_out = task.plots(task.held_out)
    choosing = task.plots(task.training) if task.recipe.tunes_thresholds else []
    model = fitter.fit(task.card, _pixels([*held_out, *choosing]))
    if model is None:
        raise BldgxError(
            f"{_OVERFLOW}, so no model was written; set a lower learning_rate in a recipe, and "
            "give --restart."
        )
    with closing(Trial(model, [*held_out, *choosing], task.running)) as trial:
        card = choose_thresholds(trial, choosing, model.card)
        tallies = trial.tallies(held_out, card)
    after = scores_by_site(held_out, tallies)
    if (labelled := _labelled(after)) < _FEWEST_HELD_OUT:
        task.feedback.warn(
            f"The scores say little, because the validation data has only {labelled:.0f} of the "
            "labelled buildings; draw more."
        )
    if (f1 := Tally.joined(tallies).f1) < _USABLE_F1:
        task.feedback.warn(
            f"The model is of little use yet: after {fitter.steps:,} steps, its instance F1 is "
            f"{f1:.2f}. Train for longer, or fine-tune a shipped model with --from."
        )
    return Outcome(replace(model, card=card), after)


def fine_tune(task: Task, fitter: "Fitter | None") -> Outcome:
    """The training ground makes one challenger, and the held-out ground only judges that one.

    Without a ``fitter``, the challenger has the starting weights.
    """
    assert task.start is not None
    held_out = task.plots(task.held_out)
    choosing = task.plots(task.training) if task.recipe.tunes_thresholds else []
    start, plots = untrained(task.start, task.card), [*held_out, *choosing]
    with closing(Trial(start, plots, task.running)) as trial:
        began = time.monotonic()
        first = trial.tallies(held_out, start.card)
        pixel_seconds = (time.monotonic() - began) / _pixels(held_out)
        before = scores_by_site(held_out, first)
        task.feedback.warn(*_incomplete_labels(before))
        if (labelled := _labelled(before)) < FEWEST_BUILDINGS:
            task.feedback.warn(
                f"{_KEPT}, and nothing was trained: it takes {FEWEST_BUILDINGS} held-out buildings "
                f"to show a gain, and there are {labelled:.0f}; label more."
            )
            return Outcome(_recorded(task, start), before, before, Gain(0.0, 1.0))
        size = fitter.history.pixel_size if fitter else None
        if task.recipe.tunes_pixel_size and not (fitter and fitter.resumed):
            sizes = _affordable_sizes(task, trial, choosing, pixel_seconds)
            size = choose_pixel_size(trial, choosing, start.card, sizes)
        trained = None
        if fitter is None:
            card = choose_thresholds(trial, choosing, fixed_at(start.card, size))
            second = trial.tallies(held_out, card)
    if fitter is not None:
        trained = fitter.fit(fixed_at(task.card, size), _pixels(plots, size), pixel_seconds)
        if trained is None:
            task.feedback.warn(f"{_OVERFLOW}; set a lower learning_rate in a recipe.")
            card, second = start.card, first
        else:
            with closing(Trial(trained, plots, task.running)) as trial:
                card = choose_thresholds(trial, choosing, trained.card)
                second = trial.tallies(held_out, card)

    gain = Gain.between(Tally.joined(first), Tally.joined(second))
    if not gain.is_clear:
        task.feedback.warn(_why_kept(gain, before))
        return Outcome(_recorded(task, start), before, before, gain)
    if size is not None:
        task.feedback.warn(
            f"The model does better on these labels at {size:g} m a pixel, so it will work at "
            "that size; to overrule this, give --gsd."
        )
    model = replace(trained, card=card) if trained else _recorded(task, replace(start, card=card))
    return Outcome(model, scores_by_site(held_out, second), before, gain)


def _pixels(plots: Sequence[Plot], size: float | None = None) -> float:
    """Return about how many pixels the network runs on for the plots, at their own size or this."""
    zooms = (plot.source.scene.pixel_size / size if size else 1 for plot in plots)
    areas = (plot.reach.area * zoom**2 for plot, zoom in zip(plots, zooms, strict=True))
    return sum(max(area, Running.tile**2) for area in areas)


def _affordable_sizes(
    task: Task, trial: Trial, plots: Sequence[Plot], pixel_seconds: float
) -> list[float]:
    """The coarser size costs less, so it is the last to be given up."""
    sizes, seconds = other_sizes(trial, task.card, plots), 60 * (task.recipe.minutes or math.inf)
    while sum(_pixels(plots, size) for size in sizes) * pixel_seconds > _SIZE_SHARE * seconds:
        sizes.remove(min(sizes))
    return sizes


def _recorded(task: Task, model: Model) -> Model:
    """Note in the card that the weights are those of the start."""
    sites, seconds = [site.name for site in task.training], time.monotonic() - task.started
    record = training_record(task.recipe, sites, task.start, 0, seconds)
    return replace(model, card=replace(model.card, training=record))


def _why_kept(gain: Gain, before: Scores) -> str:
    if gain.size <= 0:
        return f"{_KEPT}: nothing did better on the held-out buildings."
    return (
        f"{_KEPT}: a gain of {gain.size:.3f} in instance F1 on {_labelled(before):,.0f} held-out "
        f"buildings is within the noise of {gain.noise:.3f}. More labels would lessen the noise."
    )


def _incomplete_labels(before: Scores) -> Iterator[str]:
    """Warn of each site where a trained model finds far more buildings than are labelled."""
    for name, site in before.items():
        found, labelled = site["found"], site["labelled"]
        # Split roofs also raise the count, but they leave the precision by area high.
        if found >= 2 * labelled + 5 and site.get("precision", 0) < 0.5:
            yield (
                f"The labels may be incomplete: in {name}, the starting model finds {found:,.0f} "
                f"buildings where {labelled:,.0f} are labelled. The new model learns to miss "
                "buildings that are not drawn, so draw them all, or give --aoi where you have."
            )


def _labelled(scores: Scores) -> float:
    return sum(site["labelled"] for site in scores.values())
