"""Every error that bldgx raises on purpose."""

import re

# A flag stands between spaces and punctuation, which keeps a file's name such as a--b.tif as it is.
_FLAG = re.compile(
    r"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z0-9]+)*)(?![\w-]|\.\w)"
    r"(?: (?:(?P<number>\d+(?:\.\d+)?)|(?P<choice>cpu|cuda|mps|webgpu|int8|[bf][fp]\d\d|local))\b)?"
)
_SWITCHES = {
    "overwrite",
    "restart",
    "skip_bad",
    "tta",
    "instance_f1",
    "merge_splits",
    "with_height",
}
_RENAMED = {"from": "start"}


class BldgxError(Exception):
    """The work failed, and the command exits with 1.

    ``str(error)`` is one sentence that names options as Python's arguments. ``message`` is the same
    sentence with the command line's flags.
    """

    @property
    def message(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return with_arguments(self.message)


class InputError(BldgxError):
    """A file or an option cannot be used. The message says what to change; the exit status is 2."""


def flags_in(message: str) -> list[str]:
    """Each command-line flag that the message names, once."""
    return list(dict.fromkeys(f"--{flag['name']}" for flag in _FLAG.finditer(message)))


def with_arguments(message: str) -> str:
    """The message with each command-line flag replaced by the Python argument of that meaning."""
    return _FLAG.sub(_as_argument, message)


def _as_argument(flag: re.Match[str]) -> str:
    name = _RENAMED.get(flag["name"], flag["name"].replace("-", "_"))
    value = flag["number"] or (flag["choice"] and f'"{flag["choice"]}"')
    value = "True" if name in _SWITCHES else value
    return f"`{name}={value}`" if value else f"`{name}`"
