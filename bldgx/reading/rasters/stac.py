"""The imagery that a STAC item, or a collection of items from a search, points to."""

import json
import os
import re
import urllib.request
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin

from bldgx.core.locations import is_remote, shown, suffix, web_map_kind
from bldgx.core.text import read_text
from bldgx.errors import InputError

_MOST_BYTES = 50 * 2**20
_SECONDS = 60
_PREVIEWS = {"thumbnail", "preview", "metadata"}
_COLOUR_KEYS = re.compile(r"(?i)visual|^(image|rgb|tci|ortho.*)$")
_COLOURS = {"red", "green", "blue"}


def is_stac(location: str | Path) -> bool:
    """Whether it is a STAC document. Any JSON file on a web server is taken for one."""
    if suffix(location) not in (".json", ".geojson"):
        return bool(re.match(r"(?i)https?://.*/collections/[^/]+/items/[^/.]+$", shown(location)))
    if is_remote(location):
        return bool(re.match("(?i)https?:", os.fspath(location))) and not web_map_kind(location)
    if not os.path.isfile(location) or os.path.getsize(location) > _MOST_BYTES:
        return False
    content = Path(location).read_bytes()
    return b'"stac_version"' in content


def stac_images(location: str) -> list[str]:
    """The address or path of each item's colour image."""
    name = shown(location)
    try:
        if is_remote(location):
            with urllib.request.urlopen(location, timeout=_SECONDS) as answer:
                document = json.loads(answer.read(_MOST_BYTES))
        else:
            document = json.loads(read_text(Path(location)))
        if document.get("type") in ("Catalog", "Collection"):
            raise InputError(f"{name} is a STAC {document['type'].lower()}; name one of its items.")
        items = document.get("features", [document])
        images = [_resolved(_colour_asset(item["assets"], name), location) for item in items]
    except OSError as error:
        raise InputError(
            f"Cannot fetch {name} ({type(error).__name__}); check the address."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is not a whole STAC item; name the image itself.") from error
    if not images:
        raise InputError(f"{name} lists no STAC item; widen the search that made it.")
    return images


def _colour_asset(assets: dict[str, Any], name: str) -> str:
    rasters = {
        key: asset
        for key, asset in assets.items()
        if re.search(r"(?i)tif|jp2", asset.get("type") or suffix(asset["href"]))
        and not _PREVIEWS & {key, *asset.get("roles", ())}
    }
    choices = (
        [key for key, asset in rasters.items() if "visual" in asset.get("roles", ())],
        list(filter(_COLOUR_KEYS.search, rasters)),
        [key for key, asset in rasters.items() if _band_names(asset) >= _COLOURS],
        list(rasters) if len(rasters) == 1 else [],
    )
    if chosen := next(filter(None, choices), None):
        return str(rasters[chosen[0]]["href"])
    raise InputError(
        f"The STAC item in {name} has no single colour image among its assets "
        f"({', '.join(assets)}); name the image itself, or join its bands with gdalbuildvrt."
    )


def _band_names(asset: dict[str, Any]) -> set[str]:
    bands = asset.get("eo:bands") or asset.get("bands") or ()
    return {band.get("common_name") or band.get("eo:common_name") for band in bands}


def _resolved(href: str, document: str) -> str:
    """An asset's place. A document on a server may point only to other servers."""
    if re.match(r"(?i)(https?|s3|gs|az)://", href):
        return href
    if is_remote(document):
        return urljoin(document, "./" + href if ":" in href.split("/")[0] else href)
    return str(Path(document).absolute().parent / unquote(href.removeprefix("file://")))
