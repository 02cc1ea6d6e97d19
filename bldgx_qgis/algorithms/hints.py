"""Tells the user where a dialog takes the options that bldgx's messages name."""

from __future__ import annotations

import re

EXTRA_TITLE = "Additional command-line options"
_OPTION = re.compile(r"(?<![^\s(])--[a-z]+(?:-[a-z]+)*(?![\w-]|\.\w)")
# Any other option has the name of its parameter, as --min-area has that of MIN_AREA.
_PARAMETERS = {"--aoi": "EXTENT", "--from": "MODEL"}


def with_hints(message: str, titles: dict[str, str]) -> str:
    """Add a sentence for each option in ``message``. ``titles`` are the parameters', by name."""
    sentences, others = [message], []
    for option in dict.fromkeys(_OPTION.findall(message)):
        name = _PARAMETERS.get(option, option[2:].upper().replace("-", "_"))
        if name in titles:
            sentences.append(f'In this dialog, {option} is "{titles[name]}".')
        else:
            others.append(option)
    if others:
        sentences.append(
            f'You can type {" or ".join(others)} in "{EXTRA_TITLE}", under Advanced Parameters.'
        )
    return " ".join(sentences)
