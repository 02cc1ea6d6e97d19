"""Every command, in the order in which ``bldgx --help`` lists them."""

import functools
import inspect
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option, Typer

import bldgx
from bldgx.cli import options as o
from bldgx.cli import summaries
from bldgx.cli.options import Keywords, Only, Without
from bldgx.cli.summaries import show
from bldgx.core.account import Kind
from bldgx.settings import DEFAULT_MODEL, Alignment, Outlining, Reading, Running

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_qgis = Typer(help="Use bldgx from QGIS.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(_qgis, name="qgis")

_Command = Callable[..., None]
_SIDE = "Imagery, a probability raster, a mask or polygons"
_Buildings = Annotated[str, Argument(help="The buildings as they were found.")]
_Output = Annotated[
    Path | None,
    Option("--output", "-o", help=f"{o.FORMATS} Default: a .gpkg here, named after the input."),
]
_IdField = Annotated[
    str | None, Option(metavar="NAME", help="The field in which new buildings get an id.")
]


def _workflow(
    summary: Callable[[Any], str], *, without_pandas: bool = False
) -> Callable[[_Command], _Command]:
    """Make a command that passes its parameters on to the library's function of the same name."""

    def register(declared: _Command) -> _Command:
        @functools.wraps(declared)
        def command(json: bool, **values: Any) -> None:
            if without_pandas:
                _load_writers_without_pandas()
            workflow = getattr(bldgx, declared.__name__)
            arguments: Keywords = {}
            for name, value in values.items():
                arguments |= value if isinstance(value, dict) else {name: value}
            if "progress" in inspect.signature(workflow).parameters:
                arguments["progress"] = True
            show(workflow(**arguments), summary, json)

        return app.command()(o.expanded(command))

    return register


@_workflow(summaries.demo)
def demo(
    scene: Annotated[str | None, Argument(help="Your own image, instead of a drawn one.")] = None,
    json: o.Json = False,
) -> None:
    """Try bldgx on a drawn suburb, in the folder bldgx-demo."""


@_workflow(summaries.prediction, without_pandas=True)
def predict(
    scenes: o.Scenes,
    output: o.Output = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    *,
    reading: Reading,
    probability: Annotated[
        Path | None, Option(metavar="OUT.tif", help="Also write the probabilities, as a COG.")
    ] = None,
    aoi: o.Aoi = None,
    guiding: o.Guiding,
    running: Running,
    outlining: Outlining,
    json: o.Json = False,
) -> None:
    """Find the buildings in an orthophoto."""


@_workflow(summaries.vectorized, without_pandas=True)
def vectorize(
    probability: Annotated[str, Argument(help="A probability raster, or a 0/1 mask.")],
    output: o.Output = None,
    overwrite: o.Overwrite = False,
    *,
    raster: Annotated[Keywords, Only("gsd crs height_unit mask_value")],
    guiding: o.Guiding,
    outlining: Outlining,
    json: o.Json = False,
) -> None:
    """Turn probabilities, a mask or a point cloud into buildings."""


@_workflow(summaries.info)
def info(
    scenes: Annotated[list[str], Argument(help="Imagery as for predict, or a file of polygons.")],
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    *,
    reading: Annotated[Reading, Without("date")],
    aoi: o.Aoi = None,
    running: Annotated[Running, Only("pixel_size tile overlap every_tile device threads")],
    layers: o.Layers,
    json: o.Json = False,
) -> None:
    """Say what bldgx makes of a scene or of polygons."""


@_workflow(summaries.correction, without_pandas=True)
def correct(
    buildings: Annotated[str, Argument(help="Any polygons.")],
    image: Annotated[
        list[str], Option(metavar="SCENE", help="The imagery; repeat it for several sheets.")
    ],
    marks: Annotated[
        str, Option(metavar="FILE", help="Points, boxes and lines with a field action.")
    ],
    output: _Output = None,
    overwrite: o.Overwrite = False,
    *,
    layers: o.Layers,
    id_field: _IdField = None,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    reading: Annotated[Reading, Without("max_tiles date")],
    running: Annotated[Running, Only("pixel_size device threads")],
    outlining: Annotated[Outlining, Only("outline")],
    json: o.Json = False,
) -> None:
    """Add, remove, split and merge buildings by a file of marks."""


@_workflow(summaries.comparison, without_pandas=True)
def compare(
    now: Annotated[str, Argument(help=f"{_SIDE}: the newer state.")],
    before: Annotated[str, Argument(help=f"{_SIDE}: a register, a map or an earlier flight.")],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="A vector file, a .csv list, or .osm for the new buildings alone. "
            "Default: <stem>_changes.gpkg, here.",
        ),
    ] = None,
    aoi: o.Aoi = None,
    zones: Annotated[
        str | None, Option(metavar="FILE", help="Parcels, whose attributes each row gets.")
    ] = None,
    zones_layer: Annotated[
        str | None, Option(metavar="NAME", help="Their layer, if that file has several.")
    ] = None,
    align: Annotated[Alignment, Option(help="auto moves BEFORE onto NOW first.")] = "auto",
    *,
    min_area: Annotated[float, Option(metavar="M2", help="Leave out smaller buildings.")] = 0.0,
    layers: o.LayersOrMasks,
    now_is: Annotated[Kind | None, Option(help="What NOW holds, instead of a guess.")] = None,
    before_is: Annotated[Kind | None, Option(help="The same for BEFORE.")] = None,
    id_field: Annotated[
        str | None, Option(metavar="NAME", help="The field that holds BEFORE's ids.")
    ] = None,
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    model: o.Model = DEFAULT_MODEL,
    model_card: o.ModelCard = None,
    reading: Annotated[Reading, Without("date")],
    running: Running,
    outlining: Annotated[Outlining, Without("min_area min_height")],
    json: o.Json = False,
) -> None:
    """Find what is new, gone or changed since a register or flight."""


