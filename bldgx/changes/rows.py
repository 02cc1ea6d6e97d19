"""The output's rows: one for each building or linked group."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import pyarrow

from bldgx.changes.building_set import CHUNK
from bldgx.changes.linking import Groups
from bldgx.changes.sides import Side, id_text
from bldgx.changes.verdicts import Verdicts
from bldgx.core.arrays import Array
from bldgx.core.tables import NUMBER, TEXT, FeatureBatch, table_of

FIELDS = pyarrow.schema(
    {
        "status": TEXT,
        "detail": TEXT,
        "confidence": NUMBER,
        "area_now_m2": NUMBER,
        "area_before_m2": NUMBER,
        "register_id": TEXT,
    }
)


def change_rows(
    chosen: Array,
    groups: Groups,
    verdicts: Verdicts,
    now: Side,
    before: Side,
    to_output: Callable[[Array], Array],
) -> Iterator[FeatureBatch]:
    """A row has the outline of ``now`` where there is one, else that of ``before``."""
    for start in range(0, len(chosen), CHUNK):
        own = chosen[start : start + CHUNK]
        stands, shapes = verdicts.area_now[own] > 0, np.empty(len(own), object)
        shapes[stands] = groups.now.shapes(now.buildings, own[stands])
        shapes[~stands] = groups.before.shapes(before.buildings, own[~stands])
        statuses, details = zip(*(verdict.value for verdict in verdicts.verdict[own]), strict=True)
        numbers = (column[own].round(3) for column in verdicts[1:])
        ids = _joined_ids(before, groups.before.of(own))
        yield FeatureBatch(to_output(shapes), table_of(FIELDS, [statuses, details, *numbers, ids]))


def _joined_ids(side: Side, members: list[Array]) -> list[str | None]:
    """For each group, the distinct ids of its members, joined by semicolons."""
    if side.ids is None:
        return [None] * len(members)
    texts = map(id_text, side.ids.take(np.concatenate(members)).to_pylist())
    return [
        ";".join(dict.fromkeys(filter(None, islice(texts, len(rows))))) or None for rows in members
    ]
