"""Warnings about what a training run's scores say of its labels and of its result."""

from collections.abc import Iterator

from bldgx.results import Scores
from bldgx.training.validation import merit

_FEWEST_STEPS = 100
_FEWEST_HELD_OUT = 10
_LEAST_LOSS = 0.01


def on_labels(before: Scores) -> Iterator[str]:
    """Warn of each site where a trained model finds far more buildings than are labelled."""
    for name, site in before.items():
        found, labelled = site["found"], site["labelled"]
        # Split roofs also raise the count, but they leave the precision by area high.
        if found >= 2 * labelled + 5 and site["precision"] < 0.5:
            yield (
                f"The labels may be incomplete: in {name}, the starting model finds {found:,.0f} "
                f"buildings where {labelled:,.0f} are labelled. The new model learns to miss "
                "buildings that are not drawn, so draw them all, or give --aoi where you have."
            )


def on_result(before: Scores | None, after: Scores, steps: int | None) -> Iterator[str]:
    """Warn of a result to distrust. ``steps`` is given only if a time limit ended the run."""
    labelled = sum(site["labelled"] for site in after.values())
    if labelled < _FEWEST_HELD_OUT:
        yield (
            f"The scores say little, because the validation data has only {labelled:.0f} of the "
            "labelled buildings; draw more."
        )
    elif before and merit(after) < merit(before) - _LEAST_LOSS:
        yield (
            "The thresholds that suit your labels as a whole lower the validation scores; compare "
            "the new model with the starting one on other ground."
        )
    if steps is not None and steps < _FEWEST_STEPS:
        yield f"Only {steps} steps fitted in the time, too few to learn much; raise --minutes."
