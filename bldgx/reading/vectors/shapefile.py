"""The parts of a Shapefile, and the sizes that their headers promise."""

import struct
from pathlib import Path

SHAPEFILE = "ESRI Shapefile"


def part(path: Path, suffix: str) -> Path:
    """Return the part with this suffix, in capitals if it is there only so."""
    lower, upper = (path.with_name(path.stem + end) for end in (suffix, suffix.upper()))
    return upper if upper.exists() and not lower.exists() else lower


def cut_part(path: Path) -> Path | None:
    """Return a part that is shorter than the headers say. GDAL reads on without a word."""
    shapes = 0
    for file in filter(Path.exists, (part(path, suffix) for suffix in (".shp", ".shx", ".dbf"))):
        with file.open("rb") as opened:
            header = opened.read(32)
        if len(header) < 32:
            return file
        records, start, width = struct.unpack_from("<IHH", header, 4)
        is_table = file.suffix.lower() == ".dbf"
        size = start + records * width if is_table else 2 * int.from_bytes(header[24:28])
        if file.stat().st_size < size or (is_table and (records < shapes or not width)):
            return file
        shapes = (size - 100) // 8 if file.suffix.lower() == ".shx" else 0
    return None
