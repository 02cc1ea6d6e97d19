"""A validation site: its probabilities, predicted once, and their scores."""

import argparse
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import geopandas

import bldgx
from bldgx.reading.labelled.datasets import find_validation
from bldgx.results import Evaluation

# A mask cannot show a shared wall, so buildings within one of its patches count as one.
MASK_SITES = ("christchurch", "herault", "rio", "mixed", "tyrol")
WALL_SITES = ("kampala", "xbd", "indonesia", "banepa")


@dataclass(frozen=True)
class Site:
    """``name`` is a folder of ``root``, with ``+ndsm`` to use its heights.

    Its ``val`` part is used, unless the name ends in ``/train``.
    """

    name: str
    root: Path
    work: Path

    @property
    def data(self) -> Path:
        folder = self.root / self.name.removesuffix("+ndsm")
        return folder if folder.name == "train" else folder / "val"

    def folder(self, name: str) -> Path:
        (folder := self.work / self.name / name).mkdir(parents=True, exist_ok=True)
        return folder

    def predict(self, model: str, name: str = "usual", **running: object) -> Path:
        """The folder of buildings. Their probabilities are in the folder ``name + " seen"``."""
        for pair in find_validation(self.data):
            output = self.folder(name) / f"{pair.image.stem}.gpkg"
            if not output.exists():
                bldgx.predict(
                    pair.image,
                    output,
                    model=model,
                    probability=self.folder(f"{name} seen") / f"{pair.image.stem}.tif",
                    reading=bldgx.Reading(ndsm=pair.ndsm if self.name.endswith("+ndsm") else None),
                    running=bldgx.Running(device="cpu", **running),
                )
        return self.folder(name)

    def redraw(self, outlining: bldgx.Outlining) -> Path:
        """From the probabilities of the usual prediction."""
        for seen in self.folder("usual seen").iterdir():
            output = self.folder("redrawn") / f"{seen.stem}.gpkg"
            bldgx.vectorize(seen, output, outlining=outlining, overwrite=True)
        return self.folder("redrawn")

    def score(
        self, buildings: Path, matches: Path | None = None, truth: Path | None = None
    ) -> Evaluation:
        return bldgx.evaluate(
            buildings,
            truth or self.data,
            instance_f1=True,
            min_area=4,
            merge_splits=self.name.startswith(MASK_SITES),
            matches=matches,
            overwrite=True,
        )


def in_metres(path: Path, layer: str) -> geopandas.GeoDataFrame:
    frame = geopandas.read_file(path, layer=layer)
    return frame.to_crs(frame.estimate_utm_crs()) if len(frame) and frame.crs else frame


def both(result: Evaluation) -> str:
    return f"{100 * result.pixels.iou:.1f} / {100 * result.instances.f1:.1f}"


@contextmanager
def from_arguments(
    parser: argparse.ArgumentParser, usual: Sequence[str]
) -> Iterator[tuple[argparse.Namespace, list[Site]]]:
    parser.add_argument("model")
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--sites", nargs="+", default=usual)
    parser.add_argument(
        "--work", type=Path, help="keep this model's predictions there, and reuse them"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = arguments.work or Path(folder)
        yield arguments, [Site(name, arguments.data, work) for name in arguments.sites]


def print_row(title: str, cells: Iterable[object], *, is_header: bool = False) -> None:
    cells = list(map(str, cells))
    print(f"| {title} | {' | '.join(cells)} |", flush=True)
    if is_header:
        print(f"{'|---' * (len(cells) + 1)}|")
