"""The finished blocks of a run, saved as they come so that the run can be taken up again."""

import io
import json
import sqlite3
import zlib
from contextlib import suppress
from pathlib import Path

from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.footprints.stitching.blocks import BlockResult, Fragment

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
# Work that was saved with another layout of the records does not fit.
_LAYOUT = 2


class Journal:
    """Work saved under another ``key``, or damaged, is discarded. SQLite makes each save atomic."""

    def __init__(self, path: Path, key: str, block_size: int) -> None:
        """``block_size`` is for a new run; a resumed run keeps the size that it began with."""
        self.discarded, key = False, f"{_LAYOUT} {key}"
        saved = self._open_saved(path, key) if path.exists() else None
        if saved is None:
            self.discarded = path.exists()
            self.remove(path)
            self._database = _connect(path)
            with self._database as database:
                database.execute("CREATE TABLE run (key TEXT, block_size INTEGER)")
                database.execute(
                    "CREATE TABLE blocks "
                    "(y INTEGER, x INTEGER, checksum INTEGER, record BLOB, PRIMARY KEY (y, x))"
                )
                database.execute("INSERT INTO run VALUES (?, ?)", (key, block_size))
        self.block_size, self._done = saved or (block_size, set())

    @staticmethod
    def remove(path: Path) -> None:
        for file in path.parent.glob(f"{path.name}*"):
            file.unlink()

    def __contains__(self, block: Box) -> bool:
        """Whether an earlier run finished the block."""
        return block[:2] in self._done

    def save(self, result: BlockResult) -> None:
        record = _encode(result)
        with self._database as database:
            database.execute(
                "INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?)",
                (*result.box[:2], zlib.crc32(record), record),
            )

    def load(self, block: Box) -> BlockResult:
        query = "SELECT record FROM blocks WHERE y = ? AND x = ?"
        return _decode(block, self._database.execute(query, block[:2]).fetchone()[0])

    def close(self) -> None:
        self._database.close()

    def _open_saved(self, path: Path, key: str) -> tuple[int, set[tuple[int, int]]] | None:
        self._database = _connect(path)
        try:
            run = self._database.execute("SELECT key, block_size FROM run").fetchone()
            if run is not None and run[0] == key:
                rows = self._database.execute(
                    "SELECT y, x, checksum, CAST(record AS BLOB) FROM blocks"
                )
                return run[1], {
                    (y, x) for y, x, crc, record in rows if zlib.crc32(record or b"") == crc
                }
        except sqlite3.DatabaseError as error:
            # Only damage is a reason to discard the work; a lock or a full disk passes.
            if not error.sqlite_errorname.startswith(_DAMAGE):
                self._database.close()
                raise
        self._database.close()
        return None


def _connect(path: Path) -> sqlite3.Connection:
    # One thread at a time uses it, but a writer may pull results from a thread of its own.
    database = sqlite3.connect(path, check_same_thread=False)
    with suppress(sqlite3.DatabaseError):
        # Safe against a killed process. What a power cut tears fails its checksum.
        database.execute("PRAGMA synchronous = OFF")
    return database


def _encode(result: BlockResult) -> bytes:
    """A line of JSON, then the byte strings whose lengths it gives."""
    blobs = [b.wkb for b in result.buildings] + [f.packed for f in result.fragments]
    blobs += [result.probability or b"", result.gaps]
    header = {
        "buildings": [building[1:] for building in result.buildings],
        "fragments": [(fragment.box, fragment.contacts) for fragment in result.fragments],
        "skipped": result.skipped,
        "seen": result.seen,
        "lengths": list(map(len, blobs)),
    }
    return b"".join([json.dumps(header).encode(), b"\n", *blobs])


def _decode(block: Box, record: bytes) -> BlockResult:
    stream = io.BytesIO(record)
    header = json.loads(stream.readline())
    blobs = map(stream.read, header["lengths"])
    return BlockResult(
        block,
        [Building(next(blobs), *values) for values in header["buildings"]],
        [
            Fragment(Box(*box), next(blobs), list(map(tuple, contacts)))
            for box, contacts in header["fragments"]
        ],
        next(blobs) or None,
        tuple(header["skipped"]),
        header["seen"],
        next(blobs),
    )
