"""Lists what bldgx offers to its users, one name to a line."""

import dataclasses
import inspect
import typing
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import typer.main
from safetensors import safe_open

import bldgx
import bldgx.errors
import bldgx.results
import bldgx.settings
from bldgx.cli.main import app
from bldgx.training.recipe import Recipe
from tests.support import write_raster

RELEASES = sorted((Path(__file__).parent / "released").iterdir())


def released(kind):
    """The lines of every release's list that begin with that word."""
    lines = (line for path in RELEASES for line in path.read_text().splitlines())
    return {line for line in lines if line.startswith(f"{kind} ")}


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
                methods = [key for key in dir(value) if key.startswith("to_")]
                names.update(f"{module.__name__}.{name}.{key}()" for key in methods)
    for name, command in typer.main.get_command(app).commands.items():
        names.update(_flags(name, command))
    names.update(_keys("recipe", Recipe), _keys("card", card_class))
    for name, path in shipped.items():
        with safe_open(path, "numpy") as file:
            modules = {key.split(".")[0] for key in file.keys()}  # noqa: SIM118
        names.update(f"tensors {name} {module}" for module in modules)
    return names


def list_fields(scene):
    """The layers and fields of each vector output, from runs in the working folder."""
    with rasterio.open(scene) as image:
        flat = np.full(image.shape, 100, "float32")
        surface = write_raster("surface.tif", flat, image.transform, image.crs)
    found = bldgx.predict(scene, "b.gpkg", model="fast", reading=bldgx.Reading(dsm=surface)).output
    names = set()
    for suffix in (".gpkg", ".shp"):
        buildings = bldgx.predict(
            scene, f"again{suffix}", model="fast", reading=bldgx.Reading(dsm=surface)
        ).output
        changes = bldgx.compare(found, found, f"changes{suffix}").output
        matches = bldgx.evaluate(found, found, matches=f"matches{suffix}").matches
        for kind, path in (("buildings", buildings), ("changes", changes), ("matches", matches)):
            about = pyogrio.read_info(path, kind if suffix == ".gpkg" else None)
            names.update(f"field {kind}{suffix} {name}" for name in about["fields"])
    return names


def _flags(name, command):
    for parameter in command.params:
        yield from (f"flag {name} {flag}" for flag in parameter.opts if flag[0] == "-")
    for member_name, member in getattr(command, "commands", {}).items():
        yield from _flags(f"{name} {member_name}", member)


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
