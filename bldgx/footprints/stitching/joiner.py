"""Groups objects that touch across the borders of a grid of boxes, which arrive in any order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Generic, TypeVar

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box

T = TypeVar("T")
Contact = tuple[int, int, int]
"""A run of pixels on a box's border, as (side, start, stop). The side is an index into ``Box``."""


def contacts_of(labels: Array, side: int) -> Iterator[tuple[int, Contact]]:
    """Yield the label and the contact for each run of one non-zero label.

    ``labels`` holds the pixels along the given side of a box.
    """
    cuts = np.flatnonzero(np.diff(labels, prepend=0, append=0)).tolist()
    for start, stop in pairwise(cuts):
        if labels[start]:
            yield int(labels[start]), (side, start, stop)


@dataclass(eq=False)
class _Group(Generic[T]):
    """A union-find node. ``unanswered`` counts the contacts whose adjacent box has not arrived."""

    members: list[T]
    unanswered: int
    parent: "_Group[T] | None" = None

    def root(self) -> "_Group[T]":
        """Return the group that this one has been merged into, or itself."""
        group = self
        while group.parent is not None:
            group = group.parent
        return group


class BorderJoiner(Generic[T]):
    """Collects the members of each box, and releases a group once nothing more can join it.

    Two contacts join if they overlap at all, so adjacent boxes need not agree exactly.
    """

    def __init__(self) -> None:
        self._sides: dict[tuple[int, int, int], list[tuple[int, int, _Group[T]]]] = {}

    def add(self, box: Box, members: Iterable[tuple[T, list[Contact]]]) -> list[list[T]]:
        """Add all the members of one box, and return the groups that are now complete."""
        runs: list[list[tuple[int, int, _Group[T]]]] = [[] for _ in box]
        changed = []
        for member, contacts in members:
            changed.append(group := _Group([member], len(contacts)))
            for side, start, stop in contacts:
                runs[side].append((start, stop, group))
        for side, ours in enumerate(runs):
            axis = side % 2
            key = axis, box[side], box[1 - axis]
            if (theirs := self._sides.pop(key, None)) is None:
                self._sides[key] = ours
                continue
            for (start, stop, group), (first, last, other) in product(ours, theirs):
                if start < last and first < stop:
                    _unite(group.root(), other.root())
            for *_, group in ours + theirs:
                group.root().unanswered -= 1
                changed.append(group)
        roots = dict.fromkeys(group.root() for group in changed)
        return [root.members for root in roots if not root.unanswered]

    def flush(self) -> list[list[T]]:
        """Remove and return the groups that are still waiting for a box that was never added."""
        roots = dict.fromkeys(group.root() for runs in self._sides.values() for *_, group in runs)
        self._sides.clear()
        return [root.members for root in roots]


def _unite(first: _Group[T], second: _Group[T]) -> None:
    if first is not second:
        smaller, larger = sorted((first, second), key=lambda group: len(group.members))
        larger.members += smaller.members
        larger.unanswered += smaller.unanswered
        smaller.members, smaller.parent = [], larger
