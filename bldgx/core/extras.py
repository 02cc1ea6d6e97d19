"""The packages that the light install leaves out."""

import sys
from importlib.util import find_spec

from bldgx.errors import InputError


def is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def require(purpose: str, *packages: str) -> None:
    if missing := [package for package in packages if not is_installed(package)]:
        raise InputError(
            f"{purpose} needs what the light install leaves out; "
            f'add it with: "{sys.executable}" -m pip install {" ".join(missing)}'
        )
