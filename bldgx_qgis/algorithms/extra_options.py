"""The field for the options that a dialog lacks, and the hints that point messages to fields."""

from __future__ import annotations

import re

from qgis.core import QgsProcessingException

from ..program import Message

TITLE = "Additional command-line options"
# A value runs up to the next option, so it needs no quotes. Quotes around all of it are dropped.
_TYPED = re.compile(
    r"""(--[a-z]+(?:-[a-z]+)*)(?:(?:=|\s+)(?:"([^"]*)"|'([^']*)'|(?!--|\s)(.+?)))?(?:\s+(?=--[a-z])|$)""",
    re.DOTALL,
)
# Any other option has the name of its parameter, as --min-area has that of MIN_AREA.
_PARAMETERS = {"--aoi": "EXTENT", "--from": "MODEL"}


def parse(text: str) -> list[str]:
    """Return one word of a command for each option in ``text``."""
    words, rest = [], text.strip()
    while rest:
        if (typed := _TYPED.match(rest)) is None:
            raise QgsProcessingException(
                f'Cannot read {rest} in "{TITLE}"; write options like --bands 3,2,1.'
            )
        if typed[1] in ("--output", "--matches"):
            raise QgsProcessingException(f"Give the output in its own field, not as {typed[1]}.")
        words.append("=".join(part for part in typed.groups() if part is not None))
        rest = rest[typed.end() :]
    return words


def with_hints(message: Message, fields: dict[str, str], typed: list[str]) -> str:
    """Say where the dialog takes each option in ``message`` that is not among the ``typed`` words.

    ``fields`` says where the dialog shows each of its parameters, by name.
    """
    hints, others, known = [], [], {word.partition("=")[0] for word in typed}
    for option in message["options"]:
        name = _PARAMETERS.get(option, option[2:].upper().replace("-", "_"))
        if option in known:
            continue
        if name in fields:
            hints.append(f"In this dialog, {option} is {fields[name]}.")
        else:
            others.append(option)
    if others:
        hints.append(f'You can type {" or ".join(others)} in "{TITLE}", under Advanced Parameters.')
    return " ".join([message["text"], *hints])
