"""``bldgx export``."""

from pathlib import Path

import onnx

from bldgx.core.locations import Location, suffix
from bldgx.core.machine import require
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.networks.model_file import CARD_KEY, load_model
from bldgx.networks.onnx.compile import finished, model_graph
from bldgx.results import Written
from bldgx.settings import Running
from bldgx.writing.workspace import Workspace, check_destination


def export(
    model: Location, output: Location, *, tile: int = 512, overwrite: bool = False
) -> Written:
    """Write a model as a float32 ONNX file that holds its normalisation and its card.

    Args:
        model: A shipped model's name, or a model file.
        output: The ``.onnx`` file to write.
        tile: The side of the window that the file takes, in pixels.
        overwrite: Replace an output that exists.

    Returns:
        The file that was written, and its size.

    Raises:
        InputError: The model is damaged or unknown, or the output exists.

    Example:
        ```python
        bldgx.export("fast", "fast.onnx")
        ```
    """
    target, tile = Path(output), Running(tile=tile, overlap=0).tile
    loaded = load_model(model)
    check_destination(target, loaded.files, overwrite=overwrite)
    if suffix(target) != ".onnx":
        raise InputError(f"The export is an ONNX file; end {target} in .onnx.")
    with Workspace(target) as workspace:
        if loaded.card.has_graph:
            graph = finished(model_graph(loaded, tile, portable=True))
        else:
            require(f"The architecture {loaded.card.architecture}", "torch")
            from bldgx.networks.build import traced_graph

            graph = onnx.load_from_string(traced_graph(loaded, tile))
        graph.producer_name, graph.producer_version = "bldgx", __version__
        onnx.helper.set_model_props(graph, {CARD_KEY: loaded.card.to_json()})
        workspace.staged.write_bytes(graph.SerializeToString())
        workspace.publish()
    return Written(output=target, megabytes=round(target.stat().st_size / 1e6, 1), warnings=[])
