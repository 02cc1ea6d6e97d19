"""Building footprints from orthophotos of any size.

The public interface is what this module lists. Each function is imported on first use, so that
nothing pays for torch unless it needs it.
"""

import os

# Before any wheel: under conda, it needs a newer C++ library than those would load.
import sqlite3  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING

from bldgx.core.machine import environment
from bldgx.core.version import __version__ as __version__
from bldgx.errors import BldgxError, InputError
from bldgx.settings import Outlining, Reading, Running

if TYPE_CHECKING:
    from bldgx.workflows.compare import compare
    from bldgx.workflows.correct import Corrector, correct
    from bldgx.workflows.count import count
    from bldgx.workflows.demo import demo
    from bldgx.workflows.evaluate import evaluate
    from bldgx.workflows.export import export
    from bldgx.workflows.find_buildings import find_buildings
    from bldgx.workflows.info import info
    from bldgx.workflows.install_plugin import install_plugin
    from bldgx.workflows.measure import measure
    from bldgx.workflows.models import models
    from bldgx.workflows.predict import predict
    from bldgx.workflows.report import report
    from bldgx.workflows.sample import sample
    from bldgx.workflows.train import train
    from bldgx.workflows.update import update
    from bldgx.workflows.vectorize import vectorize

__all__ = [
    "BldgxError",
    "Corrector",
    "InputError",
    "Outlining",
    "Reading",
    "Running",
    "compare",
    "correct",
    "count",
    "demo",
    "evaluate",
    "export",
    "find_buildings",
    "info",
    "install_plugin",
    "measure",
    "models",
    "predict",
    "report",
    "sample",
    "train",
    "update",
    "vectorize",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'bldgx' has no attribute {name!r}")
    # Importing OpenCV changes this variable.
    with environment(LD_LIBRARY_PATH=os.environ.get("LD_LIBRARY_PATH")):
        module = "correct" if name == "Corrector" else name
        return getattr(import_module(f"bldgx.workflows.{module}"), name)


def __dir__() -> list[str]:
    return __all__
