"""Compiled graphs and what was found of devices, kept between runs.

A cache that fails in any way only costs time.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

_MOST_ENTRIES = 16
_DIGEST_BYTES = 32


def key_for(*parts: object) -> str:
    return hashlib.sha256(repr((_code_digest(), *parts)).encode()).hexdigest()[:40]


def fetch(key: str, kind: str = "graph") -> bytes | None:
    path = _folder() / f"{key}.{kind}"
    with suppress(OSError), path.open("rb") as file:
        # Somebody else's entry could compute anything.
        if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid not in (os.getuid(), 0):
            return None
        digest, content = file.read(_DIGEST_BYTES), file.read()
        if digest == _digest(key, content):
            with suppress(OSError):
                os.utime(path)  # A full cache drops the entries that were used longest ago.
            return content
    return None


def store(key: str, content: bytes, kind: str = "graph") -> None:
    """Only graphs are large enough to make way for newer ones."""
    with suppress(OSError):
        folder = _folder()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as private:
            Path(private, "graph").write_bytes(_digest(key, content) + content)
            os.replace(Path(private, "graph"), folder / f"{key}.{kind}")
        for stale in sorted(folder.glob("*.graph"), key=os.path.getmtime)[:-_MOST_ENTRIES]:
            stale.unlink()


def drop(kind: str) -> None:
    with suppress(OSError):
        for path in _folder().glob(f"*.{kind}"):
            path.unlink()


def _folder() -> Path:
    return Path(os.environ.get("BLDGX_CACHE") or user_cache_path("bldgx"))


def _digest(key: str, content: bytes) -> bytes:
    digest = hashlib.sha256(key.encode())
    digest.update(content)
    return digest.digest()


@cache
def _code_digest() -> str:
    """A hash of the code that builds graphs, which can change while the version stays."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
