"""Which checkpoint a run may go on from."""

import hashlib
import os
from dataclasses import asdict, replace
from pathlib import Path

from bldgx.core.locations import is_location, shown
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.settings import Reading
from bldgx.training.recipe import Recipe


def find_checkpoint(
    folder: Path, recipe: Recipe, reading: Reading, files: list[Path], *, restart: bool
) -> Path:
    """The run's own checkpoint, which may not exist yet. Another run's is never dropped unasked."""
    checkpoint = folder / f"{_run_key(recipe, reading, files)}.checkpoint"
    for saved in folder.glob("*.checkpoint"):
        if restart:
            saved.unlink()
        elif saved != checkpoint:
            raise InputError(
                "An interrupted run with other data or settings has left its checkpoint for this "
                "output; repeat that run, choose another output, or discard it with --restart."
            )
    return checkpoint


def _run_key(recipe: Recipe, reading: Reading, files: list[Path]) -> str:
    """The same for another budget, and for another spelling of a path."""
    plain = replace(recipe, minutes=None, epochs=None, description=None, cache_mb=Recipe.cache_mb)
    sizes = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns)
        for path in map(Path.resolve, files)
        if path.is_file()
    ]
    facts = _resolved([__version__, asdict(plain), asdict(reading)]), sizes
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _resolved(value: object) -> object:
    if isinstance(value, dict):
        return {key: _resolved(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_resolved, value))
    if is_location(value):
        return os.path.realpath(value) if os.path.exists(value) else shown(value)
    return value
