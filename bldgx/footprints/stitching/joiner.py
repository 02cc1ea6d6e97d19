"""Joins things that touch across the borders of a lattice of boxes, given in any order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Generic, TypeVar

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box

T = TypeVar("T")
Contact = tuple[int, int, int]
"""A run of pixels along a box's border: the side, as an index into the box, its start and stop."""


def contacts_of(labels: Array, side: int) -> Iterator[tuple[int, Contact]]:
    """Each run of one non-zero label in ``labels``, the pixels along a side, with that label."""
    cuts = np.flatnonzero(np.diff(labels, prepend=0, append=0)).tolist()
    for start, stop in pairwise(cuts):
        if labels[start]:
            yield int(labels[start]), (side, start, stop)


@dataclass(eq=False)
class _Group(Generic[T]):
    members: list[T]
    unanswered: int
    parent: "_Group[T] | None" = None

    def root(self) -> "_Group[T]":
        group = self
        while group.parent is not None:
            group = group.parent
        return group


class BorderJoiner(Generic[T]):
    """Contacts join where they overlap, so two boxes need not agree exactly on their border."""

    def __init__(self) -> None:
        self._sides: dict[tuple[int, int, int], list[tuple[int, int, _Group[T]]]] = {}

    def add(self, box: Box, members: Iterable[tuple[T, list[Contact]]]) -> list[list[T]]:
        """Takes all the members in one box, and returns the groups that this completes."""
        runs: list[list[tuple[int, int, _Group[T]]]] = [[] for _ in box]
        changed = []
        for member, contacts in members:
            changed.append(group := _Group([member], len(contacts)))
            for side, start, stop in contacts:
                runs[side].append((start, stop, group))
        for side, own in enumerate(runs):
            axis = side % 2
            key = axis, box[side], box[1 - axis]
            if (theirs := self._sides.pop(key, None)) is None:
                self._sides[key] = own
                continue
            for (start, stop, group), (first, last, other) in product(own, theirs):
                if start < last and first < stop:
                    _unite(group.root(), other.root())
            for *_, group in own + theirs:
                group.root().unanswered -= 1
                changed.append(group)
        roots = dict.fromkeys(group.root() for group in changed)
        return [root.members for root in roots if not root.unanswered]

    def flush(self) -> list[list[T]]:
        """The groups that still wait for a box that never came."""
        roots = dict.fromkeys(group.root() for runs in self._sides.values() for *_, group in runs)
        self._sides.clear()
        return [root.members for root in roots]


def _unite(first: _Group[T], second: _Group[T]) -> None:
    if first is not second:
        smaller, larger = sorted((first, second), key=lambda group: len(group.members))
        larger.members += smaller.members
        larger.unanswered += smaller.unanswered
        smaller.members, smaller.parent = [], larger
