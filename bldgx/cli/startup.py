"""Imports that a command can do without."""

import sys


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name in ("pandas", "geopandas"):
            raise ModuleNotFoundError(name)


def load_writers_without_pandas() -> None:
    """pyogrio and pyarrow look for pandas once, and take half a second if they find it."""
    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        import pyarrow
        import pyogrio  # noqa: F401

        pyarrow.array([])
    finally:
        sys.meta_path.remove(finder)
