"""The fields of the `changes` layer."""

from bldgx.core.tables import NUMBER, TEXT
from bldgx.reading.vectors.fingerprints import KEY_FIELD

CHANGED_STATUSES = ("new", "gone", "changed")
SHIFT_FIELDS = ("shift_east_m", "shift_north_m")
FIELDS = {
    "status": TEXT,
    "detail": TEXT,
    "confidence": NUMBER,
    "area_now_m2": NUMBER,
    "area_before_m2": NUMBER,
    "added_m2": NUMBER,
    "removed_m2": NUMBER,
    "register_id": TEXT,
    "decision": TEXT,
}
# These come last, since they are for the style and for `update`, and not for people.
WORKING_FIELDS = {
    "before_wkt": TEXT,
    **dict.fromkeys(SHIFT_FIELDS, NUMBER),
    KEY_FIELD: TEXT,
    "register_state": TEXT,
}
