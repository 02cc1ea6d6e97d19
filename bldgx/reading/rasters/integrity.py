"""Detects damaged files that GDAL would report only late in a run, or would read as zeros."""

import os
from pathlib import Path
from xml.etree import ElementTree

from rasterio.io import DatasetReader

from bldgx.core.locations import is_gdal_name, shown


def find_damage(dataset: DatasetReader, location: str) -> str | None:
    """Describe the damage if a local file is truncated or a VRT lacks a source, or return None."""
    if not os.path.isfile(location):
        return None
    if dataset.driver == "VRT":
        local = (source for source in vrt_sources(location) if not is_gdal_name(source))
        missing = [source for source in local if not os.path.exists(source)]
        return f"its source {shown(missing[0])} is missing" if missing else None
    if os.path.getsize(location) < _bytes_promised(dataset):
        return "the file is cut short"
    return None


def vrt_sources(location: str, depth: int = 8) -> list[str]:
    """Return the sources of a VRT, including those of nested VRTs up to ``depth`` levels deep."""
    try:
        root = ElementTree.parse(location).getroot()
    except (ElementTree.ParseError, OSError):
        return []
    sources = []
    for element in (*root.iter("SourceFilename"), *root.iter("SourceDataset")):
        name = element.text or ""
        relative = element.get("relativeToVRT") == "1" and not is_gdal_name(name)
        sources.append(str(Path(location).parent / name) if relative else name)
    sources = list(dict.fromkeys(sources))
    nested = [name for name in sources if depth and name.lower().endswith(".vrt")]
    return sources + [source for name in nested for source in vrt_sources(name, depth - 1)]


def _bytes_promised(dataset: DatasetReader) -> int:
    """Return the smallest file size that the header implies, or 0 if the format does not tell."""
    if dataset.driver in ("ENVI", "EHdr"):
        bits = int("".join(filter(str.isdigit, dataset.dtypes[0])))
        return int(dataset.width * dataset.height * dataset.count * bits // 8)
    return sum(int(item or 0) for item in last_block(dataset))


def last_block(dataset: DatasetReader) -> tuple[str | None, ...]:
    """Return the byte offset and size of a TIFF's last block, or nothing for another format."""
    if dataset.driver != "GTiff":
        return ()
    block_height, block_width = dataset.block_shapes[-1]
    last = f"{(dataset.width - 1) // block_width}_{(dataset.height - 1) // block_height}"
    items = (f"BLOCK_{item}_{last}" for item in ("OFFSET", "SIZE"))
    return tuple(dataset.get_tag_item(item, "TIFF", bidx=dataset.count) for item in items)
