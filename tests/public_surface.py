"""Lists the names that the manual shows, one to a line."""

import dataclasses
import inspect
import typing
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import typer.main

import bldgx
import bldgx.results
from bldgx.cli.main import app
from bldgx.networks.card import Card
from bldgx.training.recipe import Recipe
from tests.support import write_raster

RELEASED = Path(__file__).parent / "released"


def released(*kinds):
    """The lines of the releases' lists that begin with one of those words."""
    lines = (line for path in RELEASED.iterdir() for line in path.read_text().splitlines())
    return {line for line in lines if line.startswith(kinds)}


def list_surface():
    """The Python reference, the command reference, and the keys of recipes and cards."""
    shown = {f"bldgx.{name}": getattr(bldgx, name) for name in bldgx.__all__}
    shown |= {
        f"bldgx.results.{name}": value
        for name, value in inspect.getmembers(bldgx.results, inspect.isclass)
        if value.__module__ == "bldgx.results"
    }
    names = {*shown, *_keys("recipe", Recipe), *_keys("card", Card)}
    for name, value in shown.items():
        if dataclasses.is_dataclass(value):
            names.update(_keys(name, value))
        elif value is bldgx.Corrector or inspect.isfunction(value):
            names.update(_arguments(name, value))
        if inspect.isclass(value):
            for key, method in inspect.getmembers(value, inspect.isfunction):
                if not key.startswith("_"):
                    names.update(_arguments(f"{name}.{key}", method))
    for name, command in typer.main.get_command(app).commands.items():
        names.update(_flags(name, command))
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
        if not member.hidden:
            yield from _flags(f"{name} {member_name}", member)


def _arguments(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"{name}({parameter.name}{position})"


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
