"""``bldgx correct``, and the class that stays open for one mark after another."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED, HEIGHT_FIELDS, LAYER
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    CardSource,
    Location,
    ModelSource,
    RasterSource,
    VectorSource,
    is_location,
)
from bldgx.core.tables import FLAG
from bldgx.correcting.follower import Action, Drawn, MarkFollower
from bldgx.correcting.marks import read_marks
from bldgx.errors import InputError
from bldgx.footprints.metadata import describe_layer
from bldgx.networks.opening import open_model
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.fields import choose_id_field, our_fields
from bldgx.reading.vectors.polygons import meets
from bldgx.reading.vectors.shapes import extent_of
from bldgx.reading.vectors.stored import read_stored
from bldgx.results import Correction, Edit, FailedMark
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running
from bldgx.writing import vector_file
from bldgx.writing.edited_layer import EditedLayer
from bldgx.writing.workspace import Workspace


class Corrector:
    """A layer of buildings and its imagery, open for one mark after another.

    The layer's file is never changed; ``save`` writes a new one. Use it in a ``with`` block, or
    call ``close``.

    Args:
        buildings: Any polygons: a file or a GeoDataFrame.
        image: The imagery, in any form that ``predict`` reads.
        layer: The layer to read from a file that has several.
        id_field: The field whose values must stay unique. By default, one that is named like an id.
        model: The model that sees the imagery.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        reading: How the imagery and its heights are read.
        running: How the network is run.
        outlining: The kind of outline to draw.
        progress: Show warnings on standard error.

    Raises:
        InputError: A file cannot be read, or the buildings miss the imagery.

    Example:
        ```python
        with bldgx.Corrector("town.gpkg", image="town.tif") as corrector:
            corrector.mark("add", shapely.Point(500_123, 5_000_456))
            corrector.save("corrected.gpkg")
        ```
    """

    def __init__(
        self,
        buildings: VectorSource,
        *,
        image: RasterSource | Sequence[RasterSource],
        layer: str | None = None,
        id_field: str | None = None,
        model: ModelSource = DEFAULT_MODEL,
        model_card: CardSource | None = None,
        reading: Reading = Reading(),
        running: Running = Running(),
        outlining: Outlining = Outlining(),
        progress: bool = False,
    ) -> None:
        self._started, self._feedback = time.monotonic(), Feedback(progress)
        with ExitStack() as stack:
            stack.enter_context(reading_session())
            selection, scenes = Selection(layer), as_locations(image)
            stored = read_stored(buildings, selection)
            selection.refuse_unused()
            self._feedback.warn(*stored.warnings)
            self._feedback.account(stored.account("buildings"))
            opened = open_model(model, model_card, running)
            self._follower = MarkFollower(
                scenes, opened, self._feedback, stored.crs, reading, running, outlining
            )
            stack.callback(self._follower.close)
            self._inputs: list[object] = [buildings, *opened.files]
            if (run := self._follower.run) is not None:
                self._inputs += run.plan.files()
                extent, sample = extent_of(run.scene.grid), stored.sample()
                if stored.crs is None and extent.crs is not None:
                    stored = replace(stored, crs=extent.crs)
                    self._feedback.warn(
                        f"{stored.name} names no CRS, so that of the image is used."
                    )
                if len(sample.geometries) and not meets(sample, extent):
                    self._feedback.warn(
                        f"No building of {stored.name} lies on {run.scene.name}; check that they "
                        "belong together, and their CRS."
                    )
            self._layer = EditedLayer(
                stored, choose_id_field(stored.attributes, stored.name, id_field)
            )
            self._stack = stack.pop_all()
        self._fields = our_fields(stored.attributes.schema)
        if CORRECTED not in self._fields:
            self._fields[CORRECTED] = self._layer.add_field(CORRECTED, FLAG, False)
        self._has_heights = bool(reading.ndsm or reading.dsm)
        self._edits: list[Edit] = []

    @property
    def crs(self) -> str | None:
        """The CRS of the buildings, in which marks are given."""
        return self._layer.stored.crs

    def mark(self, action: Action, geometry: shapely.Geometry) -> Edit:
        """Follow one mark.

        Args:
            action: ``"add"``, ``"remove"``, ``"split"`` or ``"merge"``.
            geometry: A point, a box or a line, in the CRS of the buildings.

        Returns:
            The outlines that went and those that came.

        Raises:
            InputError: The mark cannot be followed. Nothing has changed then.
        """
        shapes: dict[int, shapely.Geometry] = {}

        def near(bounds: Bounds) -> tuple[Array, Array, Array]:
            rows, found = self._layer.near(bounds)
            shapes.update(zip(rows.tolist(), found, strict=True))
            return rows, found, self._layer.flags(rows, self._fields[CORRECTED])

        edit = self._follower.follow(action, geometry, near)
        for drawn, parent in edit.added:
            self._layer.add(drawn.shape, self._values(drawn), parent)
        for row, drawn in edit.changed.items():
            self._layer.change(row, drawn.shape, self._values(drawn))
        for row in edit.removed:
            self._layer.remove(row)
        done = Edit(
            before=[shapes[row] for row in (*edit.changed, *edit.removed)],
            after=[own.shape for own in (*edit.changed.values(), *(own for own, _ in edit.added))],
        )
        self._edits.append(done)
        return done

    def save(self, output: Location, *, overwrite: bool = False) -> Correction:
        """Write every building, corrected or not, to a new file.

        Args:
            output: A vector file, whose extension names the format.
            overwrite: Replace an output that exists.

        Returns:
            The file that was written, and what the marks did.

        Raises:
            InputError: The output exists, or is one of the inputs.
        """
        target = Path(output)
        self._check_output(target, overwrite=overwrite)
        with Workspace(target) as workspace:
            layer = self._layer.layer(LAYER, {**self._layer.stored.metadata, **describe_layer()})
            self._layer.write(workspace.staged, layer, self._feedback)
            vector_file.publish(workspace, layer)
        return Correction(
            output=target,
            buildings=len(self._layer),
            followed=len(self._edits),
            failed=[],
            seconds=time.monotonic() - self._started,
            warnings=list(self._feedback.warnings),
            inputs=self._feedback.inputs,
        )

    def close(self) -> None:
        """Let go of the imagery and the model."""
        self._stack.close()

    def __enter__(self) -> "Corrector":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self.close()

    def _check_output(self, target: Path, *, overwrite: bool) -> None:
        has_height = "height_m" in self._fields
        vector_file.check_output(
            target, self.crs, self._inputs, overwrite=overwrite, has_height=has_height
        )

    def _values(self, drawn: Drawn) -> dict[str, Any]:
        if not self._has_heights and self._fields.keys() & HEIGHT_FIELDS:
            self._feedback.warn("Corrected buildings have no heights; give --ndsm or --dsm.")
        values = drawn.values | {CORRECTED: True}
        return {stored: values[name] for name, stored in self._fields.items() if name in values}


def correct(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    image: RasterSource | Sequence[RasterSource],
    marks: VectorSource,
    layer: str | None = None,
    id_field: str | None = None,
    model: ModelSource = DEFAULT_MODEL,
    model_card: CardSource | None = None,
    overwrite: bool = False,
    reading: Reading = Reading(),
    running: Running = Running(),
    outlining: Outlining = Outlining(),
    progress: bool = False,
) -> Correction:
    """Correct buildings by a file of marks, and write them all to a new file.

    Buildings that no mark concerns keep their geometry and attributes exactly.

    Args:
        buildings: Any polygons: a file or a GeoDataFrame.
        output: A vector file. By default ``<buildings>_corrected.gpkg`` in the working folder.
        image: The imagery, in any form that ``predict`` reads.
        marks: Points, boxes and lines with a field ``action``, which are followed in their order.
        layer: The layer of ``buildings`` to read, if that file has several.
        id_field: The field whose values must stay unique. By default, one that is named like an id.
        model: The model that sees the imagery.
        model_card: What a model from another tool takes and gives: a TOML file, or its keys.
        overwrite: Replace an output that exists.
        reading: How the imagery and its heights are read.
        running: How the network is run.
        outlining: The kind of outline to draw.
        progress: Show progress and warnings on standard error.

    Returns:
        The file that was written, and each mark that could not be followed, with the reason.

    Raises:
        InputError: A file cannot be read, or the output exists.

    Example:
        ```python
        bldgx.correct("town.gpkg", "corrected.gpkg", image="town.tif", marks="marks.gpkg")
        ```
    """
    target = vector_file.output_path(
        output, buildings if is_location(buildings) else "buildings", "corrected"
    )
    wanted = read_marks(marks)
    corrector = Corrector(
        buildings, image=image, layer=layer, id_field=id_field, model=model, model_card=model_card,
        reading=reading, running=running, outlining=outlining, progress=progress,
    )  # fmt: skip
    with closing(corrector):
        feedback, failed = corrector._feedback, []
        corrector._inputs.append(marks)
        corrector._check_output(target, overwrite=overwrite)
        feedback.warn(*wanted.warnings)
        with np.errstate(invalid="ignore"):
            geometries = wanted.in_crs(corrector.crs, feedback)
        with feedback.bar("correcting", len(geometries), " marks") as bar:
            for number, (action, geometry) in enumerate(
                zip(wanted.actions, geometries, strict=True), 1
            ):
                try:
                    corrector.mark(action, geometry)  # type: ignore[arg-type]
                except InputError as error:
                    failed.append(FailedMark(number, action, error.message))
                    feedback.warn(f"Mark {number} ({action}) was not followed: {error.message}")
                bar.update()
        return replace(corrector.save(target, overwrite=overwrite), failed=failed)
