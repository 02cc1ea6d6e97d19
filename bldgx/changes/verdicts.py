"""Decides whether and how each group of buildings has changed, and with what confidence."""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.changes.chances import LEAST_CHANCE, Change, Judge, Suspects
from bldgx.changes.evidence import Coverage, Probabilities
from bldgx.changes.linking import Groups, Members
from bldgx.changes.parts import SMALLEST_PART, wide_parts
from bldgx.changes.sides import Side
from bldgx.core.arrays import Array
from bldgx.scoring.plane import CHUNK

# A building is cut off if less than this share of it is in view.
_WHOLLY_SEEN = 0.95
# An area is open ground if its mean building probability is at most _OPEN_GROUND, and is built on
# if that is above _BUILT.
_OPEN_GROUND = 0.2
_BUILT = 0.5
# A model that misses a roof still gives it some probability. To overrule polygons, which people
# drew, it must see much clearer ground: under a whole building, and under a part of one.
_CLEAR_GROUND, _CLEAR_PART = 0.05, 0.1
_LEAST_CONFIDENCE = 0.5
# So many of a register's buildings tell how well the model sees this place.
_REGISTER_SAMPLE = 400
# A part that only one side has counts as a change if it is wide enough and large enough:
# over 200 m2, or over both 12 m2 and a fifth of the building.
# Between imagery and a register the share is smaller, since each part is then weighed.
_PART_SHARE, _JUDGED_PART_SHARE = 0.2, 0.12
_PART_AREA = (12, 200)
# If most buildings agree to this IoU, the sides are two editions of one register, and any part
# counts.
_IDENTICAL, _FEWEST_FOR_AN_EDITION = 0.999, 8
# A detection of this many m2 is as likely to be a car or a tarpaulin as a building, so its
# confidence is halved.
_DOUBTFUL_AREA = 8.0
# The same holds for an added part of this many m2, which may be a porch, an awning or a wall.
_DOUBTFUL_PART = 12.0
# When two images are compared, a building that is cut off can still be called new or gone if more
# than half of it, and more than this many m2, are in view.
_TELLING_AREA = 25.0


class Verdict(Enum):
    """A pair of status and detail, spelled as they are in the output."""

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
    """The verdict, its confidence and the area on each side, as arrays with one entry per group."""

    verdict: Array
    confidence: Array
    area_now: Array
    area_before: Array


@dataclass(frozen=True)
class _Party:
    """One side of the comparison, with the totals of its buildings in each group."""

    side: Side
    members: Members

    @cached_property
    def area(self) -> Array:
        """The total area of this side's buildings in each group."""
        return self.members.total(self.side.buildings.area)

    @cached_property
    def confidence(self) -> Array:
        """The area-weighted mean confidence of each group, or 1 if it has no buildings here."""
        return self._mean(self.side.confidence)

    @cached_property
    def quality(self) -> Array:
        """The same for the quality, which is 1 where it is unknown."""
        return self._mean(self.side.quality)

    def _mean(self, values: Array) -> Array:
        total = self.members.total(values * self.side.buildings.area)
        return np.divide(total, self.area, out=np.ones(len(total)), where=self.area > 0)

    @cached_property
    def is_cut(self) -> Array:
        """Whether any of this side's buildings in each group is cut off."""
        return self.members.total(self.side.is_cut) > 0

    @property
    def has_probabilities(self) -> bool:
        """Whether this side has a probability raster, rather than only polygons."""
        return isinstance(self.side.evidence, Probabilities)

    @property
    def knows_its_area(self) -> bool:
        """Whether it is known, and no guess, where this side looked."""
        evidence = self.side.evidence
        return self.has_probabilities or (isinstance(evidence, Coverage) and bool(evidence.area))

    def shapes(self, groups: Array) -> Array:
        """Return the union of this side's buildings in each of ``groups``."""
        return self.members.shapes(self.side.buildings, groups)


