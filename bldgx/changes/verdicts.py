"""The status of each group of buildings, and how sure it is."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.changes.building_set import CHUNK
from bldgx.changes.evidence import Probabilities
from bldgx.changes.linking import Groups, Members
from bldgx.changes.sides import Side
from bldgx.core.arrays import Array

# Less of a building than this share in view, and it is cut.
_WHOLLY_SEEN = 0.95
# Open ground has a mean building probability below this; a building, one above the next.
_OPEN_GROUND = 0.2
_BUILT = 0.5
_LEAST_CONFIDENCE = 0.5
# A part that one side adds is a change if it is this wide, and this large: a share of the
# building, within bounds in m2.
_NARROWEST_PART = 2.5
_PART_SHARE = 0.2
_PART_AREA = (12, 200)
# A find of this many m2 is as often a car or a tarpaulin as it is a building.
_DOUBTFUL_AREA = 8.0
# Between two flights, so many m2 of a cut building are enough to tell that it came or went.
_TELLING_AREA = 25.0


class Verdict(Enum):
    """A status and its detail, as the output names them."""

    SAME = "same", None
    NEW = "new", None
    GONE = "gone", None
    NEW_AND_CUT = "new", "cut"
    GONE_AND_CUT = "gone", "cut"
    GROWN = "changed", "grown"
    SHRUNK = "changed", "shrunk"
    REBUILT = "changed", "rebuilt"
    OUTSIDE = "unseen", "outside"
    CUT = "unseen", "cut"
    UNCERTAIN = "unseen", "uncertain"


class Verdicts(NamedTuple):
    """A value for each group."""

    verdict: Array
    confidence: Array
    area_now: Array
    area_before: Array


@dataclass(frozen=True)
class _Party:
    """One side, its members in the groups, and their totals."""

    side: Side
    members: Members

    @cached_property
    def area(self) -> Array:
        return self.members.total(self.side.buildings.area)

    @cached_property
    def confidence(self) -> Array:
        total = self.members.total(self.side.confidence * self.side.buildings.area)
        return np.divide(total, self.area, out=np.ones(len(total)), where=self.area > 0)

    @cached_property
    def is_cut(self) -> Array:
        return self.members.total(self.side.is_cut) > 0

    @property
    def has_probabilities(self) -> bool:
        return isinstance(self.side.evidence, Probabilities)

    def shapes(self, groups: Array) -> Array:
        return self.members.shapes(self.side.buildings, groups)


def judge(groups: Groups, now: Side, before: Side) -> Verdicts:
    new, old = _Party(now, groups.now), _Party(before, groups.before)
    union = new.area + old.area - groups.shared
    agreement = np.clip(groups.shared / np.maximum(union, groups.shared), 0, 1)
    result = Verdicts(np.full(len(union), Verdict.SAME), agreement, new.area, old.area)
    for own, other, verdict in ((new, old, Verdict.NEW), (old, new, Verdict.GONE)):
        for chunk in _chunks(other.area == 0):
            _judge_lone(chunk, own, other, verdict, result)
    smaller, linked = np.minimum(new.area, old.area), (new.area > 0) & (old.area > 0)
    least = np.clip(_PART_SHARE * smaller, *_PART_AREA)
    for chunk in _chunks(linked & (np.maximum(new.area, old.area) - groups.shared > least)):
        _judge_linked(chunk, new, old, least[chunk], result)
    for own, other in ((new, old), (old, new)):
        result.verdict[linked & own.is_cut] = Verdict.CUT
        for chunk in _chunks(linked & other.has_probabilities):
            # The rim of a register's outline may miss the imagery while the roof is whole.
            seen = other.side.evidence.look(own.shapes(chunk)).seen
            result.verdict[chunk[seen < 2 * _WHOLLY_SEEN - 1]] = Verdict.CUT
    result.confidence[(result.verdict == Verdict.CUT) | (result.verdict == Verdict.OUTSIDE)] = 0
    return result


def _chunks(chosen: Array) -> list[Array]:
    groups = np.flatnonzero(chosen)
    return [groups[start : start + CHUNK] for start in range(0, len(groups), CHUNK)]


def _judge_lone(
    groups: Array, own: _Party, other: _Party, change: Verdict, result: Verdicts
) -> None:
    """Buildings that only one side has."""
    seen, probability = other.side.evidence.look(own.shapes(groups))
    confidence = own.confidence[groups] * (1 - probability)
    if own.has_probabilities:
        confidence *= own.area[groups] / (own.area[groups] + _DOUBTFUL_AREA)
    is_doubtful = (probability > _OPEN_GROUND) | (confidence < _LEAST_CONFIDENCE)
    result.verdict[groups] = np.select(
        [
            seen < 0.01,
            (seen < _WHOLLY_SEEN) | own.is_cut[groups],
            probability > _BUILT,
            is_doubtful,
        ],
        np.array([Verdict.OUTSIDE, Verdict.CUT, Verdict.SAME, Verdict.UNCERTAIN]),
        np.array(change),
    )
    if own.has_probabilities and other.has_probabilities:
        is_telling = (seen > 0.5) & (seen * own.area[groups] > _TELLING_AREA) & ~is_doubtful
        is_cut = result.verdict[groups] == Verdict.CUT
        result.verdict[groups[is_cut & is_telling]] = Verdict((change.value[0], "cut"))
    result.confidence[groups] = np.where(probability > _BUILT, probability, confidence)


def _judge_linked(groups: Array, new: _Party, old: _Party, least: Array, result: Verdicts) -> None:
    """Groups whose outlines differ by enough to look closer."""
    shapes = new.shapes(groups), old.shapes(groups)
    gained = _added(*shapes, old, least) * new.confidence[groups]
    lost = _added(*shapes[::-1], new, least) * old.confidence[groups]
    grown, shrunk = gained >= _LEAST_CONFIDENCE, lost >= _LEAST_CONFIDENCE
    for changed, verdict in (
        (grown, Verdict.GROWN),
        (shrunk, Verdict.SHRUNK),
        (grown & shrunk, Verdict.REBUILT),
    ):
        result.verdict[groups[changed]] = verdict
        result.confidence[groups[changed]] = np.maximum(gained, lost)[changed]


def _added(own: Array, theirs: Array, other: _Party, least: Array) -> Array:
    """How sure it is that each of ``own`` has a part that is open ground to the other side."""
    parts = shapely.difference(own, theirs)
    for distance in (-_NARROWEST_PART / 2, _NARROWEST_PART / 2):
        parts = shapely.buffer(parts, distance, join_style="mitre", mitre_limit=2)
    area, confidence = shapely.area(parts), np.zeros(len(own))
    large = area > least
    seen, probability = other.side.evidence.look(parts[large])
    is_open = (seen >= _WHOLLY_SEEN) & (probability <= _OPEN_GROUND)
    confidence[large] = is_open * (1 - probability) * (1 - 0.3 * least[large] / area[large])
    return confidence
