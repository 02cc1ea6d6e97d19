"""``bldgx correct``, and the class that stays open for one mark after another."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from types import TracebackType

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED
from bldgx.core.feedback import Feedback
from bldgx.core.locations import (
    CardSource,
    Location,
    ModelSource,
    RasterSource,
    VectorSource,
    is_location,
)
from bldgx.correcting.clicks import as_metadata, stored_clicks
from bldgx.correcting.follower import Action, MarkFollower
from bldgx.correcting.marks import read_marks
from bldgx.editing import saving
from bldgx.editing.edit_list import EditList
from bldgx.errors import InputError
from bldgx.networks.opening import open_model
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.selection import Selection
from bldgx.reading.session import reading_session
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.polygons import meets
from bldgx.reading.vectors.reader import read_buildings
from bldgx.reading.vectors.shapes import extent_of
from bldgx.results import Correction, Edit, FailedMark
from bldgx.settings import DEFAULT_MODEL, Outlining, Reading, Running
from bldgx.writing import vector_file
from bldgx.writing.workspace import Workspace


class Corrector:
    """A layer of buildings and its imagery, open for one mark after another.

    The layer's file is never changed; ``save`` writes a new one. Use it in a ``with`` block, or
    call ``close``.

    Args:
        buildings: Any polygons: a file or a GeoDataFrame.
        image: The imagery, in any form that ``predict`` reads.
        layer: The layer to read from a file that has several.
        where: An OGR SQL condition that says which of the polygons are buildings. The others stay.
        id_field: The field in which new buildings get an id. By default, one whose name says that
            it holds the ids of buildings.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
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
        where: str | None = None,
        id_field: str | None = None,
        encoding: str | None = None,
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
            selection, scenes = Selection(layer, where, encoding=encoding), as_locations(image)
            stored = read_buildings(buildings, selection)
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
            self._edits = edits = EditList(stored, id_field)
            self._stack = stack.pop_all()
        if CORRECTED not in edits.ours:
            edits.fill(CORRECTED, pyarrow.array(np.zeros(len(stored), bool)))
        # These are the number and the action of the mark behind each step of the edits.
        self._followed: list[tuple[int, str]] = []
        self._marks, self._clicks = 0, stored_clicks(stored)

    @property
    def crs(self) -> str | None:
        """The CRS of the buildings, in which marks are given."""
        return self._edits.stored.crs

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
        edits, self._marks = self._edits, self._marks + 1

        def near(bounds: Bounds) -> tuple[Array, Array, Array]:
            rows, found = edits.near(bounds)
            shapes.update(zip(rows.tolist(), found, strict=True))
            flags = [bool(edits.value(row, edits.ours[CORRECTED])) for row in rows.tolist()]
            return rows, found, np.array(flags, bool)

        removed, changed, added, click = self._follower.follow(
            action, geometry, near, np.array(self._clicks, object)
        )
        edits.edit(removed, changed, added)
        self._clicks += [click] if click else []
        self._followed.append((self._marks, action))
        return Edit(
            before=[shapes[row] for row in (*changed, *removed)],
            after=[drawn.shape for drawn in (*changed.values(), *(drawn for drawn, _ in added))],
        )

    def save(self, output: Location, *, overwrite: bool = False) -> Correction:
        """Write every building, corrected or not, to a new file.

        A mark that breaks a constraint of the layer's file is left out, and listed as failed.

        Args:
            output: A vector file, whose extension names the format.
            overwrite: Replace an output that exists.

        Returns:
            The file that was written, and what the marks did.

        Raises:
            InputError: The output exists, or is one of the inputs.
        """
        self._check_output(target := Path(output), overwrite=overwrite)
        with Workspace(target) as workspace:
            return self._save(target, workspace, [])

    def close(self) -> None:
        """Let go of the imagery and the model."""
        self._stack.close()

    def __enter__(self) -> "Corrector":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self.close()

    def _check_output(self, target: Path, *, overwrite: bool) -> None:
        saving.check_output(target, self._edits.stored, self._inputs, overwrite=overwrite)

    def _save(self, target: Path, workspace: Workspace, failed: list[FailedMark]) -> Correction:
        self._edits.notes = as_metadata(self._clicks, self.crs)
        staged = saving.stage(self._edits, workspace, self._feedback)
        staged.publish()
        refused = [
            FailedMark(*self._followed[place], f"{reason[0].upper()}{reason[1:]}.")
            for place, reason in staged.refused.items()
        ]
        self._feedback.warn(*map(_not_followed, refused))
        return Correction(
            output=target,
            layer=staged.layer,
            buildings=staged.buildings,
            followed=len(self._followed) - len(refused),
            failed=sorted(failed + refused, key=lambda mark: mark.number),
            seconds=time.monotonic() - self._started,
            warnings=list(self._feedback.warnings),
            inputs=self._feedback.inputs,
        )


def _not_followed(mark: FailedMark) -> str:
    return f"Mark {mark.number} ({mark.action}) was not followed: {mark.reason}"


def correct(
    buildings: VectorSource,
    output: Location | None = None,
    *,
    image: RasterSource | Sequence[RasterSource],
    marks: VectorSource,
    layer: str | None = None,
    where: str | None = None,
    id_field: str | None = None,
    encoding: str | None = None,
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
        where: An OGR SQL condition that says which of the polygons are buildings. The others stay.
        id_field: The field in which new buildings get an id. By default, one whose name says that
            it holds the ids of buildings.
        encoding: The code page of a file whose text is not UTF-8, such as ``"cp1252"``.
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
        buildings,
        image=image,
        layer=layer,
        where=where,
        id_field=id_field,
        encoding=encoding,
        model=model,
        model_card=model_card,
        reading=reading,
        running=running,
        outlining=outlining,
        progress=progress,
    )
    with closing(corrector), ExitStack() as stack:
        feedback, failed = corrector._feedback, []
        corrector._inputs.append(marks)
        corrector._check_output(target, overwrite=overwrite)
        workspace = stack.enter_context(Workspace(target))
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
                    feedback.warn(_not_followed(failed[-1]))
                bar.update()
        return corrector._save(target, workspace, failed)
