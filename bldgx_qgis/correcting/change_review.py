"""Reviews a layer of changes, the surest first."""

from __future__ import annotations

from functools import partial
from typing import Any

from qgis.core import QgsGeometry

from .. import looks
from .editing import DECISION, EditError, value
from .review import Review
from .shapes import around
from .walks import RowWalk

_CONTEXT = 15  # metres that are shown around a building, beyond half its own size
_LIKELIHOODS = ((0.8, "very likely real"), (0.5, "likely real"), (0, "doubtful"))
_DECIDED = {
    "accept": "accepted it",
    "reject": "rejected it",
    "separate": "made it a building of its own",
}


def holds_changes(layer: Any) -> bool:
    names = set(layer.fields().names())
    return names >= {"status", "detail", "confidence"} and bool(names & {"area_now_m2", "now_m2"})


def _rank(change: Any) -> float | None:
    is_change = value(change, "status") in ("new", "gone", "changed")
    return -(value(change, "confidence") or 0.0) if is_change else None


class ChangeReview(Review):
    table, progress_words = "changes", "changes decided"

    def __init__(self, iface: Any, layer: Any) -> None:
        super().__init__(iface, layer)
        self._before = self.view.band("#ff40ff", dashed=True)
        self.actions.update({name: partial(self._decide, name) for name in _DECIDED})
        layer.styleChanged.connect(self._restyle)
        self._start(RowWalk(layer, _rank, DECISION))

    def _decide(self, decision: str) -> None:
        if self._is_too_soon(partial(self._decide, decision)):
            return
        shape = self._shape()
        if not shape or not self.view.area().intersects(shape) or self._is_too_far(shape):
            self._return_to_stop()
            return
        self._keep()
        if self._postponed(partial(self._decide, decision)):
            return
        detail = value(self.layer.getFeature(self.walk.current), "detail")
        if decision == "separate" and detail not in ("grown", "rebuilt"):
            raise EditError("Only a part that was added to a building can be separate.")
        with self._editor.step(decision, shape):
            self._editor.need_field(DECISION)
            self._editor.set_values(self.walk.current, {DECISION: decision})
        self.step(1)

    def _style(self) -> str:
        return looks.decision_style(self.layer)

    def _frame(self, shape: QgsGeometry) -> Any:
        return around(self.layer, shape, _CONTEXT).scaled(1.5)

    def _describe(self) -> str:
        change = self.layer.getFeature(self.walk.current)

        def area(*names: str) -> str:
            known = [size for size in (value(change, name) for name in names) if size]
            return f" of {known[0]:,.0f} m²" if known else ""

        what = {
            "new": f"A new building{area('area_now_m2', 'now_m2')}",
            "gone": f"A building{area('area_before_m2', 'before_m2')} is gone",
            "grown": f"A part{area('added_m2')} was added",
            "shrunk": f"A part{area('removed_m2')} is gone",
        }
        words = what.get(value(change, "status")) or what.get(value(change, "detail"))
        chance = value(change, "confidence") or 0
        likelihood = next((text for least, text in _LIKELIHOODS if chance >= least), "doubtful")
        decided = _DECIDED.get(value(change, DECISION))
        return f"{words or 'This building was rebuilt'}. The change is {likelihood}." + (
            f" You have {decided}." if decided else ""
        )

    def _ending(self) -> str:
        if not self.walk.order:
            return "Nothing has changed."
        return "Every change is decided. Now update the register."

    def _highlight(self) -> None:
        super()._highlight()
        change = None if self.walk.current is None else self.layer.getFeature(self.walk.current)
        self._before.show(
            [QgsGeometry.fromWkt(value(change, "before_wkt") or "")] if change else []
        )
