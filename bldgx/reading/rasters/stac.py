"""The imagery that a STAC item, or a collection of items from a search, points to."""

import json
import os
import re
from collections.abc import Iterator
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin

from bldgx.core.locations import (
    RASTER_SUFFIXES,
    is_remote,
    shown,
    suffix,
    web_map_kind,
    without_login,
)
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.remote.transfer import Refusal, download

_MOST_BYTES = 50 * 2**20
_MOST_PAGES = 200
_ENDPOINT = re.compile(r"(?i)https?://.*/(collections/[^/]+/items(/[^/]+)?|search)/?")
_PREVIEWS = {"thumbnail", "preview", "metadata"}
_COLOUR_KEYS = re.compile(r"(?i)visual|^(image|rgb|tci|ortho.*)$")
_COLOURS = {"red", "green", "blue"}


def is_stac(location: str | Path) -> bool:
    """Whether it is a STAC document. Any JSON file on a web server is taken for one."""
    if suffix(location) not in (".json", ".geojson"):
        return bool(_ENDPOINT.fullmatch(without_login(location))) and not web_map_kind(location)
    if is_remote(location):
        return bool(re.match("(?i)https?:", os.fspath(location))) and not web_map_kind(location)
    if not os.path.isfile(location) or os.path.getsize(location) > _MOST_BYTES:
        return False
    content = Path(location).read_bytes()
    return b'"stac_version"' in content


def stac_images(*locations: str) -> list[str]:
    """The address or path of each item's colour image, in documents and on their further pages."""
    name, images, matched = shown(locations[0]), dict[str, None](), 0
    items: set[tuple[str, str]] = set()
    try:
        for number, (place, page) in enumerate(_pages(locations), 1):
            if page is None:
                return [place]
            if page.get("type") in ("Catalog", "Collection"):
                raise InputError(f"{name} is a STAC {page['type'].lower()}; name one of its items.")
            for item in page.get("features", [page]):
                href = _colour_asset(item["assets"], name)
                image = href if _lies_beside(href, locations[0]) else _resolved(href, place)
                images[image] = None
                items.add((item.get("id"), without_login(image)))
            stated = page.get("numberMatched") or (page.get("context") or {}).get("matched")
            matched = max(matched, stated or 0)
            if 0 < matched <= len(items) and number >= len(locations):
                break
    except (OSError, HTTPException) as error:
        raise InputError(
            f"Cannot fetch {name} or a further page of it ({type(error).__name__}); check the "
            "address, or repeat the search."
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is not a whole STAC item; name the image itself.") from error
    if not images:
        raise InputError(f"{name} lists no STAC item; widen the search that made it.")
    if len(items) < matched:
        raise InputError(
            f"{name} holds {len(items):,} of the {matched:,} items that its search matched, and "
            "links to no further page; search with a higher limit, or name a folder of all pages."
        )
    return list(images)


def _pages(locations: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """Each document with its place, and then the pages that follow them."""
    waiting: list[tuple[str, Any]] = [(location, None) for location in locations]
    for number, (place, body) in enumerate(waiting):
        if number == len(locations) + _MOST_PAGES:
            raise InputError(
                f"The search in {shown(locations[0])} has over {_MOST_PAGES} pages; narrow it, or "
                "raise its limit."
            )
        yield place, (page := _document(place, body))
        for link in page.get("links") or ():
            if link.get("rel") == "next" and page.get("features"):
                posted = link.get("body", {}) if link.get("method") == "POST" else None
                if posted is not None and link.get("merge"):
                    posted = (body or {}) | posted
                if (following := (_resolved(link["href"], place), posted)) not in waiting:
                    waiting.append(following)


def _document(place: str, body: Any) -> Any:
    """None for an image, whose address can look like that of an item named after its file."""
    if not is_remote(place):
        return json.loads(read_text(Path(place)))
    try:
        return json.loads(download(place, None if body is None else json.dumps(body).encode()))
    except (ValueError, Refusal):
        if suffix(place) in RASTER_SUFFIXES:
            return None
        raise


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


def _lies_beside(href: str, search: str) -> bool:
    """Whether it is a file in the folder of a saved search, which its further pages may name."""
    if is_remote(search) or not os.path.isabs(href):
        return False
    folder = Path(search).absolute().parent
    return Path(os.path.normpath(href)).is_relative_to(folder) and os.path.isfile(href)


def _resolved(href: str, document: str) -> str:
    """An asset's place. In a document on a server, a path is taken to be on that server."""
    if re.match(r"(?i)(https?|s3|gs|az)://", href):
        return href
    if is_remote(document):
        return urljoin(document, "./" + href if ":" in href.split("/")[0] else href)
    return str(Path(document).absolute().parent / unquote(href.removeprefix("file://")))
