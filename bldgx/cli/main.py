"""The ``bldgx`` command and its exit statuses."""

import atexit
import gc
import io
import os
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer

from bldgx.cli.commands import app
from bldgx.core.processes import SINGLE_THREADED_POOLS
from bldgx.core.text import message_line, wants_json_lines
from bldgx.core.version import __version__
from bldgx.errors import BldgxError, InputError

# Typer does not export this class, and its versions keep it in different modules.
_UsageError: Any = typer.BadParameter.__base__


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bldgx {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Building footprints from orthophotos of any size."""


def main() -> None:
    os.environ.update({**SINGLE_THREADED_POOLS, **os.environ})
    # Spares a last search for garbage among the libraries' objects, which takes a quarter second.
    atexit.register(gc.freeze)
    # Outlining makes many small objects, and at the usual 700 the searches take 2% of a run.
    gc.set_threshold(20_000)
    # A batch system's stop request tidies up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Globs are ours to expand; on Windows, Click would also alter names that hold % or [.
        # In its standalone mode, Typer itself prints a mistake in the usage, as text.
        sys.exit(
            app(
                prog_name="bldgx", windows_expand_args=False, standalone_mode=not wants_json_lines()
            )
        )
    except _UsageError as error:
        _fail(error.format_message(), 2)
    except BldgxError as error:
        _fail(error.message, 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        _fail(str(error), 1)


def _fail(message: str, status: int) -> NoReturn:
    print(message_line("error", message), file=sys.stderr)
    sys.exit(status)
