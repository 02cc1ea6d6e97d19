"""Lists what bldgx offers to its users, one name to a line."""

import dataclasses
import inspect
import typing

import typer.main
from safetensors import safe_open

import bldgx
import bldgx.errors
import bldgx.results
import bldgx.settings
from bldgx.cli.main import app
from bldgx.training.recipe import Recipe


def list_surface(card_class, shipped):
    """``shipped`` maps the names of the shipped models to their files."""
    names = {f"bldgx.{name}" for name in bldgx.__all__}
    for name in bldgx.__all__:
        if inspect.isfunction(function := getattr(bldgx, name)):
            names.update(_arguments(name, function))
    for module in (bldgx.errors, bldgx.results, bldgx.settings):
        for name, value in vars(module).items():
            if inspect.isclass(value) and value.__module__ == module.__name__:
                names.add(f"{module.__name__}.{name}")
                names.update(_keys(f"{module.__name__}.{name}", value))
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            names.update(f"flag {name} {flag}" for flag in parameter.opts if flag[0] == "-")
    names.update(_keys("recipe", Recipe), _keys("card", card_class))
    for name, path in shipped.items():
        with safe_open(path, "numpy") as file:
            modules = {key.split(".")[0] for key in file.keys()}  # noqa: SIM118
        names.update(f"tensors {name} {module}" for module in modules)
    return names


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"bldgx.{name}({parameter.name}{position})"


def _keys(prefix, hint):
    if dataclasses.is_dataclass(hint):
        for name, inner in typing.get_type_hints(hint).items():
            yield f"{prefix}.{name}"
            yield from _keys(f"{prefix}.{name}", inner)
    elif typing.get_origin(hint) is typing.Literal:
        yield from (f"{prefix} = {choice}" for choice in typing.get_args(hint))
    else:
        for inner in typing.get_args(hint):
            yield from _keys(prefix, inner)
