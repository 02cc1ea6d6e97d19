"""Names of files as they may be shown to others: without their folders, and without any key."""

import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

from bldgx.core.locations import (
    RASTER_SUFFIXES,
    VECTOR_SUFFIXES,
    Location,
    is_remote,
    server_name,
    shown,
    without_secrets,
)

_ABSOLUTE = re.compile(r"(?i)(file:|[a-z]:|~)?[/\\]\S")
_WORD_WITH_FOLDER = r"[^\s(]*[/\\]\S*[^\s.,;:)]"
# This is the rest of the path of a file within a folder, which may have spaces.
_WITHIN = r"(?:[/\\][^:;,]*?\.\w{2,10}\b(?![^\s]*[/\\]))?"


def file_name(source: Location) -> str:
    """The last part of a path of any system. An address that names no file gives its server."""
    location = os.fspath(source)
    text = shown(os.path.abspath(location) if location in (".", "..") else location)
    if is_remote(location):
        text = re.split("[?#]", unquote(text))[0] if text.count("/") > 2 else text
        last = text.rpartition("/")[2].partition(";")[0]
        suffix = "." + last.rpartition(".")[2].lower()
        is_file = text.count("/") > 2 and suffix in RASTER_SUFFIXES | VECTOR_SUFFIXES
        return last if is_file else server_name(location)
    return re.split(r"[/\\]", text.rstrip("/\\"))[-1]


def without_folders(message: str, locations: Iterable[str]) -> str:
    """The message with each path and address reduced to its file's name.

    Only a path that is among ``locations``, or within one of them, is recognised if it has spaces.
    """
    known = sorted((name for name in set(locations) if name in message), key=len, reverse=True)
    patterns = [rf"(?<![^\s(]){re.escape(name)}{_WITHIN}(?![\w/\\-])" for name in known if name]
    return re.sub(
        "|".join([*patterns, _WORD_WITH_FOLDER]), lambda found: file_name(found[0]), message
    )


def shown_value(field: str, text: str) -> str:
    """A text of a layer, less the folders of a source or a whole path, and an address's key."""
    if field.lower() == "source" or _ABSOLUTE.match(text):
        return file_name(text)
    return without_secrets(shown(text)) if is_remote(text) and " " not in text else text
