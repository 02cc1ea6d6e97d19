"""A prepared run that saves each finished block, and so can be taken up again."""

import heapq
import io
import json
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.footprints.building_layer import BuildingLayer
from bldgx.footprints.metadata import PROBABILITY_FORMAT
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.seen_area import EXAMINED_KEY, entries
from bldgx.footprints.stitching.blocks import BlockResult, Fragment
from bldgx.inference.run import PreparedRun, megapixels
from bldgx.reading.rasters.mosaic import meeting
from bldgx.writing.probability import ProbabilityWriter
from bldgx.writing.workspace import Workspace, failing_clearly

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
# Work that was saved with another layout of the records does not fit.
_LAYOUT = 4
_CACHED_BLOCKS = 4


class Journal:
    """The finished blocks, in SQLite. Work saved under another ``key``, or damaged, is dropped."""

    def __init__(self, path: Path, key: str, decide: Callable[[], tuple[int, bool]]) -> None:
        """``decide`` gives a new run's block size and whether it screens, which are then kept."""
        self.discarded, key = False, f"{_LAYOUT} {key}"
        saved = self._open_saved(path, key) if path.exists() else None
        self.is_resumed = saved is not None
        if saved is None:
            saved, self.discarded = (*decide(), set()), path.exists()
            self.remove(path)
            self._database = _connect(path)
            with self._database as database:
                database.execute("CREATE TABLE run (key TEXT, block_size INTEGER, screens INTEGER)")
                database.execute(
                    "CREATE TABLE blocks "
                    "(y INTEGER, x INTEGER, checksum INTEGER, record BLOB, PRIMARY KEY (y, x))"
                )
                database.execute("INSERT INTO run VALUES (?, ?, ?)", (key, *saved[:2]))
        self.block_size, self.is_screened, self._done = saved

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

    def _open_saved(self, path: Path, key: str) -> tuple[int, bool, set[tuple[int, int]]] | None:
        self._database = _connect(path)
        try:
            run = self._database.execute("SELECT key, block_size, screens FROM run").fetchone()
            if run is not None and run[0] == key:
                rows = self._database.execute(
                    "SELECT y, x, checksum, CAST(record AS BLOB) FROM blocks"
                )
                return (
                    run[1],
                    bool(run[2]),
                    {(y, x) for y, x, crc, record in rows if zlib.crc32(record or b"") == crc},
                )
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
        "tiles": result.tiles,
        "open_land": result.open_land,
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
        tuple(header["tiles"]),
        tuple(Box(*box) for box in header["open_land"]),
    )


class SavedRun:
    """``resumed`` is the share of the work that an earlier run had saved under the same name."""

    def __init__(self, run: PreparedRun, workspace: Workspace, name: str, *, restart: bool) -> None:
        self._run, self._workspace, self._stack = run, workspace, ExitStack()
        facts = run.plan.fingerprint(), run.metadata, run.runner.device
        key = repr((*facts, run.job.keep_probability, run.reading.skip_bad))
        if restart:
            Journal.remove(workspace.folder / name)
        self._journal = Journal(
            workspace.folder / name, key, lambda: (run.block_size, bool(run.screen))
        )
        self._stack.callback(self._journal.close)
        if self._journal.discarded:
            run.feedback.warn(
                "The work saved for this output does not fit this run, and was discarded."
            )
        if self._journal.is_resumed:
            run.resume(is_screened=self._journal.is_screened)
        self._blocks = run.plan.tiling.blocks(run.plan.covered, self._journal.block_size)
        self._corners, self._skipped = np.array(self._blocks), set(run.scene.skipped)
        self._earlier = [block for block in self._blocks if block in self._journal]
        self.megapixels = megapixels(self._blocks)
        self.resumed = megapixels(self._earlier) / self.megapixels
        self._saved_probabilities = lru_cache(_CACHED_BLOCKS)(
            partial(_load_probabilities, self._journal)
        )

    @property
    def skipped(self) -> list[str]:
        """The damaged sheets met so far, by this run or an earlier one."""
        return sorted(self._skipped)

    def buildings(self) -> BuildingLayer:
        """Starts the remaining work, which is done as the layer is written or gathered."""
        return self._run.buildings(self._results())

    def probabilities(self, box: Box) -> ProbabilityMap:
        """The saved probabilities over any box. The run must have kept them, and have ended."""
        result = ProbabilityMap.unseen(box)
        for index in meeting(self._corners, box):
            result.paste(self._saved_probabilities(self._blocks[index]))
        return result

    def write_probabilities(self, path: Path, buildings: BuildingLayer) -> None:
        """Writes the saved probabilities as a Cloud Optimized GeoTIFF."""
        run = self._run
        tags = run.metadata | {"bldgx_format": str(PROBABILITY_FORMAT)}
        tags |= entries(buildings.layer.metadata, EXAMINED_KEY)
        with (
            failing_clearly("the probability raster"),
            closing(ProbabilityWriter(path, run.scene.grid, run.extent, tags)) as writer,
        ):
            for block in self._blocks:
                if (packed := self._journal.load(block).probability) is not None:
                    writer.write(*ProbabilityMap.unpack(block, packed)[:4])
            writer.finish()

    def close(self) -> None:
        self._stack.close()

    def _results(self) -> Iterator[BlockResult]:
        """Every block once, row by row: loaded if it was saved, and else predicted and saved."""
        remaining = [block for block in self._blocks if block not in self._journal]
        fresh = self._run.run(remaining, megapixels(self._earlier))
        saving = map(self._save, self._stack.enter_context(closing(fresh)))
        earlier = map(self._journal.load, self._earlier)
        for result in heapq.merge(earlier, saving, key=lambda result: result.box):
            self._skipped.update(result.skipped)
            yield result
        self._run.feedback.warn(*(f"{name} is damaged, and left a gap." for name in self.skipped))

    def _save(self, result: BlockResult) -> BlockResult:
        self._journal.save(result)
        self._workspace.keep = True
        return result


def _load_probabilities(journal: Journal, block: Box) -> ProbabilityMap:
    packed = journal.load(block).probability
    return ProbabilityMap.unpack(block, packed) if packed else ProbabilityMap.unseen(block)
