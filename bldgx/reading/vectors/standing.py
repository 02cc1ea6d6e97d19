"""Tells from a register's fields which of its records are not buildings that stand today."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pyarrow

from bldgx.core.arrays import Array
from bldgx.reading.vectors.columns import is_number, is_text
from bldgx.reading.vectors.conditions import names_field, quoted, takes_all
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.stored import Role, StoredLayer

Meaning = Literal["standing", "former", "unclear", "unknown"]

# All these patterns are matched with plain words: in lower case, without accents, and set apart
# by single spaces.

# A field with such a name says nothing but whether the building stands.
_LIFECYCLE = re.compile(
    r"(building|bldg?|gebaeude|geb|pand|object|obj|record|life ?cycle|g)? ?stat(us)?( ?co?de?)?"
    r"|life ?cycle( stage| phase)?|condition ?of ?construction|etat( de l.*)?|statut"
    r"|статус|building s|conditiono"
)
# One with such a name may say that, or something else about the building.
_STATE = re.compile(r"state|condition|zustand|toestand|estado|stato|building")
# One with such a name may be about anything, such as a permit or a survey.
_ANY_STATUS = re.compile(r"status|\b(stat|state|life ?cycle|condition|zustand|etat|estado|stato)\b")
_END = re.compile(
    r"(valid|gueltig|geldig) ?(to|until?|thru|bis|tot)|end ?life.*|eind ?(geldigheid|registratie)"
    r"|(is |date |year )?(of )?(demolished|demolition|demol?|abbruch|sloop|deleted|retired|razed)"
    r" ?(on|at|date|dat|dt|year|yr|datum|jahr|jaar)?|demolish|demolitio[n_]?"
)
# This may also be the end of the building's construction.
_ANY_END = re.compile(r"end ?date|date ?end|eind ?datum|date (de )?fin")
_EXISTS = re.compile(r"(is )?(exists?|existing|standing)")
_ACTIVE = re.compile(r"(is )?(active|current|valid)")
_ABOUT_DEMOLITION = re.compile(r"demol|abbruch|abriss|sloop")

_FORMER = re.compile(
    r"(building |pand )?(demolished|destroyed|razed|removed|deleted|torn down|gone|planned|proposed"
    r"|projected|(not|never) (yet )?(built|realised|realized)|gesloopt|niet gerealiseerd( pand)?"
    r"|bouwvergunning verleend|ten onrechte opgevoerd|abgebrochen|abgerissen|geplant|projektiert"
    r"|nicht realisiert|detruite?|demolie?|en projet|projetee?|(demolid|derribad|proyectad)[oa]"
    r"|demolit[oa]|rozebrany|zburzony|projektowany|riven|purettu|nedrevet|снесен.?)"
)
_STANDING = re.compile(
    r"(not|to be) demolished|sloopvergunning verleend|(not in|out of) use"
    r"|pand (in|buiten) gebruik.*"
    r"|(un|not )(occupied|inhabited|used|checked|verified)|historic(al)? (building|monument|site)"
)
_SUSPECT = re.compile(r"demol|destr|razed|removed|deleted|planned|propos|sloop|abbr|abris|detruit")
_NEGATED = re.compile(
    r"\b(in ?activ|in ?valid|no[tn]?\b|non ?exist|histor|former|retired|archiv|cancel|obsolet"
    r"|supersed|withdrawn|projec?t|permit)"
)
_SOUNDS_STANDING = re.compile(
    r"\b(use|exist|stand|activ|actif|buil[td]|complet|finish|constru|occup|vacan|current|valid"
    r"|function|operat|inhabit|abandon|declin|ruin|damag|renovat|good|fair|poor|ok\b|new|changed"
    r"|listed|protected|verified|checked|approved|surveyed|registered|en service|bestehend|im bau"
    r"|in betrieb|bouw gestart|verbouwing|bestaand|matched|missed|false)"
)
_NO_VALUE = re.compile(r"|none|null|nan|n ?a|unknown")
_NO = re.compile(r"[0 ]+|no?|f(alse)?|nein|nee|non")
_MOST_LISTED = 8
# A text field with at most this many values is a list of classes, whatever its name.
_MOST_CLASSES = 50


def lifecycle_fields(table: pyarrow.Table) -> list[str]:
    """Return the fields that may tell whether a building stands, by their names or their values."""
    if {"status", "detail", "confidence"} <= set(table.column_names):
        # This is the output of compare, whose status is about something else.
        return []
    plain = (field for field in table.schema if not pyarrow.types.is_nested(field.type))
    return [field.name for field in plain if _reading_of(field) or _has_former(table[field.name])]


def _has_former(column: pyarrow.ChunkedArray) -> bool:
    if not is_text(column.type) or len(column[: 20 * _MOST_CLASSES].unique()) > _MOST_CLASSES:
        return False
    classes = column.unique().drop_null()[: 20 * _MOST_CLASSES].to_pylist()
    return any(_FORMER.fullmatch(_words(text)) for text in classes)


def only_standing(layer: StoredLayer, where: str | None) -> StoredLayer:
    """Set aside the records that are clearly marked, and note a doubt for those that may be.

    A field that ``where`` names is left to the user.
    """
    if takes_all(where):
        return layer
    unclear = []
    for name in lifecycle_fields(layer.attributes):
        values, codes, meanings = _meanings(layer, name)
        is_former = (meanings == "former")[codes]
        if names_field(where, name):
            # The user has said which values stand, so a record with another one is in no one's way.
            # One without any value may be a building that an earlier update has added.
            is_empty = np.array([not id_text(value).strip() for value in values])
            is_other = ~np.isin(codes, codes[layer.chosen]) & ~is_empty[codes]
            layer = replace(layer, is_former=layer.is_former | is_other)
            continue
        layer = replace(layer, is_former=layer.is_former | is_former)
        marked = is_former & layer.is_building
        most = 0.5 if _ANY_END.fullmatch(_words(name)) else 0.999_999
        if marked.sum() > most * layer.is_building.sum():
            meanings[meanings == "former"] = "unclear"
        elif marked.any():
            layer = layer.with_role(marked, Role.NOT_STANDING).warn(
                f"records whose {name} is {_listed(values, codes[marked])} do not stand; there are "
                f"{marked.sum():,}. To take them as buildings, name that field in --where."
            )
        unclear.append((name, values, codes, meanings))
    for name, values, codes, meanings in unclear:
        present = np.unique(codes[layer.is_building])
        # A value that bldgx does not know can mark some records only if others differ from it.
        doubtful = ["unclear", *["unknown"] * (sum(values[c] is not None for c in present) > 1)]
        if len(suspects := present[np.isin(meanings[present], doubtful)]):
            layer = layer.doubt(_doubt(name, values, codes[layer.is_building], suspects))
    return layer


def _doubt(name: str, values: list[Any], codes: Array, suspects: Array) -> str:
    """The condition that is suggested keeps the commonest value, since most buildings stand."""
    counts, field = np.bincount(codes), quoted(name, '"')
    listed = ", ".join(
        f"{_listed(values, np.array([code]))} in {counts[code]:,}"
        for code in suspects[:_MOST_LISTED]
    )
    condition = f"{field} IS NULL"
    kept = np.union1d(np.setdiff1d(np.flatnonzero(counts), suspects), counts.argmax())
    if len(kept := kept[kept < len(values) - 1]):
        condition += f" OR {field} IN ({_listed(values, kept, len(kept))})"
    return (
        f"the field {name} has values that may mark demolished or planned buildings ({listed} of "
        f"{len(codes):,} records); say with --where which records stand, as in: {condition}"
    )


def _listed(values: list[Any], codes: Array, most: int = _MOST_LISTED) -> str:
    distinct = [values[code] for code in np.unique(codes)[:most]]
    return ", ".join(
        id_text(value + 0) if isinstance(value, int | float) else quoted(str(value), "'")
        for value in distinct
    )


def _meanings(layer: StoredLayer, name: str) -> tuple[list[Any], Array, Array]:
    """Return a field's distinct values, each row's index among them, and what each one means."""
    column, read = layer.attributes[name], _reading_of(layer.attributes.field(name)) or _as_class
    column = column.cast("string") if pyarrow.types.is_null(column.type) else column
    coded = column.combine_chunks().dictionary_encode()
    values, labels = [*coded.dictionary.to_pylist(), None], layer.features.labels.get(name, {})
    texts = (_words(labels.get(id_text(value), id_text(value))) for value in values)
    meanings = ["standing" if _NO_VALUE.fullmatch(text) else read(text) for text in texts]
    codes = coded.indices.cast("int32").fill_null(len(values) - 1).to_numpy()
    return values, codes, np.array(meanings, object)


def _reading_of(field: pyarrow.Field) -> Callable[[str], Meaning] | None:
    name = _words(field.name)
    if _LIFECYCLE.fullmatch(name):
        return _as_lifecycle
    if _STATE.fullmatch(name):
        return _as_state
    if _END.fullmatch(name) or _ANY_END.fullmatch(name):
        return _as_end
    if _EXISTS.fullmatch(name) or _ACTIVE.fullmatch(name):
        negated: Meaning = "former" if _EXISTS.fullmatch(name) else "unclear"
        return lambda text: negated if _NO.fullmatch(text) else "standing"
    if _ANY_STATUS.search(name):
        return lambda text: "standing" if _as_state(text) == "standing" else "unclear"
    if _ABOUT_DEMOLITION.search(name) and not (is_number(field.type) and "cost" in name):
        return lambda text: "standing" if _as_end(text) == "standing" else "unclear"
    return None


def _as_class(text: str) -> Meaning:
    return "unclear" if _FORMER.fullmatch(text) else "standing"


def _as_state(text: str) -> Meaning:
    if _FORMER.fullmatch(text):
        return "former"
    return "unclear" if _SUSPECT.search(text) and not _STANDING.fullmatch(text) else "standing"


def _as_lifecycle(text: str) -> Meaning:
    if (meaning := _as_state(text)) != "standing" or _STANDING.fullmatch(text):
        return meaning
    if _NEGATED.search(text):
        return "unclear"
    return "standing" if _SOUNDS_STANDING.search(text) else "unknown"


def _as_end(text: str) -> Meaning:
    """Registers mark a record that is still valid with a zero, or a date far ahead or far back."""
    if _NO.fullmatch(text):
        return "standing"
    if re.fullmatch(r"1|y(es)?|t(rue)?|ja?|oui|si", text):
        return "former"
    day = re.match(
        r"(\d{4})(?: ?(\d\d) ?(\d\d)\b|(?: \d\d)?$| ?(\d\d) ?(\d\d) ?t)|\d\d? \d\d? (\d{4})", text
    )
    if not day:
        return "unclear"
    year, month_day = int(day[1] or day[6]), [int(n) for n in day.groups()[1:5] if n]
    is_past = (year, *month_day) <= datetime.date.today().timetuple()[:3]
    return "former" if year > 1900 and is_past else "standing"


def _words(text: str) -> str:
    """Return the plain words of a name or a value. Of a web address, that is its last part."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|^https?:.*[/#]", " ", text)
    bare = "".join(c for c in unicodedata.normalize("NFD", spaced) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", bare.lower()))
