"""A hidden folder beside an output, where it is built before it takes its name."""

import errno
import glob
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType

from filelock import FileLock, Timeout

from bldgx.core.locations import ending, is_location, is_remote
from bldgx.errors import BldgxError, InputError
from bldgx.reading.kinds import holds_polygons
from bldgx.reading.vectors.files import vector_files_in

_STAGE = "stage"
# Windows stops at 260 characters unless a path says otherwise, and a workspace adds to it.
_LONG_PATH = 160


def check_destination(path: Path, inputs: Iterable[object], *, overwrite: bool) -> None:
    """Refuse now what would fail, or do harm, after the work."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file for the output.")
    if path.exists():
        for source in filter(is_location, inputs):
            if not is_remote(source) and os.path.exists(source) and _is_part_of(path, Path(source)):
                raise InputError(f"{path} is also an input; choose another name for the output.")
        if not overwrite:
            raise InputError(f"{path} exists; replace it with --overwrite, or choose another name.")
        if not os.access(path, os.W_OK):
            raise InputError(f"{path} is read-only; choose another name for the output.")
    if not _real(path).parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist; create it, or choose another.")


def _is_part_of(path: Path, source: Path) -> bool:
    if not source.is_dir():
        return path.samefile(source)
    return any(map(path.samefile, vector_files_in(source))) and holds_polygons(source)


class Workspace:
    """Holds a lock on the destination while open. Open it as soon as the destination is checked.

    Files in ``folder`` outlive a failure if ``keep`` is set; ``stage`` is always cleared.
    """

    def __init__(self, destination: Path) -> None:
        self.destination = _real(destination)
        self._shown = destination
        self.folder = self.destination.with_name(f".{self.destination.name[-200:]}.bldgx")
        self.stage = self.folder / _STAGE
        self.keep = False
        self._lock = FileLock(self.folder / "lock", timeout=0)
        self._existing: set[Path] = set()

    def __enter__(self) -> "Workspace":
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock.acquire()
            shutil.rmtree(self.stage, ignore_errors=True)
            self.stage.mkdir()
        except Timeout as error:
            raise InputError(
                f"Another run is writing {self._shown}; wait for it, or choose another name."
            ) from error
        except OSError as error:
            self._lock.release()
            raise InputError(
                f"Cannot write beside {self._shown}: {error.strerror}; choose another folder."
            ) from error
        stem = glob.escape(self.destination.name.partition(".")[0])
        self._existing = {
            *self.destination.parent.glob(f"{stem}*"),
            *filter(Path.exists, [self.destination]),
        }
        self.keep = any(path.name not in ("lock", _STAGE) for path in self.folder.iterdir())
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        is_full = error is not None and self._ran_out_of_space(error)
        shutil.rmtree(self.stage, ignore_errors=True)
        finished = error is None or not self.keep
        if finished:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._lock.release()
        if finished and os.name == "nt":
            # Windows cannot remove the lock file while it is held.
            shutil.rmtree(self.folder, ignore_errors=True)
        if is_full:
            raise BldgxError(
                f"The disk is full while writing {self._shown}; free some space and run the same "
                "command again."
            ) from error

    @property
    def staged(self) -> Path:
        """Where to build the output. Its name is plain, since libraries parse paths."""
        return self.stage / f"output{ending(self.destination)}"

    def publish(self, staged: Path | None = None, destination: Path | None = None) -> None:
        staged, destination = staged or self.staged, destination or self.destination
        with staged.open("rb+") as file:
            os.fsync(file.fileno())
        if destination.exists():
            self.refuse_newcomer(destination)
            shutil.copymode(destination, staged)
        try:
            os.replace(staged, destination)
        except PermissionError as error:
            raise held_elsewhere(destination) from error

    def refuse_newcomer(self, path: Path) -> None:
        """A file that has appeared since the destination was checked is someone else's work."""
        if path.exists() and not any(map(path.samefile, filter(Path.exists, self._existing))):
            raise InputError(
                f"{path.name} exists now, and did not when this run began; move it away, or choose "
                "another name."
            )

    def remove_companions(self, *tails: str) -> None:
        """Files that belonged to an earlier output, and would be read with this one."""
        for tail in tails:
            Path(f"{self.destination}{tail}").unlink(missing_ok=True)

    def _ran_out_of_space(self, error: BaseException) -> bool:
        if isinstance(error, BldgxError) or not isinstance(error, Exception):
            return False
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return True
        # GDAL, SQLite and torch each report it in their own words, or in none.
        phrases = ("disk is full", "no space left", "file too large", "disk i/o error")
        said = any(phrase in f"{error} {error.__cause__}".lower() for phrase in phrases)
        return said or (self.folder.exists() and shutil.disk_usage(self.folder).free < 2**18)


@contextmanager
def failing_clearly(name: Path | str) -> Iterator[None]:
    """Turns a failure of GDAL's while it writes into our own error. It seldom names the cause."""
    try:
        yield
    except Exception as error:
        origin = type(error).__module__.partition(".")[0]
        if origin not in ("rasterio", "pyogrio") and not isinstance(error, SystemError):
            raise
        cause = " ".join(str(error).split()).rstrip(".")[-200:]
        raise BldgxError(
            f"Writing {name} failed ({cause}); check whether the disk is full or limits the size "
            "of a file, and run the same command again."
        ) from error


def _real(path: Path) -> Path:
    """Links are followed, so that an output replaces their target."""
    try:
        path = path.resolve()
    except OSError:
        # Some drives cannot say what a path's final name is.
        path = Path(os.path.abspath(path))
    if os.name != "nt" or len(str(path)) < _LONG_PATH or str(path).startswith("\\\\?\\"):
        return path
    return Path("\\\\?\\" + re.sub(r"^\\\\", r"UNC\\", str(path)))


def held_elsewhere(path: Path) -> InputError:
    return InputError(
        f"Another program holds {path}; close it there, and run the same command again."
    )
