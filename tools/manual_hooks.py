"""The pages of the manual that are made from the README and from the code."""

import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

import bldgx
from bldgx.cli.main import app

ROOT = Path(__file__).parents[1]


def _help_of(command, parent=None, name="bldgx") -> str:
    context = command.context_class(command, parent, name, terminal_width=100)
    page = f"## `{context.command_path}`\n\n```text\n{command.get_help(context)}\n```\n\n"
    members = getattr(command, "commands", {}).items()
    return page + "".join(
        _help_of(member, context, name) for name, member in members if not member.hidden
    )


def _api() -> str:
    functions = [f"workflows.{name}.{name}" for name in bldgx.__all__ if name.islower()]
    sections = {
        "Functions": functions,
        "Correcting one mark after another": ["workflows.correct.Corrector"],
        "Settings": ["settings.Reading", "settings.Running", "settings.Outlining"],
        "Errors": ["errors.BldgxError", "errors.InputError"],
    }
    page = "# Python reference\n\n"
    for title, names in sections.items():
        page += f"## {title}\n\n" + "".join(f"::: bldgx.{name}\n\n" for name in names)
    return (
        page + "## Results\n\n::: bldgx.results\n    options:\n      show_if_no_docstring: true\n"
    )


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = {
        # Links to files outside the manual become plain text.
        "index.md": re.sub(r"\[([^]]+)\]\([A-Z][^)]*\)", r"\1", readme).replace("](docs/", "]("),
        "commands.md": "# Command reference\n\n" + _help_of(typer.main.get_command(app)),
        "api.md": _api(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files
