"""Prints a Markdown table of a model's accuracy on the ``val`` part of each site."""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import rasterio.shutil
import shapely

import bldgx
from bldgx.networks.model_file import find_model, load_model, with_card
from bldgx.reading.datasets import find_validation
from bldgx.results import Evaluation

_SITES = ("christchurch", "herault", "herault+ndsm", "banepa", "kampala", "rio")
_EMPTY_WITHIN = 20  # metres from any labelled building
_SQUARE_WITHIN = 3  # degrees


@dataclass(frozen=True)
class Site:
    name: str
    data: Path
    work: Path

    def predict(self, model: str, precision: str) -> Evaluation:
        for pair in find_validation(self.data):
            bldgx.predict(
                pair.image,
                self._file(precision, pair.image, ".gpkg"),
                model=model,
                probability=self._file(f"{precision} seen", pair.image, ".tif"),
                reading=bldgx.Reading(ndsm=pair.ndsm if self.name.endswith("+ndsm") else None),
                running=bldgx.Running(device="cpu", precision=precision),
            )
        return self._score(precision)

    def redraw(self, outlining: bldgx.Outlining, *, with_edge: bool) -> Evaluation:
        name = f"{outlining.high} {with_edge}"
        for seen in (self.work / "int8 seen").iterdir():
            source = seen if with_edge else f"vrt://{seen}?bands=1"
            rasterio.shutil.copy(source, self.work / "bands.tif")
            output = self._file(name, seen, ".gpkg")
            bldgx.vectorize(self.work / "bands.tif", output, outlining=outlining)
        return self._score(name)

    def square_share(self) -> float:
        turns = []
        for path in (self.work / "int8").iterdir():
            for ring in shapely.get_rings(_in_metres(path, "buildings").geometry.values):
                sides = np.diff(shapely.get_coordinates(ring) @ (1, 1j))
                turns += np.abs(np.angle(sides / np.roll(sides, 1), deg=True)).tolist()
        return float(np.mean(np.abs(np.array(turns) - 90) <= _SQUARE_WITHIN))

    def empty_land(self) -> tuple[int, float]:
        """The false buildings that stand on it, and its km2."""
        outcomes = _in_metres(self.work / "int8 matches.gpkg", "matches")
        near = outcomes[outcomes.status != "false"].buffer(_EMPTY_WITHIN).union_all()
        area = 0.0
        for pair in find_validation(self.data):
            with rasterio.open(pair.image) as image:
                extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs)
            area += extent.to_crs(outcomes.crs).difference(near).area.sum()
        return int(outcomes.disjoint(near).sum()), area / 1e6

    def _file(self, folder: str, like: Path, suffix: str) -> Path:
        (self.work / folder).mkdir(parents=True, exist_ok=True)
        return self.work / folder / (like.stem + suffix)

    def _score(self, folder: str) -> Evaluation:
        matches = self.work / f"{folder} matches.gpkg"
        return bldgx.evaluate(self.work / folder, self.data, min_area=4, matches=matches)


def _in_metres(path: Path, layer: str) -> geopandas.GeoDataFrame:
    frame = geopandas.read_file(path, layer=layer)
    return frame.to_crs(frame.estimate_utm_crs()) if len(frame) else frame


def _both(result: Evaluation) -> str:
    return f"{100 * result.pixels.iou:.1f} / {100 * result.instances.f1:.1f}"


def _record(model: str, scores: dict[str, Evaluation]) -> None:
    loaded = load_model(model)
    rounded = {
        name: {"iou": round(result.pixels.iou, 4), "instance_f1": round(result.instances.f1, 4)}
        for name, result in scores.items()
    }
    find_model(model).write_bytes(with_card(loaded, replace(loaded.card, scores=rounded)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("model")
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--record", action="store_true", help="store the scores in the card")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sites = [
            Site(name, arguments.data / name.removesuffix("+ndsm") / "val", Path(folder, name))
            for name in _SITES
        ]
        print(f"| `{arguments.model}` | {' | '.join(_SITES)} |\n{'|---' * (len(sites) + 1)}|")

        def row(title: str, cell: Callable[[Site], str]) -> None:
            print(f"| {title} | {' | '.join(map(cell, sites))} |", flush=True)

        def redrawn(high: float | None, *, with_edge: bool) -> Callable[[Site], str]:
            def cell(site: Site) -> str:
                result = site.redraw(bldgx.Outlining(outline="raw", high=high), with_edge=with_edge)
                return f"{_both(result)} ({result.instances.tp})"

            return cell

        usual = {site.name: site.predict(arguments.model, "int8") for site in sites}
        row("Defaults", lambda site: _both(usual[site.name]))
        row("fp32", lambda site: _both(site.predict(arguments.model, "fp32")))
        row("Raw outlines (matches)", redrawn(None, with_edge=True))
        row("&emsp;no edge head, markers at 0.9", redrawn(0.9, with_edge=False))
        row("&emsp;no edge head, no markers", redrawn(0.5, with_edge=False))
        row("N-ratio", lambda site: f"{usual[site.name].instances.n_ratio:.3f}")
        row("Square corners", lambda site: f"{site.square_share():.0%}")
        row("False on empty land", lambda site: "{} in {:.2f} km2".format(*site.empty_land()))
    if arguments.record:
        _record(arguments.model, usual)


main()
