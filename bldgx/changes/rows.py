"""The output's rows: one for each building or linked group."""

from collections.abc import Callable, Iterator

import numpy as np
import shapely

from bldgx.changes.building_set import CHUNK
from bldgx.changes.linking import Groups
from bldgx.changes.sides import Side, id_text
from bldgx.changes.verdicts import Verdicts
from bldgx.core.arrays import Array
from bldgx.writing.tables import Row

FIELDS: dict[str, type] = {
    "status": str,
    "detail": str,
    "confidence": float,
    "area_now_m2": float,
    "area_before_m2": float,
    "register_id": str,
}


def change_rows(
    chosen: Array,
    groups: Groups,
    verdicts: Verdicts,
    now: Side,
    before: Side,
    to_output: Callable[[Array], Array],
) -> Iterator[list[Row]]:
    """A row has the outline of ``now`` where there is one, else that of ``before``."""
    for start in range(0, len(chosen), CHUNK):
        own = chosen[start : start + CHUNK]
        stands, shapes = verdicts.area_now[own] > 0, np.empty(len(own), object)
        shapes[stands] = groups.now.shapes(now.buildings, own[stands])
        shapes[~stands] = groups.before.shapes(before.buildings, own[~stands])
        ids = (
            ";".join(dict.fromkeys(filter(None, map(id_text, before.ids[rows]))))
            if len(before.ids)
            else ""
            for rows in groups.before.of(own)
        )
        yield [
            (wkb, *verdict.value, confidence, area_now, area_before, names or None)
            for wkb, verdict, confidence, area_now, area_before, names in zip(
                shapely.to_wkb(to_output(shapes)),
                verdicts.verdict[own],
                *(column[own].round(3).tolist() for column in verdicts[1:]),
                ids,
                strict=True,
            )
        ]