@_workflow(summaries.update, without_pandas=True)
def update(
    register: Annotated[str, Argument(help="The polygons that compare took as BEFORE.")],
    changes: Annotated[str, Argument(help="What compare wrote, with your decisions.")],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A vector file or .osm. Default: <stem>_updated.gpkg, here."),
    ] = None,
    accept: Annotated[
        float | None,
        Option(
            metavar="CONFIDENCE", help="Also accept undecided rows of at least this confidence."
        ),
    ] = None,
    overwrite: o.Overwrite = False,
    *,
    layers: Annotated[Keywords, Only("layer encoding")],
    id_field: _IdField = None,
    json: o.Json = False,
) -> None:
    """Apply the accepted changes to a copy of a register."""


@_workflow(summaries.measurement, without_pandas=True)
def measure(
    polygons: Annotated[str, Argument(help="Any polygons.")],
    output: _Output = None,
    outline: Annotated[
        Literal["keep", "regular"], Option(help="regular gives straight walls and square corners.")
    ] = "keep",
    *,
    reading: Annotated[Reading, Only("ndsm dsm dtm height_unit crs")],
    filters: Annotated[Keywords, Only("min_height layer where encoding")],
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Add areas and heights to polygons, square or convert them."""


@_workflow(summaries.sample, without_pandas=True)
def sample(
    buildings: _Buildings,
    image: Annotated[
        list[str] | None, Option(metavar="SCENE", help="Draw cells wherever this has imagery.")
    ] = None,
    aoi: o.Aoi = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A vector file. Default: <stem>_cells.gpkg, here."),
    ] = None,
    cells: Annotated[int, Option(metavar="N", help="How many cells to draw, or to add.")] = 30,
    size: Annotated[
        float | None, Option(metavar="M", help="The side of a cell. Default: by the density.")
    ] = None,
    more: Annotated[
        str | None, Option(metavar="CELLS", help="Add to this sample, in <stem>_more.gpkg.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same cells.")] = 0,
    overwrite: o.Overwrite = False,
    *,
    layers: o.Layers,
    reading: Annotated[Reading, Only("crs")],
    json: o.Json = False,
) -> None:
    """Draw random cells in which to check the buildings."""


@_workflow(summaries.count, without_pandas=True)
def count(
    buildings: _Buildings,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A vector file or .csv of the zones, or an .html statement."),
    ] = None,
    zones: Annotated[str | None, Option(metavar="FILE", help="Polygons to count in.")] = None,
    zones_layer: Annotated[
        str | None, Option(metavar="NAME", help="Their layer, if that file has several.")
    ] = None,
    grid: Annotated[
        float | None, Option(metavar="M", help="Count in squares of this side.")
    ] = None,
    sample: Annotated[str | None, Option(metavar="CELLS", help="What bldgx sample wrote.")] = None,
    truth: Annotated[
        str | None, Option(metavar="FILE", help="A dot on each house in those cells, or outlines.")
    ] = None,
    image: Annotated[
        list[str] | None,
        Option(metavar="SCENE", help="Imagery for the statement. Default: the buildings' own."),
    ] = None,
    overwrite: o.Overwrite = False,
    *,
    layers: o.Layers,
    reading: Annotated[Reading, Only("crs")],
    json: o.Json = False,
) -> None:
    """Count buildings by zone, and estimate the true number."""


@_workflow(summaries.evaluation)
def evaluate(
    predicted: Annotated[
        str, Argument(help="Polygons, a mask or a folder of them; or a model to run.")
    ],
    truth: Annotated[str, Argument(help="Polygons, a mask or a folder; for a model, a dataset.")],
    instance_f1: Annotated[
        bool, Option("--instance-f1", help="Also match buildings one to one.")
    ] = False,
    iou: Annotated[float, Option(help="A match needs an IoU above this.")] = 0.5,
    min_area: Annotated[float, Option(metavar="M2", help="Match no smaller buildings.")] = 0.0,
    merge_splits: Annotated[
        bool,
        Option("--merge-splits", help="Against a mask, count the buildings in one patch as one."),
    ] = False,
    aoi: o.Aoi = None,
    *,
    layers: o.LayersOrMasks,
    gsd: Annotated[
        float | None, Option(metavar="M", help="Ground size of a pixel, where no raster tells it.")
    ] = None,
    with_height: Annotated[
        bool, Option("--with-height", help="Give a model the dataset's ndsm/.")
    ] = False,
    model_card: o.ModelCard = None,
    matches: Annotated[
        Path | None,
        Option(metavar="OUT.gpkg", help="Write each building as matched, missed or false."),
    ] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Score predicted buildings against true ones."""


@_workflow(summaries.written)
def report(
    buildings: Annotated[Path, Argument(help="What predict, vectorize or compare wrote.")],
    image: Annotated[list[str], Option(metavar="SCENE", help="The imagery to show under them.")],
    before: Annotated[
        list[str] | None,
        Option(metavar="SCENE", help="Earlier imagery, to show beside each change."),
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="True buildings to compare with.")
    ] = None,
    aoi: o.Aoi = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Default: <stem>_report.html, here.")
    ] = None,
    overwrite: o.Overwrite = False,
    *,
    layers: o.LayersOrMasks,
    reading: Annotated[Reading, Only("gsd crs bands")],
    json: o.Json = False,
) -> None:
    """Write a web page for reviewing buildings or changes."""


