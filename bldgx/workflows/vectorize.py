"""``bldgx vectorize``."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

from bldgx.box import Box
from bldgx.errors import InputError
from bldgx.feedback import Feedback
from bldgx.geo.integrity import vrt_sources
from bldgx.geo.mosaic import Mosaic
from bldgx.geo.placement import native_grid
from bldgx.geo.probabilities import Probabilities
from bldgx.geo.raster import Raster, release_files
from bldgx.instances.blocks import BlockResult, vectorize_block
from bldgx.instances.footprints import Footprints
from bldgx.instances.surface import HALO, Surface
from bldgx.locations import Location, suffix
from bldgx.machine import usable_cores
from bldgx.modelfile.card import Card, Thresholds
from bldgx.outputs import vector_file
from bldgx.outputs.tables import check_format
from bldgx.outputs.workspace import Workspace, check_destination
from bldgx.parallel import in_order
from bldgx.records import from_mapping
from bldgx.results import Vectorized
from bldgx.settings import Outlining, Reading
from bldgx.workflows.delivery import (
    FORMAT_VERSION,
    Delivery,
    describe_run,
    output_path,
    resolve_thresholds,
)

_BLOCK = 2048
# Outlining holds the interpreter's lock for most of its time, so more threads only cost memory.
_MOST_THREADS = 3
_HA_UNET_THRESHOLDS = Thresholds(low=0.5, high=0.9, marker_area=0, min_area=0)


def vectorize(
    probability: Location,
    output: Location | None = None,
    *,
    overwrite: bool = False,
    outlining: Outlining = Outlining(),
    gsd: float | None = None,
    crs: str | None = None,
    progress: bool = False,
) -> Vectorized:
    """Turn a probability raster or a mask into buildings, holding a few blocks in memory."""
    started, feedback = time.monotonic(), Feedback(progress)
    reading, target = Reading(gsd=gsd, crs=crs), output_path(output, probability)
    with ExitStack() as stack:
        stack.callback(release_files)
        raster = Raster(probability, reading.crs)
        grid, assumptions = native_grid([Mosaic([raster])], reading.gsd, Card.pixel_size)
        stored = _stored_settings(raster)
        if stored is not None and gsd is None and crs is None:
            grid, assumptions = replace(grid, ground_scale=stored[1]), []
        check_format(target, grid.crs)
        sources = vrt_sources(raster.location) if suffix(probability) == ".vrt" else []
        check_destination(target, [probability, *sources], overwrite=overwrite)
        vector_file.check_replaceable(target)
        workspace = stack.enter_context(Workspace(target))
        check_destination(target, (), overwrite=overwrite)
        source = Probabilities(raster, is_ours=stored is not None and raster.dtype == "uint8")
        feedback.note(*assumptions, *source.assumptions)
        usual = _HA_UNET_THRESHOLDS
        if source.has_edge:
            usual = stored[0] if stored else replace(usual, marker_area=Thresholds.marker_area)
        elif outlining.edge is not None:
            feedback.note(f"{raster.name} has no edge band, so --edge changes nothing.")
        footprints = Footprints(grid, resolve_thresholds(usual, outlining), outlining.outline)
        origin = {
            k: raster.tags[f"bldgx_{k}"]
            for k in ("model", "model_sha256")
            if f"bldgx_{k}" in raster.tags
        }
        delivery = Delivery(
            workspace, footprints, describe_run(footprints, {}, **origin), with_height=False
        )
        delivery.write(_results(source, footprints, feedback))
        delivery.publish()
    return Vectorized(
        output=target,
        buildings=delivery.buildings,
        area_m2=round(delivery.area, 1),
        megapixels=grid.box.area / 1e6,
        seconds=time.monotonic() - started,
        warnings=feedback.notes,
    )


def _results(
    source: Probabilities, footprints: Footprints, feedback: Feedback
) -> Iterator[BlockResult]:
    extent = footprints.grid.box

    def run(block: Box) -> BlockResult:
        around = block.grown(HALO) & extent
        return vectorize_block(Surface(around, *source.read(around)), block, footprints)

    tasks = (partial(run, block) for block in extent.pieces(_BLOCK))
    with (
        closing(in_order(tasks, min(usable_cores(), _MOST_THREADS))) as results,
        feedback.bar("vectorizing", extent.area / 1e6, "Mpx") as bar,
    ):
        for result in results:
            bar.update(min(result.box.area / 1e6, extent.area / 1e6 - bar.n))
            yield result


def _stored_settings(raster: Raster) -> tuple[Thresholds, float] | None:
    """The thresholds and ground scale with which ``predict`` wrote the raster."""
    if "bldgx_format" not in raster.tags:
        return None
    try:
        if int(raster.tags["bldgx_format"]) > FORMAT_VERSION:
            raise InputError(f"{raster.name} was written by a newer bldgx; upgrade bldgx.")
        settings = json.loads(raster.tags["bldgx_settings"])
        return from_mapping(Thresholds, settings["thresholds"]), float(settings["ground_scale"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"The bldgx tags of {raster.name} are damaged; remove them.") from error