def verdicts_of(groups: Groups, now: Side, before: Side) -> Verdicts:
    """Return a verdict and a confidence for every group."""
    new, old = _Party(now, groups.now), _Party(before, groups.before)
    union = new.area + old.area - groups.shared
    agreement = np.clip(groups.shared / np.maximum(union, groups.shared), 0, 1)
    result = Verdicts(np.full(len(union), Verdict.SAME), agreement, new.area, old.area)
    judge = None
    # The judge knows how a network errs, which says nothing of a point cloud's classes.
    is_predicted = isinstance(now.evidence, Probabilities) and not now.evidence.source.is_cloud
    if is_predicted and not old.has_probabilities:
        rows = np.arange(len(before.buildings))[:: len(before.buildings) // _REGISTER_SAMPLE + 1]
        judge = Judge.of(now.evidence, before.buildings.shapes(rows))
    for party, other, verdict in ((new, old, Verdict.NEW), (old, new, Verdict.GONE)):
        for chunk in _chunks(other.area == 0):
            _judge_lone(chunk, party, other, verdict, judge, result)
    smaller, linked = np.minimum(new.area, old.area), (new.area > 0) & (old.area > 0)
    least = np.clip((_JUDGED_PART_SHARE if judge else _PART_SHARE) * smaller, *_PART_AREA)
    if linked.sum() >= _FEWEST_FOR_AN_EDITION and np.median(agreement[linked]) > _IDENTICAL:
        least[:] = SMALLEST_PART
    for chunk in _chunks(linked & (np.maximum(new.area, old.area) - groups.shared > least)):
        _judge_linked(chunk, new, old, least[chunk], judge, result)
    for party, other in ((new, old), (old, new)):
        result.verdict[linked & party.is_cut] = Verdict.CUT
        for chunk in _chunks(linked & other.knows_its_area):
            # Allow twice the usual share to be out of view, because the edge of a register's
            # outline may fall outside the imagery even though the whole roof is visible.
            seen = other.side.evidence.look(party.shapes(chunk)).seen
            result.verdict[chunk[seen < 2 * _WHOLLY_SEEN - 1]] = Verdict.CUT
    result.confidence[(result.verdict == Verdict.CUT) | (result.verdict == Verdict.OUTSIDE)] = 0
    return result


def _chunks(chosen: Array) -> list[Array]:
    groups = np.flatnonzero(chosen)
    return [groups[start : start + CHUNK] for start in range(0, len(groups), CHUNK)]


def _judge_lone(
    groups: Array,
    party: _Party,
    other: _Party,
    change: Verdict,
    judge: Judge | None,
    result: Verdicts,
) -> None:
    """Judge the groups that have buildings only on the ``party`` side, writing into ``result``."""
    shapes = party.shapes(groups)
    seen, probability, *_ = sighting = other.side.evidence.look(shapes)
    if judge is None:
        confidence = party.confidence[groups] * (1 + party.quality[groups]) / 2 * (1 - probability)
        if party.has_probabilities or other.has_probabilities:
            confidence *= party.area[groups] / (party.area[groups] + _DOUBTFUL_AREA)
        open_ground = _OPEN_GROUND if party.has_probabilities else _CLEAR_GROUND
        is_doubtful = (probability > open_ground) | (confidence < _LEAST_CONFIDENCE)
    else:
        kind: Change = "new" if party.has_probabilities else "gone"
        confidence = judge.chances(
            kind, Suspects(shapes, judge.imagery.look(shapes) if kind == "new" else sighting)
        )
        is_doubtful = (probability > _OPEN_GROUND) | (confidence < LEAST_CHANCE[kind])
    result.verdict[groups] = np.select(
        [
            seen < 0.01,
            (seen < _WHOLLY_SEEN) | party.is_cut[groups],
            probability > _BUILT,
            is_doubtful,
        ],
        np.array([Verdict.OUTSIDE, Verdict.CUT, Verdict.SAME, Verdict.UNCERTAIN]),
        np.array(change),
    )
    if party.has_probabilities and other.has_probabilities:
        is_telling = (seen > 0.5) & (seen * party.area[groups] > _TELLING_AREA) & ~is_doubtful
        is_cut = result.verdict[groups] == Verdict.CUT
        result.verdict[groups[is_cut & is_telling]] = Verdict((change.value[0], "cut"))
    result.confidence[groups] = np.where(probability > _BUILT, probability, confidence)


def _judge_linked(
    groups: Array, new: _Party, old: _Party, least: Array, judge: Judge | None, result: Verdicts
) -> None:
    """Judge the groups whose outlines differ between the sides, writing into ``result``."""
    shapes = new.shapes(groups), old.shapes(groups)
    added, removed = (wide_parts(shapely.difference(*pair)) for pair in (shapes, shapes[::-1]))
    if judge is None:
        gained, lost = (
            _added(added, groups, new, old, least),
            _added(removed, groups, old, new, least),
        )
    else:
        rest = shapely.area(shapely.intersection(*shapes))
        gained = _best_chance("grown", added, rest, judge, old.side)
        lost = _best_chance("shrunk", removed, rest, judge, old.side)
    grown, shrunk = gained > 0, lost > 0
    for changed, verdict in (
        (grown, Verdict.GROWN),
        (shrunk, Verdict.SHRUNK),
        (grown & shrunk, Verdict.REBUILT),
    ):
        result.verdict[groups[changed]] = verdict
        result.confidence[groups[changed]] = np.maximum(gained, lost)[changed]


def _best_chance(change: Change, parts: Array, rest: Array, judge: Judge, register: Side) -> Array:
    """Return the chance of each building's likeliest part, or 0 if none is flagged."""
    pieces, owners = shapely.get_parts(parts, return_index=True)
    is_large = shapely.area(pieces) > _PART_AREA[0]
    pieces, owners = pieces[is_large], owners[is_large]
    sighting, best = judge.imagery.look(pieces), np.zeros(len(parts))
    chances = judge.chances(change, Suspects(pieces, sighting, rest[owners]))
    is_seen = np.minimum(sighting.seen, register.evidence.look(pieces).seen) >= _WHOLLY_SEEN
    is_shown = (sighting.probability > _BUILT) == (change == "grown")
    np.maximum.at(best, owners, chances * (is_seen & is_shown & (chances >= LEAST_CHANCE[change])))
    return best


def _added(parts: Array, groups: Array, party: _Party, other: _Party, least: Array) -> Array:
    """Return the confidence that the parts of ``party`` stand on the other side's open ground."""
    area, confidence = shapely.area(parts), np.zeros(len(parts))
    large = area > least
    seen, probability, *_ = other.side.evidence.look(parts[large])
    if party.has_probabilities:
        is_open = probability <= _OPEN_GROUND
        certainty = party.side.evidence.look(parts[large]).probability
        certainty *= area[large] / (area[large] + _DOUBTFUL_PART)
    else:
        is_open = probability <= _CLEAR_PART
        certainty = party.confidence[groups[large]] * (1 - 0.3 * least[large] / area[large])
    confidence[large] = (is_open & (seen >= _WHOLLY_SEEN)) * (1 - probability) * certainty
    return confidence * (confidence >= _LEAST_CONFIDENCE)