@app.command()
@o.expanded
def train(
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.safetensors", help="The new model.")
    ],
    data: Annotated[
        list[str] | None, Argument(help="Folders of images/ and labels/, or images with --labels.")
    ] = None,
    labels: Annotated[
        Path | None, Option(metavar="FILE", help="Polygons, a mask, COCO or dots.")
    ] = None,
    *,
    layers: Annotated[Keywords, Only("layer where mask_value")],
    aoi: Annotated[
        str | None, Option(metavar="FILE|W,S,E,N", help="Where the labels are complete.")
    ] = None,
    val: Annotated[
        list[Path] | None,
        Option(metavar="DATA", help="Validation data. Default: a held-out part."),
    ] = None,
    model: Annotated[str | None, Option(metavar="ARCHITECTURE", help="See bldgx models.")] = None,
    start: Annotated[
        str | None, Option("--from", metavar="NAME|FILE", help="A model to fine-tune.")
    ] = None,
    minutes: Annotated[
        float | None, Option(help="Wall time; 0 only chooses thresholds. Default: 10.")
    ] = None,
    epochs: Annotated[
        float | None, Option(help="Passes over the data, instead of --minutes.")
    ] = None,
    recipe: Annotated[
        Path | None, Option(metavar="F.toml", help="Settings; options override them.")
    ] = None,
    gsd: Annotated[
        float | None,
        Option(metavar="M", help="Pixel size of the model, and of images that have none."),
    ] = None,
    seed: Annotated[int | None, Option(help="Default: 0.")] = None,
    reading: Annotated[Reading, Only("ndsm dsm dtm height_unit crs bands")],
    hardware: Annotated[Keywords, Only("device precision threads")],
    overwrite: o.Overwrite = False,
    restart: o.Restart = False,
    json: o.Json = False,
) -> None:
    """Train a model, or fine-tune one on your own labels."""
    result = bldgx.train(
        data or [],
        output,
        labels=labels,
        aoi=aoi,
        val=val or [],
        model=model,
        start=start,
        minutes=minutes,
        epochs=epochs,
        recipe=recipe,
        seed=seed,
        reading=replace(reading, gsd=gsd),
        overwrite=overwrite,
        restart=restart,
        progress=True,
        **layers,
        **hardware,
    )
    show(result, summaries.training, json)


@_workflow(summaries.written)
def export(
    model: Annotated[str, Argument(metavar="NAME|FILE", help="A shipped model or a model file.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="MODEL.onnx", help="The file to write.")
    ],
    *,
    tiling: Annotated[Keywords, Only("tile")],
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Write a model as a self-contained ONNX file."""


@app.command()
def models(
    model: Annotated[
        str | None, Argument(metavar="NAME|FILE", help="A model to describe in full.")
    ] = None,
    json: o.Json = False,
) -> None:
    """List the shipped models, with their sizes and scores."""
    show(bldgx.models(model), summaries.model if model else summaries.catalogue, json)


@_qgis.command()
def install(
    profile: Annotated[
        str | None, Option(metavar="NAME", help="Default: the one that QGIS starts with.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Put the plugin into QGIS, switch it on, and point it at this bldgx."""
    show(bldgx.install_plugin(profile), summaries.plugin, json)


@_qgis.command(hidden=True)
def serve() -> None:
    """Answer the requests of the plugin's panel on standard input."""
    from bldgx.workflows.serve import serve

    serve()


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name in ("pandas", "geopandas"):
            raise ModuleNotFoundError(name)


def _load_writers_without_pandas() -> None:
    """pyogrio and pyarrow look for pandas once, and take half a second if they find it."""
    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        import pyarrow
        import pyogrio  # noqa: F401

        pyarrow.array([])
    finally:
        sys.meta_path.remove(finder)
